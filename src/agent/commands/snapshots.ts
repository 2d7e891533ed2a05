/** What an operator can do with snapshots. */
import { datastoresOf, pageMapOf } from '../../catalog/page-map.js';
import type { Snapshot } from '../../catalog/snapshots.js';
import type { ProgressListener } from '../../cluster/calls.js';
import { finishesWithin } from '../../util/clock.js';
import { ForebayError, ignore, UsageError } from '../../util/errors.js';
import type { ClusterAgent } from '../agent.js';
import type { HostDisk } from '../../host/host-disk.js';
import { parseName } from '../../util/names.js';
import { keepWaiting } from '../../util/outcome.js';
import type { Handlers, RequestOf } from '../../api/requests.js';
import { refusal } from '../../util/refusal.js';
import { readDecision } from '../../snapshot/group-decisions.js';
import { cutDisks, cutHandlers, withTheirVms } from '../../scheduler/snapshot-groups.js';
import type { SnapshotManager } from '../../snapshot/manager.js';
import { listSnapshots, ownHistories } from './snapshot-lists.js';
import type { CutReport } from './snapshot-lists.js';

/** `delete` waits this long for the space, which is freed either way. */
const FREEING_LIMIT_MS = 5000;
const EXTENTS_PER_REPLY = 4096;

export function snapshotHandlers(agent: ClusterAgent): Handlers {
  return {
    ...cutHandlers(agent),
    createSnapshot: (request) => createSnapshot(agent, request),
    listSnapshots: ({ disks }) => listSnapshots(agent, disks),
    ownHistories: ({ disks }) => ownHistories(agent, disks),
    deleteSnapshot: (request) => deleteSnapshot(agent, request),
    restoreSnapshot: (request, onProgress) => restoreSnapshot(agent, request, onProgress),
    awaitRestore: (request, onProgress) =>
      keepWaiting(agent.host.env.clock, () =>
        agent.atOwnerUntilDone(request, onProgress, (keeper) => untilRestored(keeper, onProgress)),
      ),
    countClients: ({ disk }) => [[...(agent.disks.get(disk)?.writers.sessions ?? [])].filter((it) => !it.peer).length],
    diffSnapshots: (request) =>
      agent.atOwnerUntilDone(request, ignore, async (keeper) => {
        const [one, other] = [await findSnapshot(keeper, request.name), await findSnapshot(keeper, request.other)];
        const changed = await keeper.disk.answer(0, 0, () => keeper.views.between(one.id, other.id));
        return changed.find(request.offset, Infinity, EXTENTS_PER_REPLY);
      }),
  };
}

/** One whose group is committed exists, even if its owner has not heard of that yet. */
export async function findSnapshot(
  { books, history, host, name: disk }: SnapshotManager,
  name: string,
): Promise<Snapshot> {
  const find = (): Snapshot | undefined => history.current.snapshots.find((it) => it.name === name && !it.isDeleting);
  const { isPending, group } = find() ?? {};
  if (isPending && (await readDecision(host.storage, group!))) await books.settle(group!, true);
  const found = find();
  if (found && !found.isPending) return found;
  if (history.current.snapshots.some((it) => it.name === name && it.isDeleting))
    throw new ForebayError(
      `disk ${disk} has no snapshot named ${name} any more. It is listed until its space is free.`,
    );
  throw new ForebayError(`disk ${disk} has no snapshot named ${name}. forebay snapshot list shows those there are.`);
}

/** Runs work while no client is connected to a disk through any agent. */
export async function whileDisconnected<T>(
  agent: ClusterAgent,
  disk: HostDisk,
  keeper: SnapshotManager,
  work: () => Promise<T>,
): Promise<T> {
  const connected = refusal(`disk ${disk.name} has a client connected`, 'Stop its guest first');
  await agent.untilIdle(disk);
  const { answers, silent } = await agent.peers.poll((ask) => ask({ command: 'countClients', disk: disk.name }));
  if (answers.some(Boolean)) throw connected;
  if (silent[0]) {
    throw refusal(
      `host ${silent[0].name} does not answer, so disk ${disk.name} may have a client there`,
      'Check that host and Redis, or stop its agent, and try again',
    );
  }
  if ([...disk.writers.sessions].some((it) => !it.peer || it.term !== undefined)) throw connected;
  return keeper.restoration.withoutClients(work);
}

export function untilRestored(keeper: SnapshotManager, onProgress: ProgressListener): Promise<void> {
  const { disk, history, restoration } = keeper;
  return keeper.until(() => {
    if (history.current.restoring) onProgress({ doneBytes: restoration.copiedBytes, totalBytes: disk.sizeBytes });
    return !history.current.restoring;
  }, restoration.task);
}

async function createSnapshot(agent: ClusterAgent, request: RequestOf<'createSnapshot'>): Promise<CutReport> {
  const { storage } = agent.host;
  const { datastore, atMs } = request;
  let { disks } = request;
  if (datastore !== undefined) {
    storage.datastore(datastore);
    // A group that lacks a disk is worse than none.
    const all = await storage.listDisks();
    disks = [
      ...disks,
      ...all.flatMap(({ name, record }) => (datastoresOf(pageMapOf(record)).includes(datastore) ? name : [])),
    ];
    if (disks.length === 0) throw refusal(`datastore ${datastore} has no disks`, 'See forebay disk list');
  }
  if (disks.length === 0) throw new UsageError('name the disks, or a datastore with --datastore for all of its.');
  return cutDisks(agent, await withTheirVms(agent, disks), { name: parseName(request.name), atMs });
}

function deleteSnapshot(agent: ClusterAgent, request: RequestOf<'deleteSnapshot'>): Promise<boolean> {
  return agent.atOwner(request, ignore, async (_, { keeper }) => {
    const { deletion, history } = keeper;
    const snapshot = await findSnapshot(keeper, request.name);
    await keeper.promptly(deletion.begin(snapshot));
    agent.pace();
    const isFreed = (): boolean => !history.current.snapshots.some(({ id }) => id === snapshot.id);
    await finishesWithin(agent.host.env.clock, FREEING_LIMIT_MS, keeper.until(isFreed, deletion.task)).catch(ignore);
    return isFreed();
  });
}

function restoreSnapshot(
  agent: ClusterAgent,
  request: RequestOf<'restoreSnapshot'>,
  onProgress: ProgressListener,
): Promise<string> {
  return agent.atOwner(request, onProgress, async (disk, { keeper }) => {
    const snapshot = await findSnapshot(keeper, request.name);
    const begin = (): Promise<Snapshot | undefined> => keeper.restoration.begin(snapshot, true);
    const undo = await keeper.promptly(whileDisconnected(agent, disk, keeper, begin));
    await agent.at(agent.host.id)({ command: 'awaitRestore', disk: disk.name }, onProgress);
    return undo!.name;
  });
}
