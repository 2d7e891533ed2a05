/**
 * Takes a snapshot of one disk, or of a group of disks at one consistent point, which is called a cut. Any agent can
 * lead a cut. It is a two-phase commit among the disks' owners, in which each step ends everywhere before the next
 * begins:
 *
 * 1. Prepare: each owner refuses what it can foresee.
 * 2. Mark: each owner notes the end of its log, and acknowledges no later write. So no guest can see one write answered
 *    that the cut lacks, and then make another that the cut includes.
 * 3. Store: each owner lets the writes go on, and stores its snapshot as pending.
 * 4. Decide: the leader commits the group with one file in the catalog, and tells the owners with `settleCut`.
 *
 * A single disk needs no hold and no decision, unless a mirror is split at its snapshot.
 *
 * If a disk changes hands before it is marked, the leader starts again. From the mark on, a handover waits for the cut.
 */
import type { Handlers } from '../api/requests.js';
import type { CutReport, SnapshotReport } from '../api/results.js';
import type { Snapshot } from '../catalog/snapshots.js';
import { ReplacedError } from '../engine/control.js';
import { retryIfReplaced } from '../host/running-commands.js';
import { readVmDisks } from '../host/vm-colocation.js';
import type { SnapshotControl } from '../snapshot/control.js';
import type { SnapshotRequest } from '../snapshot/creation.js';
import { decideGroup, forgetDecision } from '../snapshot/group-decisions.js';
import type { Storage } from '../storage/storage.js';
import { errorMessage, ForebayError, ignore, UsageError } from '../util/errors.js';
import { retryBriefly } from '../util/outcome.js';
import { allEnded } from '../util/parallel.js';
import type { SchedulerParts } from './parts.js';

/** All of a group's snapshots must be stored before the first owner gives up waiting for the decision. */
const MOST_DISKS_IN_A_GROUP = 256;
/** A cut whose leader has gone silent stops counting as a running command after this. */
const CUT_LAPSES_MS = 5000;

export type CutNeeds = Pick<SchedulerParts, 'env' | 'storage' | 'peers'>;
type OwnerNeeds = Pick<SchedulerParts, 'env' | 'config' | 'disks'>;

/** Adds the other disks of the same VMs, because a VM's disks are always cut together. */
export async function withTheirVms(storage: Storage, disks: readonly string[]): Promise<string[]> {
  const lists = disks.map(async (disk) => readVmDisks(storage, await storage.readDisk(disk)));
  return [...new Set((await Promise.all(lists)).flat())];
}

/** The leader's side. */
export function cutDisks(needs: CutNeeds, names: readonly string[], asked: SnapshotRequest): Promise<CutReport> {
  return retryIfReplaced(needs.env.clock, () => tryToCut(needs, names, asked));
}

async function tryToCut(needs: CutNeeds, names: readonly string[], asked: SnapshotRequest): Promise<CutReport> {
  const { env, peers, storage } = needs;
  if (names.length > MOST_DISKS_IN_A_GROUP)
    throw new UsageError(`that is ${names.length} disks, and a group may have ${MOST_DISKS_IN_A_GROUP}. Name fewer.`);
  const id = env.randomId();
  const request = { ...asked, group: names.length > 1 || asked.isSplit ? id : undefined };
  const owners = await allEnded(names.map((disk) => peers.here({ command: 'prepareCut', disk, wish: request })));
  const hosts = [...new Set(owners)].map((host) => ({
    ask: peers.at(host),
    cut: { id, disks: names.filter((_, at) => owners[at] === host) },
  }));
  const settle = (isCommitted: boolean): Promise<unknown> =>
    allEnded(hosts.map(({ ask, cut }) => ask({ command: 'settleCut', ...cut, isCommitted })));
  const isByTime = request.group !== undefined && request.atMs !== undefined;
  const clockSkewMs = isByTime ? await measureSkewMs(needs, [...new Set(owners)]) : null;

  let snapshots: SnapshotReport[];
  try {
    await Promise.all(hosts.map(({ ask, cut }) => ask({ command: 'markCut', ...cut, wish: request })));
    // An owner stores only if it still holds its writes, which shows that it held them while all the others marked.
    snapshots = (
      await allEnded(hosts.map(({ ask, cut }) => ask({ command: 'storeCut', ...cut, wish: request })))
    ).flat();
  } catch (error) {
    // Only the leader can commit the group, so it needs no file in the catalog to call the group off.
    await settle(false).catch(ignore);
    const Failure = error instanceof ReplacedError ? ReplacedError : ForebayError;
    throw request.group ? new Failure(`no disk got the snapshot: ${errorMessage(error)}`) : error;
  }
  if (!request.group) return { snapshots, clockSkewMs };

  const isCommitted = await retryBriefly(env.clock, () => decideGroup(storage, id, true)).catch((error: unknown) => {
    throw new ForebayError(
      `cannot write to the catalog: ${errorMessage(error)}. Either all the disks got the snapshot or none did. ` +
        'See which with: forebay snapshot list',
    );
  });
  // A failure here is harmless: an owner that is not told reads the decision from the catalog.
  await settle(isCommitted)
    .then(() => (isCommitted ? forgetDecision(storage, id) : undefined))
    .catch(ignore);
  if (isCommitted) return { snapshots, clockSkewMs };
  throw new ForebayError(
    'no disk got the snapshot, because one of them got a new owner or the catalog was too slow. Try again.',
  );
}

