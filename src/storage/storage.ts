/** A cluster's catalog, pools and datastores as one host reaches them. */
import { join } from 'node:path';
import { Backups } from '../catalog/backups.js';
import { Catalog, type ClusterEntry } from '../catalog/catalog.js';
import { CatalogIdentity } from '../catalog/identity.js';
import { pageMapOf } from '../catalog/page-map.js';
import { CatalogReserve } from '../catalog/reserve.js';
import type { Image } from '../datastore/file-device.js';
import type { ImageDriver } from '../datastore/image-driver.js';
import { checkLocalPool, checkMounted } from '../datastore/known-mounts.js';
import { Latency } from '../datastore/latency.js';
import { SpannedImage } from '../datastore/spanned-image.js';
import type { Environment } from '../io/environment.js';
import type { DiskLocation } from '../staging/location.js';
import { errorCode, errorMessage, ForebayError, UsageError } from '../util/errors.js';
import { parseName } from '../util/names.js';
import { Semaphore } from '../util/parallel.js';
import { shellWords } from '../util/shell.js';
import { BackupPlaces, type SharedPool } from './backup-places.js';
import { CatalogGuard } from './catalog-guard.js';
import { HeldPool } from './held-pool.js';
import { onlyIfOwn } from './own-image.js';
import { PoolRegistry } from './pool-registry.js';
import { machineOf, type DatastoreSettings, type PoolSettings, type StorageSettings } from './settings.js';

/** With more at once, the read for a disk that a client is waiting for would queue behind the reads for all the others. */
const RECORDS_READ_AT_ONCE = 8;

/** Every record in the catalog. One that cannot be read does not keep the others from being listed. */
interface DiskSurvey {
  readonly entries: ClusterEntry[];
  readonly removed: ClusterEntry[];
  readonly unreadable: { readonly name: string; readonly cause: string }[];
}

export interface Pool extends PoolSettings {
  readonly name: string;
  /** For a local pool, this is a folder of this host's own inside the configured path. */
  readonly path: string;
  readonly env: Environment;
}

export interface StorageDriver extends Pick<ImageDriver, 'openImage' | 'findImage'> {
  /** Left out where the catalog's file system cannot fill. */
  readonly catalogReserveBytes?: number;
}

export class Storage {
  readonly catalog: Catalog;
  readonly identity: CatalogIdentity;
  readonly backups: Backups;
  readonly backupPlaces: BackupPlaces;
  readonly poolRegistry: PoolRegistry;
  readonly guard: CatalogGuard;
  readonly pools = new Map<string, Pool>();
  /** For each local pool, the part of it that holds replicas. */
  readonly heldPools = new Map<string, HeldPool>();
  /** The host whose local pools this process reaches. */
  readonly machine: string;
  /** Its files draw on the catalog's reserve when the catalog's file system is full. */
  readonly catalogEnv: Environment;
  readonly reserve: CatalogReserve;
  /** The disks whose records the last survey could not read. */
  unreadableDisks: readonly string[] = [];
  /** For each datastore, an image that was last found there. While it is there, the datastore is mounted. */
  readonly lastFoundImages = new Map<string, string>();
  private readonly reads = new Semaphore(RECORDS_READ_AT_ONCE);
  private readonly latencies = new Map<string, Latency>();
  private readonly clearings = new Map<Pool, Promise<void>>();

  constructor(
    given: Environment,
    private readonly config: StorageSettings,
    private readonly images: StorageDriver,
  ) {
    const catalogPath = join(config.catalog, config.cluster);
    this.reserve = new CatalogReserve(given, catalogPath, images.catalogReserveBytes ?? 0);
    // Pools use these files too, since the fence files of a local pool lie in the catalog.
    const env = (this.catalogEnv = { ...given, files: this.reserve.files });
    this.identity = new CatalogIdentity(this.catalogEnv, catalogPath);
    this.machine = machineOf(config.hostId);
    const checkLocal = (path: string): Promise<void> => this.checkLocalPool(path);
    for (const [name, pool] of Object.entries(config.pools)) {
      if (pool.isLocal) this.heldPools.set(name, new HeldPool(env, config, pool, this.machine, checkLocal));
      const path = pool.isLocal ? join(pool.path, 'local', config.cluster, config.hostId) : pool.path;
      this.pools.set(name, { ...pool, name, path, env });
    }
    for (const name of Object.keys(config.datastores)) this.latencies.set(name, new Latency(env.clock));
    const sharedPools = [...this.pools.values()].filter(({ isLocal }) => !isLocal);
    this.backupPlaces = new BackupPlaces(env.files, config.cluster, sharedPools);
    this.backups = new Backups(env, (name, record) => this.backupPlaces.of(name, record));
    this.catalog = new Catalog(this.catalogEnv, catalogPath, {
      identity: this.identity,
      backups: this.backups,
      commandArguments: shellWords('--config', config.path),
    });
    this.poolRegistry = new PoolRegistry(this.catalogEnv, config, this);
    this.guard = new CatalogGuard(env, config, this);
  }

  get datastorePaths(): string[] {
    return [...new Set(Object.values(this.config.datastores).flatMap(({ path }) => path ?? []))];
  }

