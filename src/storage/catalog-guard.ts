/** Keeps a host from working with a catalog that is missing, or older than the pools and datastores. */
import { join } from 'node:path';
import { listBackups, listIfThere, type Backup } from '../catalog/backup-files.js';
import type { BackupPlace } from '../catalog/backups.js';
import type { Catalog, CatalogEntry, ClusterEntry } from '../catalog/catalog.js';
import type { CatalogIdentity } from '../catalog/identity.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import type { Environment } from '../io/environment.js';
import { findLaterEpoch, LogOwners } from '../log/later-epochs.js';
import type { DiskLocation } from '../staging/location.js';
import { refuseUnknownEpochs } from '../staging/unknown-epochs.js';
import { timedOut } from '../util/call-limiter.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import type { BackupPlaces, SharedPool } from './backup-places.js';
import { findMarkedImages } from './image-marks.js';
import { heartbeatDirectory } from './pool-registry.js';
import type { StorageSettings } from './settings.js';

/** How long a search of all pools waits for one that does not answer. */
const SEARCH_LIMIT_MS = 2000;

interface GuardedStorage {
  readonly catalog: Catalog;
  readonly identity: CatalogIdentity;
  readonly backupPlaces: BackupPlaces;
  readonly datastorePaths: readonly string[];
  readonly poolsWithLogs: readonly SharedPool[];
  locationOf(name: string): DiskLocation;
  surveyDisks(): Promise<{ entries: ClusterEntry[]; removed: ClusterEntry[]; unreadable: unknown[] }>;
  checkMountedForNew(path: string): Promise<void>;
}

export class CatalogGuard {
  private readonly logOwners = new Map<string, LogOwners>();

  constructor(
    private readonly env: Environment,
    private readonly config: StorageSettings,
    private readonly storage: GuardedStorage,
  ) {}

  /** Refuses to start without a catalog if the pools or datastores show that the cluster has run before. */
  async refuseIfLost(): Promise<void> {
    const { config, storage } = this;
    if (await storage.identity.exists()) return;
    await storage.checkMountedForNew(config.catalog);
    const used = await this.findEarlierUse();
    // Another host of a new cluster may have started meanwhile. It makes the catalog before anything else.
    if (used === undefined || (await storage.identity.exists())) return;
    throw new ForebayError(
      `${storage.catalog.path} holds no catalog, but ${used} shows that cluster ${config.cluster} has run before. ` +
        `Nothing was changed.\nMount the catalog and start again. If it is lost, run: ${storage.catalog.rebuildCommand}`,
    );
  }

  /**
   * Tells the catalog of every backup, so that it refuses a disk whose record is too old or missing. Slow storage is left
   * to finish in the background, because each disk is checked again before it is opened.
   */
  async survey(limitMs: number): Promise<void> {
    const { backupPlaces } = this.storage;
    const looks = [
      ...backupPlaces.pools.map((pool) => backupPlaces.findInPool(pool)),
      ...this.datastorePaths.map((path) => backupPlaces.findInDatastore(path)),
    ];
    const warn = (error: unknown): void =>
      this.env.logger.warn({ cause: errorMessage(error) }, "cannot compare the catalog with its records' backups");
    const all = Promise.all(looks.map((look) => look.then((backups) => this.expect(backups), warn)));
    await finishesWithin(this.env.clock, limitMs, all);
  }

  /** Fails if a disk's pools or its datastore know of a later state than the catalog does. */
  async checkCurrent(entry: ClusterEntry): Promise<void> {
    const { name, record } = entry;
    const { backupPlaces, catalog } = this.storage;
    let newest = 0;
    const look = async (place: BackupPlace): Promise<void> => {
      const backups = await listBackups(place);
      this.expect(backups);
      newest = Math.max(newest, backups[0]?.version ?? 0);
    };
    const places = backupPlaces.of(name, record);
    await Promise.all([
      // The pools may have gone back in time together with the catalog, so the datastore has to answer.
      this.untilAnswered(Promise.all(places.filter((it) => it.isBesideImage).map(look))),
      this.untilPoolsAnswer(places.filter((it) => !it.isBesideImage).map(look)),
    ]);
    // The entry may merely be stale. This read fails if the catalog itself is behind the backups.
    if (newest > entry.version) await catalog.read(name);
    if (record.level && newest > 0) return;
    // Without a backup, the logs are searched. Format level 1 has no backups, and neither has a disk in local pools whose image
    // is not a file. An old record may not even name the newest log.
    const pools = record.level ? this.heldPools : backupPlaces.pools;
    if (pools.length === 0) return;
    const logs: { pool: SharedPool; log: string }[] = [];
    await this.untilPoolsAnswer(pools.map(async (pool) => void logs.push(...(await this.findLogs(pool, entry)))));
    for (const { pool, log } of logs)
      await refuseUnknownEpochs(pool.env.files, this.storage.locationOf(name), entry, log);
  }

  async hasRunBefore(): Promise<boolean> {
    return (await this.storage.identity.exists()) || (await this.findEarlierUse()) !== undefined;
  }

