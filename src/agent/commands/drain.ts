/** `forebay drain` for a cluster's disk. */
import type { RequestOf } from '../../api/requests.js';
import { mayHaveStagedWrites } from '../../catalog/record.js';
import type { OwnedDisk } from '../../engine/control.js';
import type { HostDisk } from '../../host/host-disk.js';
import { newestByDisk, takeInventory } from '../../storage/inventory.js';
import { describeUnread } from '../../storage/unread.js';
import { sleep } from '../../util/clock.js';
import { ForebayError } from '../../util/errors.js';
import type { ProgressListener } from '../../util/progress.js';
import type { AgentParts } from '../platform/parts.js';

/** How long a disk that has stopped destaging is given to be opened again. */
const REOPEN_MS = 20;

export type DrainNeeds = Pick<AgentParts, 'env' | 'config' | 'storage' | 'disks' | 'peers' | 'rates'>;

/** Follows the disk from owner to owner, and returns the bytes drained. A disk that is open is drained even without the catalog. */
export async function drain(
  needs: DrainNeeds,
  request: RequestOf<'drain'>,
  onProgress: ProgressListener,
): Promise<number> {
  const { disks, env, peers, storage } = needs;
  const drainHere = async (disk: HostDisk, { control }: OwnedDisk): Promise<number> => {
    try {
      const draining = control.drain(onProgress);
      // The next plan gives the drain its rate.
      needs.rates.paceSoon();
      const drainedBytes = await draining;
      // If this host was replaced without noticing, it had nothing to drain, but its successor may have.
      await control.confirmOwnership();
      return drainedBytes;
    } catch (error) {
      if (!control.isDestagingStopped && disk.owned?.control === control) throw error;
      await sleep(env.clock, REOPEN_MS).then(() => disk.settled());
      return drain(needs, request, onProgress);
    }
  };
  const open = disks.get(request.disk);
  if (open?.owned) return drainHere(open, open.owned);

  const { entries, unread } = await takeInventory(needs, { disks: [request.disk] });
  const entry = unread[0] ? undefined : (entries[0] ?? (await storage.readDisk(request.disk)));
  if (entry && mayHaveStagedWrites(entry.record)) {
    return disks.atOwner(request, onProgress, (disk, owned, letGo) => {
      letGo();
      return drainHere(disk, owned);
    });
  }
  // The record is unreadable, or says that nothing is staged. It may be outdated, so a host that has the disk open decides.
  const { answers } = await peers.poll((ask) => ask({ command: 'ownDisks' }));
  const owner = newestByDisk(answers, ({ name }) => name, entries).get(request.disk)?.owner;
  if (owner) return peers.at(owner)(request, onProgress);
  if (!entry) throw new ForebayError(`disk ${request.disk} was not drained: ${describeUnread(unread[0]!)}`);
  await storage.guard.checkCurrent(entry);
  return 0;
}
