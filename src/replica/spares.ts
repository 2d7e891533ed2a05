/** Finds pools for new copies of a log. No copy is begun here. */
import type { SharedState } from '../catalog/record.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, isOutOfSpace } from '../util/errors.js';
import { formatDuration, formatSize, KiB, MiB } from '../util/units.js';
import { chooseSegmentBytes, grantedCapacity, nominalCapacity } from '../log/layout.js';
import type { ReplicationNeeds as Host } from './needs.js';
import type { ClusterEntry } from '../storage/storage.js';
import { copyIn, LogReplicas } from './log-replicas.js';
import type { PoolReplica } from './log-replicas.js';

/** For a new epoch's registers and first segments. */
const LEAST_FREE_BYTES = 2 * MiB;
/** More than a new epoch's registers take. */
const OPENING_BYTES = 64 * KiB;

/** A pool in which a copy was given up is chosen after the others for this long. */
const DOUBT_LASTS_MS = 600_000;

/** For each host, when it last gave up a copy in each pool. */
const failedAtMs = new WeakMap<object, Map<string, number>>();

interface Wanted {
  /** The pools that hold a copy already. */
  readonly beside: readonly string[];
  readonly excluded: readonly string[];
  /** The one that failed last. It is chosen only if no other can be. */
  readonly doubted?: string;
  /** What has to be backfilled. */
  readonly bytes: number;
  /** The copy will not be used. */
  readonly isTrial?: boolean;
}

/** The best pool in another zone that answers and has the room. */
export async function findSpare(
  host: Host,
  { beside, excluded, doubted, bytes, isTrial }: Wanted,
): Promise<PoolReplica | undefined> {
  const ranked = host.placement.rankPools(beside).filter((it) => !excluded.includes(it));
  const doubtOf = (name: string): number => {
    const sinceMs = host.env.clock.nowMs() - (failedAtMs.get(host.storage)?.get(name) ?? -Infinity);
    return name === doubted ? DOUBT_LASTS_MS : Math.max(DOUBT_LASTS_MS - sinceMs, 0);
  };
  for (const name of ranked.sort((a, b) => doubtOf(a) - doubtOf(b))) {
    // Counted at once, so that the disks of a failed pool spread over the others.
    if (!isTrial) host.placement.placed(name);
    const copy = await newCopy(host, name, bytes).catch(() => undefined);
    if (copy) return copy;
  }
  return undefined;
}

/** Without this, two pools that pass the trial and then fail would take turns, and a third would never be tried. */
export function noteFailedPool(host: Host, name: string): void {
  failedAtMs.set(
    host.storage,
    (failedAtMs.get(host.storage) ?? new Map<string, number>()).set(name, host.env.clock.nowMs()),
  );
}

/** A pool gets no new copy before the one that was given up there has its sentinel. That also shows that it works. */
export function stalePools({ stale = [] }: SharedState): string[] {
  return stale.map(({ pool }) => pool);
}

/** For a disk with nothing staged: the pools that it had or is moving to, or others in place of those that cannot be used. */
export async function startCopies(host: Host, entry: ClusterEntry): Promise<LogReplicas> {
  const { shared } = entry.record;
  const wanted = await Promise.all((shared.wantedPools ?? []).map((name) => newCopy(host, name, 0))).catch(() => []);
  if (wanted.length > 0) return new LogReplicas(host, entry, wanted);
  const named = shared.pools.slice(0, shared.copies);
  const outcomes = await Promise.allSettled(named.map((name) => renewCopy(host, name)));
  const usable = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? outcome.value : []));
  const unusable = outcomes.flatMap((outcome, at) =>
    outcome.status === 'rejected' ? { pool: named[at]!, cause: errorMessage(outcome.reason) } : [],
  );
  const first = usable[0] ?? (await findSpare(host, { beside: [], excluded: named, bytes: 0 }));
  if (!first) {
    const summary = `host ${host.config.hostId} can use no pool for disk ${entry.name}. Nothing was changed.`;
    throw new ForebayError([summary, ...unusable.map(({ pool, cause }) => `  pool ${pool}: ${cause}`)].join('\n'));
  }
  const copies = new LogReplicas(host, entry, [first, ...usable.slice(1)]);
  copies.passedOver.push(...unusable);
  return copies;
}

/** A quota may not show in the free space, and a full pool is never given up, so the room for a log is tried. */
export function newCopy(host: Host, name: string, bytes: number): Promise<PoolReplica> {
  return vetPool(host, name, bytes, (freeBytes) => {
    const segmentBytes = chooseSegmentBytes(nominalCapacity(host.storage.pool(name).capacity), freeBytes);
    return tryRoom(host, name, grantedCapacity(0, segmentBytes));
  });
}

/** Where the log was until now. The disk may have no other pool, so it is enough that it can open there, however slowly. */
async function renewCopy(host: Host, name: string): Promise<PoolReplica> {
  const copy = await vetPool(host, name, 0);
  const trial = tryRoom(host, name, OPENING_BYTES).catch((error: unknown) => {
    if (isOutOfSpace(error)) throw error;
  });
  await finishesWithin(host.env.clock, host.config.mirror.timeoutMs / 4, trial);
  return copy;
}

function tryRoom({ placement }: Host, name: string, bytes: number): Promise<void> {
  return placement.checkWritable(name, bytes);
}

async function vetPool(
  host: Host,
  name: string,
  bytes: number,
  checkMore?: (freeBytes: number) => Promise<void>,
): Promise<PoolReplica> {
  const { config, env, storage } = host;
  const pool = storage.pool(name);
  const problem = pool.isLocal ? 'it is local' : host.membership.problemOf(name);
  if (problem) throw new ForebayError(problem);
  const vet = async (): Promise<PoolReplica> => {
    const { files } = pool.env;
    const id = await storage.checkPool(pool);
    const freeBytes = await files.freeBytes(pool.path);
    if (freeBytes < bytes + LEAST_FREE_BYTES) throw new ForebayError(`it has only ${formatSize(freeBytes)} free`);
    await checkMore?.(freeBytes);
    return copyIn(host, name, { id: id!, path: pool.path, logId: env.randomId() });
  };
  const vetting = vet();
  if (await finishesWithin(env.clock, config.mirror.timeoutMs, vetting)) return vetting;
  throw new ForebayError(`it did not answer within ${formatDuration(config.mirror.timeoutMs)}`);
}
