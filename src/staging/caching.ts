import { CachedImage } from '../cache/cached-image.js';
import { DiskCache } from '../cache/disk-cache.js';
import type { PoolCache } from '../cache/pool-cache.js';
import type { BlockDevice } from '../io/block-device.js';
import { finishesWithin } from '../util/clock.js';
import type { Clock } from '../util/clock.js';
import { BLOCK_BYTES } from '../io/files.js';
import { CallLimiter } from '../util/call-limiter.js';
import type { Log } from '../log/log.js';
import type { Priority } from '../rate/priority.js';

/** A log does not wait longer for a cache in a pool that hangs. */
const EVICTION_LIMIT_MS = 1000;
const READS_IN_FLIGHT = 32;
/** A flood hovers a little above this. Caching it would only churn the pool, at the cost of its other writers. */
const FLOODED_FULLNESS = 0.8;

/** A disk's dealings with read caches: the one in front of its image, and those that give way to its log. */
export class Caching {
  readonly image: CachedImage;
  private readonly gate: CallLimiter;
  private own: DiskCache | undefined;
  /** Those of all its pools. */
  private readonly neighbours: PoolCache[] = [];
  private earlierErrors = 0;

  constructor(
    private readonly clock: Clock,
    private readonly log: Log,
    image: BlockDevice,
    private readonly cache: PoolCache | undefined,
    { priority, ioTimeoutMs }: { priority: Priority; ioTimeoutMs: number },
  ) {
    this.gate = new CallLimiter(clock, 'the pool', READS_IN_FLIGHT, ioTimeoutMs);
    if (cache && !cache.isOff) this.own = new DiskCache(cache, cache.admit(priority), this.gate);
    if (cache) this.takeRoomFrom(cache);
    const imageGate = new CallLimiter(clock, 'the datastore', image.concurrency, ioTimeoutMs);
    this.image = new CachedImage(image, imageGate, this.own, () => log.fullness < FLOODED_FULLNESS);
  }

  get cachedBytes(): number {
    return (this.own?.tenant.blocks ?? 0) * BLOCK_BYTES;
  }

  get errors(): number {
    return this.earlierErrors + (this.own?.tenant.errors ?? 0);
  }

  setPriority(priority: Priority): void {
    if (this.own) this.cache!.setPriority(this.own.tenant, priority);
  }

  /** Has the cache of a pool in which the log lies give way to that. */
  takeRoomFrom(cache: PoolCache): void {
    if (cache.isOff || this.neighbours.includes(cache)) return;
    this.neighbours.push(cache);
    cache.room.logs.add(this.log.supply);
    this.log.supply.beforeGrowing = (bytes) =>
      finishesWithin(this.clock, EVICTION_LIMIT_MS, Promise.all(this.neighbours.map((it) => it.makeRoom(bytes))));
  }

  /** Goes on without the read cache, as when its pool has failed. */
  drop(): void {
    this.image.dropCache();
    this.gate.close();
    if (this.own) this.cache!.evict(this.own.tenant);
    this.earlierErrors = this.errors;
    this.own = undefined;
  }

  /** Fails the reads that have not ended. Changes still reach the image. */
  stopReading(): Promise<void> {
    this.gate.close();
    return this.image.close();
  }

  close(): void {
    for (const { room } of this.neighbours) room.logs.delete(this.log.supply);
    this.drop();
  }
}
