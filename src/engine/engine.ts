import { PoolCache } from '../cache/pool-cache.js';
import type { ClusterEntry } from '../catalog/catalog.js';
import { configuredName, hostPool, isOnHosts } from '../catalog/host-pools.js';
import { RecordWriter } from '../catalog/record-writer.js';
import { mayHaveStagedWrites, type Owner } from '../catalog/record.js';
import type { Delegator } from '../destage/delegated-round.js';
import type { BlockDevice } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import type { Lock } from '../io/files.js';
import { Traffic } from '../log/io-priority.js';
import { nominalCapacity } from '../log/layout.js';
import { cacheDirectory } from '../log/pool.js';
import { inWantedForm } from '../replica/local-pools.js';
import type { LogReplicas } from '../replica/log-replicas.js';
import { ReplicatedLog } from '../replica/replicated-log.js';
import { newReplication, type Replication } from '../replica/replication.js';
import { findStagedLog } from '../replica/staged-log.js';
import type { Succession } from '../staging/open.js';
import { PreloadedLog } from '../staging/preloaded-log.js';
import { journalPlaceOf } from '../storage/journal-place.js';
import type { Pool } from '../storage/storage.js';
import { ignore } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import { detach } from '../util/task.js';
import type { OwnedDisk } from './control.js';
import { Counts } from './counts.js';
import { findStorage, type DiskStorage } from './find-storage.js';
import { ImageGuard } from './image-guard.js';
import { LeasedDisk } from './leased-disk.js';
import type { EngineNeeds } from './needs.js';
import { DiskScope } from './open-disk.js';
import { askedPolicy, policyOf } from './settings.js';
import { VmGroups } from './vm-groups.js';

/** The part of a log that was read ahead of a handover. */
export interface Preload {
  readonly preloaded: PreloadedLog;
  /** The replicas that it was read from, if the log is replicated. */
  readonly replicas: LogReplicas | undefined;
  /** Closes its files, unless an opening has used it. */
  discard(): Promise<void>;
}

/** Either callback may be called before `open` has returned. */
export interface OpenOptions {
  /** Called when another host has taken the disk. The caller drops the disk's clients and closes it. */
  readonly onFenced: () => void;
  /** Called when a bug has halted the disk. The caller closes it, and may open it again before that has ended. */
  readonly onBug: (error: unknown) => void;
  readonly preload?: Preload;
  readonly whileWaiting?: Succession['whileWaiting'];
}

/** Lets the fault simulation check every answer that an owner gives. Production has none. */
export interface DiskObserver {
  /** Called when an opening begins. */
  claiming(judged: ClusterEntry): void;
  /** Called before anybody can use the disk. What it returns becomes `owned.device`. */
  opened(owned: OwnedDisk, device: BlockDevice): BlockDevice;
}

export interface EngineHooks {
  /**
   * Called once for each opening, to let other hosts carry out the disk's destage rounds.
   * The delegator calls `suspect` for a host that took a round and has not said that it is done.
   */
  readonly delegatorFor?: (disk: { name: string; env: Environment; suspect: (helper: Owner) => void }) => Delegator;
  readonly observer?: DiskObserver;
}

/** Opens a cluster's disks in this process, and holds what they share. Which disks to open is the caller's decision. */
export class Engine {
  readonly counts = new Counts();
  readonly vmGroups = new VmGroups();
  /** The disks in one pool share a read cache, and take turns at the pool according to their priority. */
  private readonly pools = new Map<string, { cache: PoolCache; traffic: Traffic }>();
  private readonly replication: Replication;
  /** By name: the closing of a disk that a bug has halted, until it has ended. */
  private readonly halting = new Map<string, Promise<void>>();

  constructor(
    private readonly needs: EngineNeeds,
    private readonly hooks: EngineHooks = {},
  ) {
    const { env, config, storage, peerPools, placement, membership } = needs;
    this.replication = newReplication({ env, config, storage, peerPools, placement, membership, counts: this.counts });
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
    const control = await this.claim(judged, options, this.vmGroups);
    const owned = { device: control.device, control };
    owned.device = this.hooks.observer?.opened(owned, owned.device) ?? owned.device;
    control.start();
    return owned;
  }

