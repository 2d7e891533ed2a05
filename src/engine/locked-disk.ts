/** The disk of `forebay serve`, `forebay recover` and the library. It belongs to no cluster, and is held by a file lock. */
import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import { dirname } from 'node:path';
import type { CachePolicy } from '../cache/policy.js';
import { PoolCache } from '../cache/pool-cache.js';
import type { Mode } from '../catalog/record.js';
import { createImage, openImage, refuseUnlessRaw } from '../datastore/drivers.js';
import { FileDevice } from '../datastore/file-device.js';
import { checkMounted, checkSameFileSystem, noteMount } from '../datastore/known-mounts.js';
import type { DestageSettings } from '../destage/destager.js';
import type { BlockDevice } from '../io/block-device.js';
import { stat } from '../io/bounded-fs.js';
import type { Environment } from '../io/environment.js';
import { cacheDirectory, readPoolId } from '../log/pool.js';
import { checkIdentity } from '../staging/image-check.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { DiskLock } from '../standalone/disk-lock.js';
import { standaloneJournalPlace } from '../standalone/journal-place.js';
import { Pairing } from '../standalone/pairing.js';
import { catalogBeside, type StandaloneDisk } from '../standalone/standalone-disk.js';
import { finishesWithin } from '../util/clock.js';
import { ignore, UsageError } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import { formatSize, GiB } from '../util/units.js';
import type { OwnedDisk, StandaloneControl } from './control.js';
import { DiskScope, OpenDisk } from './open-disk.js';
import { WriteBrake, type Connection } from './write-brake.js';

export interface OpenSettings extends DestageSettings {
  readonly capacityBytes: number;
  readonly cachePolicy: CachePolicy;
  readonly cacheSize?: number;
  readonly mode: Mode;
  /** A missing image file is created with this size. An image that exists must have it. */
  readonly sizeBytes?: number;
  /** The image is raw, whatever its first bytes look like. */
  readonly knownRaw?: boolean;
}

export const MAX_AGE_IN_WINDOWS = 4;

export const DEFAULT_SETTINGS = {
  capacityBytes: 4 * GiB,
  windowMs: 15 * 60_000,
  maxAgeMs: MAX_AGE_IN_WINDOWS * 15 * 60_000,
  order: 'fifo',
  cachePolicy: 'blend',
  mode: 'write-back',
  ioTimeoutMs: 30_000,
} as const satisfies OpenSettings;

/** Each pass of a stop drains what was written during the one before. After this many, writers wait for the next start. */
const MOST_PASSES_WITH_WRITERS = 6;

export interface OwnedStandaloneDisk extends OwnedDisk<StandaloneControl> {
  /** Gives `device` as one client's connection should use it, so that a stop can slow and hold its writes. */
  attach(connection: Connection): BlockDevice;
}

/** What this process holds for a standalone disk besides its log. */
interface Held {
  readonly pairing: Pairing;
  readonly lock: DiskLock;
  readonly image: BlockDevice;
  readonly cache: PoolCache;
}

/**
 * Locks a standalone disk, recovers its log and begins a new epoch. The system frees the lock when its holder dies, so
 * this never has to wait for a lease to end.
 * @param onBug called when a bug has halted the disk. The caller drops its clients and awaits `close`.
 */
export async function openStandalone(
  parent: Environment,
  location: StandaloneDisk,
  settings: OpenSettings,
  onBug: (error: unknown) => void = ignore,
): Promise<OwnedStandaloneDisk> {
  const scope = new DiskScope(parent, location, onBug);
  const { env } = scope;
  const { catalog, key, source } = location;
  const pairing = new Pairing(parent, location);
  let image: BlockDevice | undefined;
  let lock: DiskLock | undefined;
  let cache: PoolCache | undefined;
  let control: LockedDisk | undefined;
  try {
    // Taking the lock creates the catalog. So a new image is checked first, and refusing it leaves nothing behind.
    if (!(await catalog.read(key))) {
      await pairing.check(undefined);
      await checkMounts(env, location, true);
      image = await openOrCreate(env, location, settings);
      if (!settings.knownRaw) await refuseUnlessRaw(source, image);
    }
    lock = await DiskLock.take(env, location);
    const withStaged = await location.readStaged();
    await pairing.check(withStaged);
    // If writes are staged, the record has the identities of the image and the pool, which show whether they are mounted.
    if (!withStaged) await checkMounts(env, location, false);
    image ??= await openOrCreate(env, location, settings);
    const drained = withStaged ? undefined : await catalog.read(key);
    if (drained) checkIdentity(location, drained.record, image);
    const poolPath = location.poolPath(withStaged);
    await noteMount(env, poolPath);
    if (source.kind === 'file') await noteMount(env, dirname(source.name));
    cache = openCache(env, catalog.path, poolPath, settings);

    const held = { pairing, lock, image, cache };
    const owner = { host: hostname(), pid: process.pid };
    const journal = standaloneJournalPlace(env, source);
    const options = { ...settings, cache, journal, cluster: 'default', owner, imageName: source.name, poolPath };
    control = await scope.open(env.files, image, options, (staged) => {
      return new LockedDisk(scope, staged, poolPath, source, settings, held);
    });
    const disk = control;
    if (image instanceof FileDevice) image.allowReopening(await lock.prepareToRetake((cause) => disk.abandon(cause)));
    await pairing.updateNotes();
    await cache.makeRoom(0);
    scope.refuseIfHalted();
    return { device: disk.device, control, attach: (connection) => disk.brake.attach(connection) };
  } catch (error) {
    await (control ? control.close().catch(ignore) : releaseAll({ cache, image, lock }));
    throw error;
  }
}