  /** The pools in which this host can see logs with staged writes: the shared ones, and its own part of the local ones. */
  get poolsWithLogs(): SharedPool[] {
    const held = [...this.heldPools].map(([name, { path }]) => ({ ...this.pool(name), path }));
    return [...this.backupPlaces.pools, ...held];
  }

  locationOf(name: string): DiskLocation {
    return { catalog: this.catalog, key: name, name, commandArguments: shellWords('--config', this.config.path, name) };
  }

  pool(name: string): Pool {
    return this.pools.get(name) ?? this.refuseUnknown('pool', name, this.pools);
  }

  datastore(name: string): DatastoreSettings & { readonly latency: Latency } {
    const latency = this.latencies.get(name) ?? this.refuseUnknown('datastore', name, this.latencies);
    return { ...this.config.datastores[name]!, latency };
  }

  /** Returns `undefined` only if the catalog is mounted and has no such disk. */
  async findDisk(name: string): Promise<ClusterEntry | undefined> {
    const entry = await this.reads.take(() => this.catalog.read(parseName(name)));
    return entry?.record.shared?.removed === false ? (entry as ClusterEntry) : undefined;
  }

  async readDisk(name: string): Promise<ClusterEntry> {
    const entry = await this.findDisk(name);
    if (entry) return entry;
    throw new ForebayError(
      `cluster ${this.config.cluster} has no disk named ${name}. List the disks with: forebay disk list`,
    );
  }

  /** Lists every disk. It fails unless every record can be read. */
  async listDisks(): Promise<ClusterEntry[]> {
    const { entries, unreadable } = await this.surveyDisks();
    const [first] = unreadable;
    if (first) throw new ForebayError(`cannot read the record of disk ${first.name}: ${first.cause}`);
    return entries;
  }

  /** For a caller that goes on with the disks that it can read, and accounts for the others. */
  async surveyDisks(isWanted: (name: string, at: number) => boolean = () => true): Promise<DiskSurvey> {
    const names = (await this.catalog.names()).filter(isWanted);
    const turns = new Semaphore(RECORDS_READ_AT_ONCE / 2);
    const outcomes = await Promise.allSettled(names.map((name) => turns.take(() => this.catalog.read(name))));
    const survey: DiskSurvey = { entries: [], removed: [], unreadable: [] };
    for (const [at, outcome] of outcomes.entries()) {
      if (outcome.status === 'rejected')
        survey.unreadable.push({ name: names[at]!, cause: errorMessage(outcome.reason) });
      else if (outcome.value?.record.shared)
        survey[outcome.value.record.shared.removed ? 'removed' : 'entries'].push(outcome.value as ClusterEntry);
    }
    this.unreadableDisks = survey.unreadable.map(({ name }) => name);
    return survey;
  }

  /** Opens a disk's image. It refuses a file or device that has replaced the disk's own. */
  async openImage({ name, record }: Pick<ClusterEntry, 'name' | 'record'>): Promise<Image> {
    const found = await SpannedImage.open(pageMapOf(record), async ({ datastore, image }) => {
      const { latency } = this.datastore(datastore);
      const opened = await this.images.openImage(image, { datastore, diskId: record.id }).catch((error: unknown) => {
        if (errorCode(error) !== 'ENOENT') throw error;
        throw new ForebayError(
          `host ${this.config.hostId} has no ${image}, the image of disk ${name}. The log is kept. Mount the image's datastore on that host.`,
        );
      });
      return latency.watch(opened);
    });
    return onlyIfOwn(this, { name, record }, found);
  }

  /** Fails unless the pool is mounted, and returns the id of a shared pool. */
  async checkPool(pool: Pool): Promise<string | undefined> {
    // A local pool has no id. Its heartbeat lies in the catalog, so the catalog has to be there.
    return pool.isLocal ? this.identity.checkPresent().then(() => undefined) : this.poolRegistry.check(pool);
  }

  /**
   * Call this before making a catalog or a pool. Nothing on the storage can show a missing mount, but this host may know
   * of one.
   */
  async checkMountedForNew(path: string): Promise<void> {
    if (this.images.findImage) await checkMounted(this.catalogEnv, path, true);
  }

  /** Removes the logs that an earlier run left in a local pool. They hold no acknowledged write that the image lacks. */
  clearOnce(pool: Pool): Promise<void> {
    const clear = async (): Promise<void> => {
      await this.checkLocalPool(pool.path);
      await pool.env.files.remove(join(pool.path, 'logs', this.config.cluster));
    };
    const clearing =
      this.clearings.get(pool) ??
      clear().catch((error: unknown) => {
        this.clearings.delete(pool);
        throw error;
      });
    this.clearings.set(pool, clearing);
    return clearing;
  }

  private async checkLocalPool(path: string): Promise<void> {
    if (this.images.findImage) await checkLocalPool(this.catalogEnv, path);
  }

  private refuseUnknown(kind: string, name: string, known: Map<string, unknown>): never {
    throw new UsageError(`${this.config.path} has no ${kind} named ${name}. It has: ${[...known.keys()].join(', ')}.`);
  }
}
