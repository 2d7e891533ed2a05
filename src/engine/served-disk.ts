import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import { dirname } from 'node:path';
import type { CachePolicy } from '../cache/policy.js';
import { PoolCache } from '../cache/pool-cache.js';
import type { Mode } from '../catalog/record.js';
import type { DestageSettings } from '../destage/destager.js';
import { checkIdentity } from '../staging/image-check.js';
import { openDisk } from '../staging/open.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import type { BlockDevice } from '../io/block-device.js';
import { stat } from '../io/bounded-fs.js';
import type { Environment } from '../io/environment.js';
import { UsageError } from '../util/errors.js';
import { FileDevice } from '../datastore/file-device.js';
import { formatSize, GiB } from '../util/units.js';
import { cacheDirectory, readPoolId } from '../log/pool.js';
import { createImage, openImage, refuseUnlessRaw } from '../datastore/drivers.js';
import { checkMounted, checkSameFileSystem, noteMount } from '../datastore/known-mounts.js';
import { DiskLock } from '../standalone/disk-lock.js';
import { catalogBeside } from '../standalone/standalone-disk.js';
import type { StandaloneDisk } from '../standalone/standalone-disk.js';
import { Pairing } from '../standalone/pairing.js';

export interface OpenSettings extends DestageSettings {
  readonly capacityBytes: number;
  readonly cachePolicy: CachePolicy;
  readonly cacheSize?: number;
  readonly mode: Mode;
  /** Creates a missing file; an image that exists must have this size. */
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

/** A disk with all that this process holds for it: its lock, its image and its log. */
export class ServedDisk {
  private closing: Promise<void> | undefined;

  private constructor(
    private readonly pairing: Pairing,
    readonly place: StandaloneDisk,
    readonly settings: OpenSettings,
    readonly poolPath: string,
    readonly disk: StagedDisk,
    private readonly image: BlockDevice,
    private readonly lock: DiskLock,
    private readonly cache: PoolCache,
  ) {}

  static async open(env: Environment, place: StandaloneDisk, settings: OpenSettings): Promise<ServedDisk> {
    const { source } = place;
    const pairing = new Pairing(env, place);
    let image: BlockDevice | undefined;
    let lock: DiskLock | undefined;
    let cache: PoolCache | undefined;
    try {
      // A new image is looked at before the lock is taken, so that refusing it leaves no catalog behind.
      if (!(await place.catalog.read(place.key))) {
        await pairing.check(undefined);
        await checkMounts(env, place, true);
        image = await openOrCreate(env, place, settings);
        if (!settings.knownRaw) await refuseUnlessRaw(source, image);
      }
      lock = await DiskLock.take(env, place);
      const staged = await place.readStaged();
      await pairing.check(staged);
      // With writes staged, the image's and the pool's own identities show whether they are there.
      if (!staged) await checkMounts(env, place, false);
      image ??= await openOrCreate(env, place, settings);
      const drained = staged ? undefined : await place.catalog.read(place.key);
      if (drained) checkIdentity(place, drained.record, image);
      const poolPath = place.poolPath(staged);
      await noteMount(env, poolPath);
      if (source.kind === 'file') await noteMount(env, dirname(source.name));
      const owner = { host: hostname(), pid: process.pid };
      // Named after the catalog, whose lock this process holds.
      const user = createHash('sha256').update(`${owner.host}:${place.catalog.path}`).digest('hex').slice(0, 32);
      cache = new PoolCache(
        env,
        { path: poolPath, capacity: settings.capacityBytes },
        cacheDirectory(poolPath, 'default', user),
        {
          policy: settings.cachePolicy,
          sizeBytes: settings.cacheSize ?? Infinity,
        },
      );
      const disk = await openDisk(env, place, image, {
        ...settings,
        cache,
        cluster: 'default',
        owner,
        imageName: source.name,
        poolPath,
      });
      if (image instanceof FileDevice) image.allowReopening(await lock.prepareToRetake((cause) => disk.abandon(cause)));
      await pairing.updateNotes();
      await cache.makeRoom(0);
      return new ServedDisk(pairing, place, settings, poolPath, disk, image, lock, cache);
    } catch (error) {
      await cache?.close();
      await image?.close();
      await lock?.release();
      throw error;
    }
  }

  /** The space that the read cache takes. */
  get cacheBytes(): number {
    return this.cache.heldBytes;
  }

  async sharesDeviceWithPool(): Promise<boolean> {
    const { kind, name } = this.place.source;
    return kind === 'file' && (await stat(name)).dev === (await stat(this.poolPath)).dev;
  }

  close(): Promise<void> {
    return (this.closing ??= this.release());
  }

  private async release(): Promise<void> {
    try {
      await this.disk.close();
      await this.pairing.updateNotes();
    } finally {
      await this.cache.close();
      await this.image.close();
      await this.lock.release();
    }
  }
}

/** @param isNew the catalog has no record of the disk */
async function checkMounts(env: Environment, place: StandaloneDisk, isNew: boolean): Promise<void> {
  const { source } = place;
  const poolPath = place.poolPath(undefined);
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