  /**
   * Finds logs of disks that the catalog has no record of. While there is one, no command may report all disks as drained.
   */
  async findUnknownLogs(): Promise<{ name: string; cause: string }[]> {
    const { catalog, poolsWithLogs } = this.storage;
    const logs: { pool: SharedPool; log: string; diskId: string }[] = [];
    const look = async (pool: SharedPool): Promise<void> => {
      for (const found of await this.logsIn(pool)) logs.push({ pool, ...found });
    };
    await finishesWithin(this.env.clock, SEARCH_LIMIT_MS, Promise.allSettled(poolsWithLogs.map(look)));
    // Read after the logs, since a disk has its record before it has a log.
    const { entries, removed, unreadable } = await this.storage.surveyDisks();
    // A record that cannot be read may own any of the logs, and is reported by itself.
    if (unreadable.length > 0) return [];
    const known = new Set([...entries, ...removed].map(({ record }) => record.id));
    const unknown: { name: string; cause: string }[] = [];
    for (const { pool, log } of logs.filter(({ diskId }) => !known.has(diskId))) {
      if (!(await findLaterEpoch(pool.env.files, log, 0))) continue;
      const cause =
        `${log} may hold staged writes of a disk that the catalog does not know. Put the current catalog back, or ` +
        `run: ${catalog.rebuildCommand}\nIf that disk is gone for good, move the log away.`;
      unknown.push({ name: log, cause });
    }
    return unknown;
  }

  /** Returns a pool or a datastore that this cluster has used. One that hangs does not keep a new cluster from starting. */
  private async findEarlierUse(): Promise<string | undefined> {
    const { cluster } = this.config;
    let used: string | undefined;
    const look = async (path: string, finding: Promise<unknown[]>): Promise<void> => {
      if ((await finding).length > 0) used ??= path;
    };
    const looks = [
      ...this.storage.backupPlaces.pools.map(({ env, path }) =>
        look(path, listIfThere(env.files, heartbeatDirectory(path, cluster))),
      ),
      ...this.heldPools.map((pool) => look(pool.path, this.logsIn(pool))),
      ...this.datastorePaths.map((path) => look(path, findMarkedImages(this.env.files, path, cluster))),
    ];
    if (!(await finishesWithin(this.env.clock, SEARCH_LIMIT_MS, Promise.allSettled(looks))))
      this.env.logger.warn({}, 'a pool or a datastore does not answer; the others say whether this cluster is new');
    if (looks.length > 0) await Promise.any(looks).catch(() => Promise.all(looks));
    return used;
  }

  /**
   * The datastores to search. Another cluster of this name may use them too, so they count only if some pool is local, and
   * the shared pools thus do not know of every disk.
   */
  private get datastorePaths(): readonly string[] {
    return Object.values(this.config.pools).some(({ isLocal }) => isLocal) ? this.storage.datastorePaths : [];
  }

  private get heldPools(): SharedPool[] {
    return this.storage.poolsWithLogs.filter(({ name }) => this.config.pools[name]!.isLocal);
  }

  private expect(backups: readonly Backup[]): void {
    const { backupPlaces, catalog } = this.storage;
    for (const backup of backups) catalog.expectVersion(backupPlaces.diskOf(backup), backup.version, backup.path);
  }

  private async untilAnswered(looking: Promise<unknown>): Promise<void> {
    const { ioTimeoutMs } = this.config;
    if (!(await finishesWithin(this.env.clock, ioTimeoutMs, looking))) throw timedOut('the datastore', ioTimeoutMs);
  }

  /**
   * Waits for the first pool as long as a replicated log would, and a moment more for the others. A pool that fails or
   * hangs is left to the opening of the disk, which refuses the disk or goes on without that pool.
   */
  private async untilPoolsAnswer(looks: readonly Promise<void>[]): Promise<void> {
    const { clock } = this.env;
    const { timeoutMs } = this.config.mirror;
    await finishesWithin(clock, timeoutMs, Promise.any(looks).catch(ignore));
    await finishesWithin(clock, timeoutMs / 8, Promise.allSettled(looks));
  }

  private async findLogs(pool: SharedPool, { record }: CatalogEntry): Promise<{ pool: SharedPool; log: string }[]> {
    const directory = join(pool.path, 'logs', this.config.cluster);
    const logIds = mayHaveStagedWrites(record) ? record.pools.map(({ logId = record.logId }) => logId) : [];
    // A log is removed before its disk starts another, so one that is still there is the newest.
    for (const log of logIds.map((logId) => join(directory, logId)))
      if ((await listIfThere(pool.env.files, log)).length > 0) return [{ pool, log }];
    return (await this.logsIn(pool)).flatMap(({ log, diskId }) => (diskId === record.id ? { pool, log } : []));
  }

  private logsIn({ env, name, path }: SharedPool): ReturnType<LogOwners['findAll']> {
    const owners = this.logOwners.get(name) ?? new LogOwners(env.files, join(path, 'logs', this.config.cluster));
    this.logOwners.set(name, owners);
    return owners.findAll();
  }
}