  /** Reads most of a disk's log while its owner still serves it, so that opening it holds requests only briefly. */
  async preload(entry: ClusterEntry): Promise<Preload | undefined> {
    if (!mayHaveStagedWrites(entry.record)) return undefined;
    const { env, log, replicas } = await findStagedLog(this.needs, entry, 'own');
    const preloaded = await PreloadedLog.read(env, log, this.needs.config.destage.windowMs);
    return { preloaded, replicas, discard: () => preloaded.discard() };
  }

  /**
   * Fails with the cause if this host lacks something that opening the disk would need. It claims nothing.
   * @returns the pools with a replica that this host cannot use. Opening the disk here would give those up.
   */
  async checkCanOwn(entry: ClusterEntry): Promise<readonly { pool: string; cause: string }[]> {
    const { image, replicas } = await findStorage(this.replication, entry);
    await image.close();
    return replicas?.unusable ?? [];
  }

  /** For `forebay recover`: opens a disk, drains it as fast as its datastore allows, and leaves it to nobody. */
  async drainOffline(entry: ClusterEntry, onProgress: ProgressListener): Promise<number> {
    const disk = await this.claim(entry, { onFenced: ignore, onBug: ignore }, undefined);
    disk.startOffline();
    return disk.drain(onProgress).finally(() => disk.close());
  }

  /** The space that the read cache takes in each pool. */
  cacheBytes(): Map<string, number> {
    return new Map([...this.pools].map(([pool, { cache }]) => [pool, cache.heldBytes]));
  }

  /** Sets how much of a pool this host's logs and its read cache may keep between them. */
  setCacheBudget(pool: string, bytes: number): void {
    this.pools.get(pool)!.cache.room.budgetBytes = bytes;
  }

  /** Closes the read caches. The caller has closed the disks. */
  async close(): Promise<void> {
    await Promise.all([...this.pools.values()].map(({ cache }) => cache.close()));
  }

  private async claim(judged: ClusterEntry, options: OpenOptions, vmGroups: VmGroups | undefined): Promise<LeasedDisk> {
    const { config, membership, storage } = this.needs;
    this.hooks.observer?.claiming(judged);
    let found: DiskStorage | undefined;
    // If this disk has just halted here, its last round may still be writing. A successor runs `fenceCommand` only for an
    // owner whose epoch is open in the catalog. So unless the image has a lock, the claim waits for that round to end.
    let halted = this.halting.get(judged.name);
    let record: RecordWriter<ClusterEntry> | undefined;
    let disk: LeasedDisk | undefined;
    const scope = new DiskScope(this.needs.env, storage.locationOf(judged.name), (error) => {
      record?.resign();
      if (disk) this.noteHalted(disk);
      options.onBug(error);
    });
    try {
      const wanted = inWantedForm(storage, judged);
      found = await findStorage(this.replication, wanted, options.preload?.replicas);
      // A disk in a local pool is served from the image alone, so its claim waits even if the image has a lock.
      if (halted && (!found.image.tryLockRound || judged.record.epochs.some((epoch) => epoch.isLocal)))
        await (options.whileWaiting?.(halted) ?? halted);
      halted = undefined;
      record = await RecordWriter.claim(storage.catalog, wanted, membership.asOwner);
      disk = await this.openClaimed(scope, record, found, options, vmGroups);
      await disk.finishOpening(judged);
      return disk;
    } catch (error) {
      await (disk ?? found?.image)?.close().catch(ignore);
      // The catalog stops naming this host as the owner, since another host may be able to open the disk.
      // That also goes for a disk that was handed to this host, which has then failed before it could claim it.
      if (!record && !halted && judged.record.owner?.host === config.hostId)
        record = RecordWriter.underLock(storage.catalog, judged);
      await record?.change({ owner: null }).catch(ignore);
      throw error;
    }
  }

