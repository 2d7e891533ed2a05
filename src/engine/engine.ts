import { PoolCache } from '../cache/pool-cache.js';
import type { Host } from '../host/host.js';
import { Traffic } from '../log/io-priority.js';
import { cacheDirectory } from '../log/pool.js';
import { NO_RATE } from '../rate/share.js';
import type { ClusterEntry } from '../storage/storage.js';
import { ignore } from '../util/errors.js';
import type { DrainProgress } from './control.js';
import { noCounts } from './counts.js';
import { findForOwning, OwnedDisk, prepareForOwning } from './owned-disk.js';
import type { OpenOptions, Preparation } from './owned-disk.js';
import { VmGroups } from './vm-groups.js';

export type { OpenOptions, Preparation };

/** Opens a cluster's disks in this process, and holds what they share. */
export class Engine {
  readonly counts = noCounts();
  readonly vmGroups = new VmGroups();
  /** What the disks in each pool share. */
  readonly pools = new Map<string, { cache: PoolCache; traffic: Traffic }>();

  constructor(private readonly host: Host) {
    const { config, storage } = host;
    for (const pool of storage.pools.values()) {
      const directory = cacheDirectory(pool.path, config.cluster, config.hostId);
      const cache = new PoolCache(pool.env, pool, directory, config.cache);
      this.pools.set(pool.name, { cache, traffic: new Traffic() });
    }
  }

  /**
   * Claims a disk, fences its earlier owners and recovers its log.
   * @param judged the entry from which the caller concluded that this host may have the disk
   */
  async open(judged: ClusterEntry, options: OpenOptions): Promise<OwnedDisk> {
    const owned = await OwnedDisk.begin(this.host, judged, options.onFenced, options.prepared, options.whileWaiting);
    owned.keeper.start();
    return owned;
  }

  /** Reads most of a disk's log while its owner still serves it, so that opening it holds requests only briefly. */
  preload(entry: ClusterEntry): Promise<Preparation | undefined> {
    return prepareForOwning(this.host, entry);
  }

  /** Fails with the cause if this host lacks something that opening the disk would need. It claims nothing. */
  async checkCanOwn(entry: ClusterEntry): Promise<void> {
    await (await findForOwning(this.host, entry)).image.close();
  }

  /** For `forebay recover`: opens a disk, drains it as fast as its datastore allows, and leaves it to nobody. */
  async drainOffline(entry: ClusterEntry, onProgress: (progress: DrainProgress) => void): Promise<number> {
    const owned = await OwnedDisk.begin(this.host, entry, ignore, undefined, undefined, true);
    owned.disk.allow({ ...NO_RATE, limitBytesPerSecond: this.host.storage.datastore(owned.datastore).maxRate });
    // Destaging waits at a split until that is decided.
    owned.keeper.books.task.start();
    return owned.drain(onProgress).finally(() => owned.close());
  }

  /** The space that the read cache takes in each pool. */
  cacheBytes(): Map<string, number> {
    return new Map([...this.pools].map(([pool, { cache }]) => [pool, cache.heldBytes]));
  }

  /** Sets how much of a pool this host's logs and its read cache may keep between them. */
  setCacheBudget(pool: string, bytes: number): void {
    this.pools.get(pool)!.cache.room.budgetBytes = bytes;
  }

  /** Removes the read caches. The caller has closed the disks. */
  async close(): Promise<void> {
    await Promise.all([...this.pools.values()].map(({ cache }) => cache.close()));
  }
}
