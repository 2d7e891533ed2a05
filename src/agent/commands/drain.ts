import { mayHaveStagedWrites } from '../../catalog/record.js';
import type { ProgressListener } from '../../util/progress.js';
import { sleep } from '../../util/clock.js';
import { ForebayError } from '../../util/errors.js';
import type { ClusterAgent } from '../agent.js';
import type { HostDisk } from '../../host/host-disk.js';
import { newestByDisk, takeInventory } from '../../storage/inventory.js';
import type { OwnedDisk } from '../../engine/owned-disk.js';
import { drainDisk } from '../../engine/drain.js';
import type { RequestOf } from '../../api/requests.js';
import { describeUnread } from '../../storage/unread.js';

export { drainDisk };
export type { DrainProgress } from '../../engine/control.js';

/** How long a disk that has stopped destaging is given to be opened again. */
const REOPEN_MS = 20;

/** The command, for a cluster's disk. It follows the disk from owner to owner. A disk that is open needs no catalog. */
export async function drain(
  agent: ClusterAgent,
  request: RequestOf<'drain'>,
  onProgress: ProgressListener,
): Promise<number> {
  const { env, storage } = agent.host;
  const drainHere = async (disk: HostDisk, owned: OwnedDisk): Promise<number> => {
    try {
      const draining = drainDisk(env.clock, owned, onProgress);
      agent.paceSoon();
      const drainedBytes = await draining;
      // An owner that was replaced without noticing has nothing to drain, while its successor may have.
      await owned.disk.answer(0, 0, () => Promise.resolve());
      return drainedBytes;
    } catch (error) {
      if (!owned.disk.isDestagingStopped && disk.owned === owned) throw error;
      await sleep(env.clock, REOPEN_MS).then(() => disk.settled());
      return drain(agent, request, onProgress);
    }
  };
  const open = agent.disks.get(request.disk);
  if (open?.owned) return drainHere(open, open.owned);

  const { entries, unread } = await takeInventory(agent.host, { disks: [request.disk] });
  const entry = unread[0] ? undefined : (entries[0] ?? (await storage.readDisk(request.disk)));
  if (entry && mayHaveStagedWrites(entry.record)) return agent.atOwner(request, onProgress, drainHere);
  // The record is unreadable or says that nothing is staged. It may be outdated, so a host that has the disk open decides.
  const { answers } = await agent.peers.poll((ask) => ask({ command: 'ownDisks' }));
  const owner = newestByDisk(answers, ({ name }) => name, entries).get(request.disk)?.owner;
  if (owner) return agent.at(owner)(request, onProgress);
  if (!entry) throw new ForebayError(`disk ${request.disk} was not drained: ${describeUnread(unread[0]!)}`);
  await storage.guard.checkCurrent(entry);
  return 0;
}