  /** The pool of this host's that goes with a replica's. Another host's pool may have a name that this one lacks. */
  private poolForCache(name: string): Pool {
    const { pools } = this.needs.storage;
    if (configuredName(name) === name) return this.needs.storage.pool(name);
    const all = [...pools.values()];
    return pools.get(configuredName(name)) ?? all.find(({ isLocal }) => isLocal) ?? all[0]!;
  }

  private noteHalted(disk: LeasedDisk): void {
    const closing: Promise<void> = Promise.allSettled([this.halting.get(disk.name), disk.close()]).then(() => {
      if (this.halting.get(disk.name) === closing) this.halting.delete(disk.name);
    });
    this.halting.set(disk.name, closing);
  }

  private async openClaimed(
    scope: DiskScope,
    record: RecordWriter<ClusterEntry>,
    { image, replicas }: DiskStorage,
    { onFenced, preload, whileWaiting }: OpenOptions,
    vmGroups: VmGroups | undefined,
  ): Promise<LeasedDisk> {
    const { needs, replication } = this;
    const { config, membership, storage } = needs;
    const { env } = scope;
    const { name, record: claimed } = record.first;
    const replicated = replicas && new ReplicatedLog(env, replication, record, replicas);
    const onHosts = isOnHosts(claimed.shared);
    const pool = this.poolForCache(replicas?.firstPool ?? claimed.shared.pools[0]!);
    const guard = new ImageGuard(needs, record, image);
    // If this disk has just halted here, its last round may still hold the image's lock. The guard would blame a stuck
    // host for that, so it asks for the lock only once the halted disk has closed.
    const halted = this.halting.get(name);
    const lockImage = async (): Promise<Lock> => {
      const lock = await guard.lock();
      // Each round checks the lease next.
      if (onHosts) await replicated!.forfeitIfReplaced();
      return lock;
    };
    const parts = { scope, record, image, pool, replication, replicated, vmGroups, counts: this.counts };
    const disk: LeasedDisk = await scope.open(
      (replicas ?? pool).env.files,
      image,
      {
        ...config.destage,
        // Whether the log is short of a replica is known only once it is open. The disk then follows its real settings.
        ...(replicas ? askedPolicy : policyOf)(needs, claimed.shared),
        ...this.pools.get(pool.name),
        ioTimeoutMs: config.ioTimeoutMs,
        cluster: config.cluster,
        owner: membership.asOwner,
        imageName: claimed.image,
        poolPath: pool.path,
        // This only decides the size of the segments. The plan sets the real capacity.
        capacityBytes: nominalCapacity(pool.capacity),
        lockImage: () => halted?.then(lockImage) ?? lockImage(),
        // A helper would have to fetch each round from another host, which saves the owner nothing.
        delegator: onHosts ? undefined : this.hooks.delegatorFor?.({ name, env, suspect: (it) => guard.suspect(it) }),
        journal: journalPlaceOf(needs.images, record.first, image.tryLockRound !== undefined),
        succession: {
          record,
          logLocation: replicated,
          preloaded: preload?.replicas === replicas ? preload?.preloaded : undefined,
          isLocal: pool.isLocal && !replicas,
          untilImageIsFree: () => guard.untilFree(),
          whileWaiting,
          // After a halt, changes to the record fail as they do after a takeover, but no other host has the disk.
          onFenced: () => void (scope.hasMetBug || onFenced()),
          nextOwner: () => disk.nextOwner,
        },
      },
      (staged) => {
        const built = new LeasedDisk(needs, parts, staged);
        if (replicated && !onHosts)
          for (const it of built.pools) staged.caching.takeRoomFrom(this.pools.get(it)!.cache);
        // The cache is in the first pool, whose replica may have been retired or given up during the opening.
        if (!built.pools.includes(onHosts ? hostPool(pool.name, storage.machine) : pool.name)) staged.caching.drop();
        return built;
      },
    );
    void detach(env, 'run fenceCommand for the earlier owners', guard.settle());
    return disk;
  }
}
