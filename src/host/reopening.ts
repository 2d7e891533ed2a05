/**
 * A disk's log changes pools, and a disk changes images, only between epochs. So when such a change is due, the host
 * hands the disk over to itself. The functions here decide when that is, and `Reopening` carries it out.
 */
import type { SharedState } from '../catalog/record.js';
import type { OwnedDisk } from '../engine/control.js';
import type { ReplicaReport } from '../replica/control.js';
import { errorMessage, ForebayError, isBug } from '../util/errors.js';
import { reportBug } from '../util/task.js';
import type { HostDisk } from './host-disk.js';
import type { HostParts } from './parts.js';

const LOOK_EVERY_MS = 1000;
/** A disk may come to rest while it has a reason, as during an attempt that is slow and then fails. */
const LOOK_AT_RESTING_EVERY_MS = 2000;
const PAUSE_MS = { first: 2000, most: 60_000 };

/**
 * - `urgent`: the log has lost a replica, or a move has switched the disk to another image. Even with no spare pool, a
 *   disk that has lost a replica is reopened, because it needs a new read cache.
 * - `zone`: the log is in too few zones, or has no replica on this host. Reopening helps only if there is a spare pool.
 * - `pools`: the log has other replicas than its settings ask for.
 */
type Reason = 'urgent' | 'zone' | 'pools';

interface DiskFacts {
  readonly settings: Pick<SharedState, 'copies' | 'wantedPools'>;
  readonly replicas: Pick<
    ReplicaReport,
    'pools' | 'partialPool' | 'lacksZone' | 'hasLostReplica' | 'isAwayFromOwner' | 'leavingHosts'
  >;
  readonly hasSwitchedImage: boolean;
}

/** Each reopening makes the guest wait, so a pool that fails again and again is tried less and less often. */
interface Backoff {
  readonly lookedAtMs: number;
  readonly pausedAtMs: number;
  readonly pauseMs: number;
}

export const NO_BACKOFF: Backoff = { lookedAtMs: -Infinity, pausedAtMs: -Infinity, pauseMs: PAUSE_MS.first };

export function reasonToReopen({ settings, replicas, hasSwitchedImage }: DiskFacts): Reason | undefined {
  const { copies, wantedPools = [] } = settings;
  const { pools, partialPool } = replicas;
  if (replicas.hasLostReplica || hasSwitchedImage) return 'urgent';
  if (replicas.leavingHosts) return replicas.leavingHosts === 'drained' ? 'pools' : undefined;
  if (replicas.lacksZone) return 'zone';
  // A backfill is left to finish, unless its replica is no longer wanted.
  const isOutdated =
    partialPool === undefined
      ? pools.length !== copies || wantedPools.some((pool) => !pools.includes(pool))
      : pools.length > copies && !wantedPools.includes(partialPool);
  if (isOutdated) return 'pools';
  return replicas.isAwayFromOwner && partialPool === undefined ? 'zone' : undefined;
}

export function isDue(reason: Reason, { lookedAtMs, pausedAtMs, pauseMs }: Backoff, nowMs: number): boolean {
  return nowMs >= lookedAtMs + LOOK_EVERY_MS && (reason === 'urgent' || nowMs >= pausedAtMs + pauseMs);
}

/** The pause grows with each try for another zone, and starts afresh after a quiet time. */
export function afterReopening(reason: Reason, backoff: Backoff, nowMs: number): Backoff {
  if (nowMs - backoff.pausedAtMs > 2 * PAUSE_MS.most) return { ...backoff, pausedAtMs: nowMs, pauseMs: PAUSE_MS.first };
  return reason === 'zone' ? withLongerPause(backoff, nowMs) : { ...backoff, pausedAtMs: nowMs };
}

function withLongerPause(backoff: Backoff, nowMs: number): Backoff {
  return { ...backoff, pausedAtMs: nowMs, pauseMs: Math.min(2 * backoff.pauseMs, PAUSE_MS.most) };
}

type ReopeningNeeds = Pick<HostParts, 'env' | 'config' | 'storage' | 'engine'>;

export class Reopening {
  private readonly running = new Map<HostDisk, Promise<void>>();
  private readonly backoffs = new WeakMap<HostDisk, Backoff>();
  private readonly checkedAtMs = new WeakMap<HostDisk, number>();

  constructor(private readonly needs: ReopeningNeeds) {}

  /** Starts to reopen the disk if that is due. The host calls this several times a second. */
  check(disk: HostDisk): void {
    const { env } = this.needs;
    const { owned } = disk;
    if (!owned || this.running.has(disk)) return;
    const { isResting, replicas } = owned.control;
    const nowMs = env.clock.nowMs();
    if (isResting && nowMs - (this.checkedAtMs.get(disk) ?? -Infinity) < LOOK_AT_RESTING_EVERY_MS) return;
    this.checkedAtMs.set(disk, nowMs);
    const reason = reasonFor(owned);
    if (!reason) return replicas.clearRetirementRefusal();
    if (!isDue(reason, this.backoffOf(disk), nowMs)) return;
    this.backoffs.set(disk, { ...this.backoffOf(disk), lookedAtMs: nowMs });
    this.run(disk).catch((error: unknown) => {
      // Pause after a refusal: each check reads all staged data, and a waiting command must get to see the refusal.
      if (replicas.report().retirementRefusal)
        this.backoffs.set(disk, withLongerPause(this.backoffOf(disk), env.clock.nowMs()));
      if (isBug(error)) return reportBug(env, error, `reopen disk ${disk.name}`);
      const fields = { disk: disk.name, cause: errorMessage(error) };
      env.logger.warn(fields, 'cannot reopen the disk with its new pools or image; retrying');
    });
  }

  /** Reopens the disk now if there is a reason to, without waiting for a pause to end. */
  run(disk: HostDisk): Promise<void> {
    const running = this.running.get(disk) ?? this.reopen(disk).finally(() => this.running.delete(disk));
    this.running.set(disk, running);
    return running;
  }

  private async reopen(disk: HostDisk): Promise<void> {
    const { config, engine, env, storage } = this.needs;
    const { owned } = disk;
    const reason = owned && reasonFor(owned);
    if (!owned || !reason) return;
    const { replicas } = owned.control;
    if (reason === 'zone' && !(await replicas.prepareBetterPools())) return;
    // Make sure first that the disk would open. With its datastore down, for example, a working disk would stay closed.
    await engine.checkCanOwn(await storage.readDisk(disk.name));
    // An urgent reopening cannot wait for this check. It keeps all its replicas, which are checked afterwards.
    if (reasonFor(owned) !== 'urgent') await replicas.prepareRetirement();
    this.backoffs.set(disk, afterReopening(reason, this.backoffOf(disk), env.clock.nowMs()));
    await disk.releaseAfterCommands(config.hostId, (current) =>
      current === owned
        ? replicas.prepareClosing()
        : Promise.reject(new ForebayError(`disk ${disk.name} has moved meanwhile`)),
    );
    await disk.reach();
  }

  private backoffOf(disk: HostDisk): Backoff {
    return this.backoffs.get(disk) ?? NO_BACKOFF;
  }
}

function reasonFor({ control: { settings, replicas, copies } }: OwnedDisk): Reason | undefined {
  return reasonToReopen({ settings, replicas: replicas.report(), hasSwitchedImage: copies.hasSwitched });
}