/** A standalone disk that is open in this process. */
class LockedDisk extends OpenDisk implements StandaloneControl {
  readonly brake = new WriteBrake(this.staged);
  readonly hooks = [this.brake];

  constructor(
    scope: DiskScope,
    staged: StagedDisk,
    poolPath: string,
    private readonly source: StandaloneDisk['source'],
    private readonly settings: OpenSettings,
    private readonly held: Held,
  ) {
    super(scope, staged, poolPath);
  }

  get cacheBytes(): number {
    return this.held.cache.heldBytes;
  }

  async sharesDeviceWithPool(): Promise<boolean> {
    const { kind, name } = this.source;
    return kind === 'file' && (await stat(name)).dev === (await stat(this.poolPath)).dev;
  }

  async drainWhileServing(onProgress: ProgressListener): Promise<number> {
    let drainedBytes = 0;
    const drainOnce = async (): Promise<void> => {
      const before = drainedBytes;
      drainedBytes += await this.drain(({ doneBytes, totalBytes }) =>
        onProgress({ doneBytes: before + doneBytes, totalBytes: before + totalBytes }),
      );
    };
    this.brake.slow();
    for (let pass = 0; pass < MOST_PASSES_WITH_WRITERS && !this.staged.log.isDrained; pass++) await drainOnce();
    this.brake.hold();
    await finishesWithin(this.env.clock, this.settings.ioTimeoutMs, this.staged.writer.idle());
    await drainOnce();
    return drainedBytes;
  }

  dropHeldWrites(): void {
    this.brake.dropHeld();
  }

  /** For a disk that another process has had while this one's locks were lost. */
  abandon(cause: string): void {
    this.staged.abandon(cause);
  }

  protected async release(closingLog: Promise<void>): Promise<void> {
    try {
      await closingLog;
      await this.held.pairing.updateNotes();
    } finally {
      await releaseAll(this.held);
    }
  }
}

/** The lock goes last, because the next process may use the cache's directory and the image as soon as it has that. */
async function releaseAll({ cache, image, lock }: Partial<Held>): Promise<void> {
  await cache?.close();
  await image?.close();
  await lock?.release();
}

function openCache(env: Environment, catalogPath: string, poolPath: string, settings: OpenSettings): PoolCache {
  // The directory is named after the catalog. This process holds that catalog's lock, so no other one uses the name.
  const user = createHash('sha256').update(`${hostname()}:${catalogPath}`).digest('hex').slice(0, 32);
  const pool = { path: poolPath, capacity: settings.capacityBytes };
  const { cachePolicy: policy, cacheSize: sizeBytes = Infinity } = settings;
  return new PoolCache(env, pool, cacheDirectory(poolPath, 'default', user), { policy, sizeBytes });
}

/**
 * Refuses to put an image or a pool in the empty directory of a file system that is not mounted.
 * @param isNew the catalog has no record of the disk
 */
async function checkMounts(env: Environment, location: StandaloneDisk, isNew: boolean): Promise<void> {
  const { source } = location;
  const poolPath = location.poolPath(undefined);
  if (source.kind === 'file') await checkMounted(env, dirname(source.name), isNew && !source.exists);
  if (!poolPath.startsWith(`${catalogBeside(source.name)}/`))
    await checkMounted(env, poolPath, (await readPoolId(env.files, poolPath)) === undefined);
}

async function openOrCreate(
  env: Environment,
  { source }: StandaloneDisk,
  settings: OpenSettings,
): Promise<BlockDevice> {
  const { sizeBytes } = settings;
  if (!source.exists) {
    if (sizeBytes === undefined)
      throw new UsageError(`${source.name} does not exist. To create it, add a size: --size 20G`);
    await checkSameFileSystem(env, dirname(source.name));
    await createImage(env, source.name, sizeBytes);
  }
  const image = await openImage(env, source, settings.ioTimeoutMs);
  if (image.sizeBytes > 0 && (sizeBytes ?? image.sizeBytes) === image.sizeBytes) return image;
  if (!settings.knownRaw) await refuseUnlessRaw(source, image).finally(() => image.close());
  else await image.close();
  throw new UsageError(
    image.sizeBytes === 0
      ? `${source.name} is empty. Remove it and let --size create it, or name another image.`
      : `${source.name} exists and has ${formatSize(image.sizeBytes)} (${image.sizeBytes} bytes). Nothing was changed. ` +
          'Leave --size out to serve it as it is.',
  );
}