/**
 * An owner's side. After `prepareCut`, the leader asks each owner directly and once for all its disks, because looking
 * up owners in the catalog would lengthen the time for which writes are held.
 */
export function cutHandlers({ config, disks: hostDisks, env }: OwnerNeeds): Handlers {
  const left = (disk: string): ReplacedError =>
    new ReplacedError(`disk ${disk} has left host ${config.hostId} meanwhile. Try again.`);
  /** By the id of a cut: the function that lets handovers of its disks go on. */
  const running = new Map<string, () => void>();
  const begin = (id: string, disks: readonly string[]): void => {
    const leaving = disks.find((disk) => !hostDisks.get(disk)?.owned || hostDisks.get(disk)?.isHandingOver);
    if (leaving !== undefined) throw left(leaving);
    const ends = disks.map((disk) => hostDisks.ensure(disk).commands.begin());
    ends.push(env.clock.after(CUT_LAPSES_MS, () => end(id)));
    running.set(id, () => ends.forEach((it) => it()));
  };
  const end = (id: string): void => {
    running.get(id)?.();
    running.delete(id);
  };
  const forEach = <T>(
    disks: readonly string[],
    work: (it: SnapshotControl, disk: string) => Promise<T>,
  ): Promise<T[]> =>
    allEnded(
      disks.map(async (disk) => {
        const owned = hostDisks.get(disk)?.owned;
        if (owned) return work(owned.control.snapshots, disk);
        throw left(disk);
      }),
    );
  return {
    prepareCut: (request) =>
      hostDisks.atOwner(request, ignore, (_, { control }) =>
        control.snapshots.prepare(request.wish).then(() => config.hostId),
      ),
    async markCut({ id, disks, wish: request }) {
      begin(id, disks);
      await forEach(disks, (it) => it.mark(id, request));
    },
    storeCut: ({ id, disks, wish: request }) =>
      forEach(disks, async (it, disk) => describeSnapshot(disk, await it.store(id, request))).finally(() => {
        if (!request.group) end(id);
      }),
    settleCut: ({ id, disks, isCommitted }) =>
      forEach(disks, (it) => it.settle(id, isCommitted))
        .then(ignore)
        .finally(() => end(id)),
    readClock: () => env.clock.wallMs(),
  };
}

export function describeSnapshot(disk: string, snapshot: Snapshot): SnapshotReport {
  const { id, name, generation, usedBytes, sizeBytes, priority, labels } = snapshot;
  const format = (timeMs: number | null): string | null => (timeMs === null ? null : new Date(timeMs).toISOString());
  return {
    ...{ id, disk, name, export: `${disk}@${name}`, generation },
    state: snapshot.isDeleting ? 'deleting' : snapshot.state,
    time: format(snapshot.timeMs)!,
    usedBytes,
    group: snapshot.group ?? null,
    schedule: snapshot.schedule ?? null,
    ...{ sizeBytes, priority, labels },
    created: format(snapshot.createdMs),
    lastWritten: format(snapshot.writtenMs),
  };
}

/** How far apart the hosts' wall clocks are, to within half a round trip. */
async function measureSkewMs({ env: { clock }, peers }: CutNeeds, hosts: readonly string[]): Promise<number> {
  const offsets = await Promise.all(
    hosts.map(async (host) => {
      const askedMs = clock.wallMs();
      return (await peers.at(host)({ command: 'readClock' })) - (askedMs + clock.wallMs()) / 2;
    }),
  );
  return Math.round(Math.max(...offsets) - Math.min(...offsets));
}
