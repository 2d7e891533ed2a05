import { CachedImage } from '../cache/cached-image.js';
import { DiskCache } from '../cache/disk-cache.js';
import type { PoolCache } from '../cache/pool-cache.js';
import type { BlockDevice } from '../io/block-device.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { Log } from '../log/log.js';
import type { Priority } from '../rate/priority.js';
import { CallLimiter } from '../util/call-limiter.js';
import { finishesWithin, type Clock } from '../util/clock.js';

/** A log waits at most this long for a cache to make room, since the cache's pool may hang. */
const EVICTION_LIMIT_MS = 1000;
const READS_IN_FLIGHT = 32;
/** A log this full is being flooded. Caching what it destages would only churn the pool, at the cost of other writers. */
const FLOODED_FULLNESS = 0.8;

/** Connects a disk to the read caches: its part of the one in front of its image, and those that must yield to its log. */
export class Caching {
  readonly image: CachedImage;
  private readonly limiter: CallLimiter;
  private own: DiskCache | undefined;
  /** The caches of all the pools that hold its log. */
  private readonly neighbours: PoolCache[] = [];
  private earlierErrors = 0;

  constructor(
    private readonly clock: Clock,
    private readonly log: Log,
    image: BlockDevice,
    private readonly cache: PoolCache | undefined,
    { priority, ioTimeoutMs }: { priority: Priority; ioTimeoutMs: number },
  ) {
    this.limiter = new CallLimiter(clock, 'the pool', READS_IN_FLIGHT, ioTimeoutMs);
    if (cache && !cache.isOff) this.own = new DiskCache(cache, cache.admit(priority), this.limiter);
    if (cache) this.takeRoomFrom(cache);
    const imageLimiter = new CallLimiter(clock, 'the datastore', image.concurrency, ioTimeoutMs);
    this.image = new CachedImage(clock, image, imageLimiter, this.own, () => log.fullness < FLOODED_FULLNESS);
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

  /** Has a cache that shares a pool with the log give up space whenever the log grows. */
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
    this.limiter.close();
    if (this.own) this.cache!.evict(this.own.tenant);
    this.earlierErrors = this.errors;
    this.own = undefined;
  }

  /** Fails the reads that have not ended. Changes still reach the image. */
  stopReading(): Promise<void> {
    this.limiter.close();
    return this.image.close();
  }

  close(): void {
    for (const { room } of this.neighbours) room.logs.delete(this.log.supply);
    this.drop();
  }
}
