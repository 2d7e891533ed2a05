/** The `forebay snapshot` commands, except `clone` (see `mirrors.ts`). `snapshot/snapshots.ts` has the overview. */
import type { Handlers, RequestOf } from '../../api/requests.js';
import type { CutReport } from '../../api/results.js';
import { datastoresOf, pageMapOf } from '../../catalog/page-map.js';
import type { HostDisk } from '../../host/host-disk.js';
import { cutDisks, cutHandlers, withTheirVms } from '../../scheduler/snapshot-groups.js';
import { ignore, UsageError } from '../../util/errors.js';
import { parseName } from '../../util/names.js';
import { keepWaiting } from '../../util/outcome.js';
import { refusal } from '../../util/refusal.js';
import type { AgentParts } from '../platform/parts.js';
import { listSnapshots, ownHistories } from './snapshot-lists.js';

/** `snapshot delete` waits this long for the space to be free. After that it is freed in the background. */
const FREEING_LIMIT_MS = 5000;
const EXTENTS_PER_REPLY = 4096;

type Needs = Pick<AgentParts, 'env' | 'config' | 'storage' | 'peers' | 'disks' | 'rates'>;

export function snapshotHandlers(needs: Needs): Handlers {
  const { disks, env, peers } = needs;
  return {
    ...cutHandlers(needs),
    createSnapshot: (request) => createSnapshot(needs, request),
    listSnapshots: (request) => listSnapshots(needs, request.disks),
    ownHistories: (request) => ownHistories(disks, request.disks),
    deleteSnapshot: (request) =>
      disks.atOwner(request, ignore, async (_, { control: { snapshots } }, letGo) => {
        const snapshot = await snapshots.find(request.name);
        await snapshots.delete(snapshot);
        letGo();
        // The freeing gets its share of the datastore's rate at once.
        needs.rates.pace();
        return snapshots.untilFreed(snapshot.id, FREEING_LIMIT_MS);
      }),
    restoreSnapshot: (request, onProgress) =>
      disks.atOwner(request, onProgress, async (disk, { control: { copies, snapshots } }, letGo) => {
        const snapshot = await snapshots.find(request.name);
        const undoName = await whenDisconnected(needs, disk, () => copies.restore.begin(snapshot));
        letGo();
        await peers.here({ command: 'awaitRestore', disk: disk.name }, onProgress);
        return undoName;
      }),
    awaitRestore: (request, onProgress) =>
      keepWaiting(env.clock, () =>
        disks.atOwnerUntilDone(request, onProgress, ({ control }) => control.copies.restore.untilRestored(onProgress)),
      ),
    countClients: ({ disk }) => [disks.get(disk)?.writers.clients.length ?? 0],
    diffSnapshots: (request) =>
      disks.atOwnerUntilDone(request, ignore, async ({ control: { snapshots } }) => {
        const [one, other] = [await snapshots.find(request.name), await snapshots.find(request.other)];
        return snapshots.diff(one.id, other.id, request.offset, EXTENTS_PER_REPLY);
      }),
  };
}

/**
 * Refuses if a client is connected to the disk through any agent.
 * @param barClients is called with no await after the last check, so that no client can write in between
 */
export async function whenDisconnected<T>(
  { disks, peers }: Pick<Needs, 'disks' | 'peers'>,
  disk: HostDisk,
  barClients: () => Promise<T>,
): Promise<T> {
  const connected = refusal(`disk ${disk.name} has a client connected`, 'Stop its guest first');
  await disks.untilIdle(disk);
  const { answers, silent } = await peers.poll((ask) => ask({ command: 'countClients', disk: disk.name }));
  if (answers.some(Boolean)) throw connected;
  if (silent[0]) {
    throw refusal(
      `host ${silent[0].name} does not answer, so disk ${disk.name} may have a client there`,
      'Check that host and Redis, or stop its agent, and try again',
    );
  }
  // Another host's link does not count as a client unless it has written.
  if ([...disk.writers.sessions].some((it) => !it.peer || it.term !== undefined)) throw connected;
  return barClients();
}

async function createSnapshot(needs: Needs, request: RequestOf<'createSnapshot'>): Promise<CutReport> {
  const { storage } = needs;
  const { datastore, atMs } = request;
  const disks = [...request.disks];
  if (datastore !== undefined) {
    storage.datastore(datastore);
    // This fails if any record is unreadable, because a group that silently lacks a disk is worse than no group.
    for (const { name, record } of await storage.listDisks())
      if (datastoresOf(pageMapOf(record)).includes(datastore)) disks.push(name);
    if (disks.length === 0) throw refusal(`datastore ${datastore} has no disks`, 'See forebay disk list');
  }
  if (disks.length === 0) throw new UsageError('name the disks, or use --datastore for all the disks in a datastore.');
  return cutDisks(needs, await withTheirVms(storage, disks), { name: parseName(request.name), atMs });
}
