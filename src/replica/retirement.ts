/**
 * A copy of a log is retired when a move has ended or fewer copies are wanted. It may hold the only good version of a
 * block, so the copies that stay are checked first. That happens while the disk is served, and the next epoch retires.
 */
import type { SharedState } from '../catalog/record.js';
import { errorMessage } from '../util/errors.js';
import { checkReplicas } from '../log/replica-check.js';
import type { ReplicationNeeds as Host } from './needs.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { refusal } from '../util/refusal.js';
import type { PoolReplica } from './log-replicas.js';

interface OwnedDisk {
  readonly disk: StagedDisk;
  readonly entry: { readonly name: string };
  readonly shared: SharedState;
  readonly maintenance: { readonly copies: readonly PoolReplica[] } | undefined;
}

type Wish = Pick<SharedState, 'copies' | 'wantedPools'>;

/** Long enough for the disk to be closed and opened again. */
const CHECK_LASTS_MS = 30_000;

/** For each host, the log ids of the copies that it has just checked. */
const checked = new WeakMap<object, Set<string>>();

/** Keeps whole copies, of those the wanted ones, and then those in other zones than these. */
export function copiesToKeep({ placement }: Host, all: readonly PoolReplica[], wish: Wish): readonly PoolReplica[] {
  const { copies, wantedPools = [] } = wish;
  if (all.some((it) => it.fromEpoch > 0 && wantedPools.includes(it.pool))) return all;
  const wanted = all.filter(({ pool }) => wantedPools.includes(pool));
  const zones = wanted.map(({ pool }) => placement.zoneOf(pool));
  const rank = (copy: PoolReplica): number =>
    copy.fromEpoch > 0 ? 3 : wanted.includes(copy) ? 0 : zones.includes(placement.zoneOf(copy.pool)) ? 2 : 1;
  const kept = all.toSorted((a, b) => rank(a) - rank(b)).slice(0, copies);
  return all.filter((copy) => kept.includes(copy));
}

/** A copy whose backfill has not ended has nothing of its own but the newest records, which every copy has. */
export function needsCheck(host: Host, all: readonly PoolReplica[], kept: readonly PoolReplica[]): boolean {
  const losesWholeCopy = all.some((copy) => copy.fromEpoch === 0 && !kept.includes(copy));
  return losesWholeCopy && !kept.every(({ stored }) => checked.get(host.storage)?.has(stored.logId));
}

/** Checks and repairs the copies that the disk's next epoch will keep. Fails if the others cannot be spared. */
export async function checkBeforeRetiring(host: Host, owned: OwnedDisk): Promise<void> {
  const all = owned.maintenance?.copies ?? [];
  const kept = copiesToKeep(host, all, owned.shared);
  if (!needsCheck(host, all, kept)) return;
  const lostBlocks = await checkReplicas(owned.disk.log, kept);
  // That must not keep the rest of the log in a pool that is failing.
  if (lostBlocks > 0)
    host.env.logger.error({ disk: owned.entry.name, lostBlocks }, 'staged data is damaged in every copy of the log');
  noteChecked(host, kept);
}

/** For a command that has not yet stored the lower number. */
export async function checkBeforeFewerCopies(
  host: Host,
  owned: OwnedDisk,
  copies: SharedState['copies'],
): Promise<void> {
  const all = owned.maintenance?.copies ?? [];
  const kept = copiesToKeep(host, all, { copies });
  if (!needsCheck(host, all, kept)) return;
  const problem = await checkReplicas(owned.disk.log, kept).then(
    (lostBlocks) => (lostBlocks > 0 ? 'some staged data is damaged in every copy' : undefined),
    errorMessage,
  );
  if (problem === undefined) return noteChecked(host, kept);
  throw refusal(
    `the copy in pool ${kept[0]!.pool} cannot be the only one of the log of disk ${owned.entry.name}: ${problem}`,
    `See what is affected with forebay log verify ${host.storage.place(owned.entry.name).commandArguments}`,
  );
}

function noteChecked(host: Host, copies: readonly PoolReplica[]): void {
  const logIds = checked.get(host.storage) ?? new Set();
  checked.set(host.storage, logIds);
  for (const { stored } of copies) {
    logIds.add(stored.logId);
    host.env.clock.after(CHECK_LASTS_MS, () => logIds.delete(stored.logId));
  }
}

/** A check counts for one retirement. */
export function forgetCheck(host: Host, copies: readonly PoolReplica[]): void {
  for (const { stored } of copies) checked.get(host.storage)?.delete(stored.logId);
}
