import { CatalogConflictError } from '../catalog/catalog.js';
import type { DiskRecord, SharedState } from '../catalog/record.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import { changeOwnRecord, claimDisk, findLog } from '../disk/claim.js';
import type { DiskPlace } from '../disk/claim.js';
import type { HeadStart } from '../disk/head-start.js';
import { checkImageSize, openDisk } from '../disk/open.js';
import type { DiskPolicy, StagedDisk } from '../disk/staged-disk.js';
import { finishesWithin } from '../io/clock.js';
import { ForebayError, ignore } from '../io/errors.js';
import type { Image } from '../io/file-device.js';
import { nominalCapacity } from '../log/layout.js';
import type { Priority } from '../rate/priority.js';
import { NO_RATE } from '../rate/share.js';
import type { Host } from './host.js';
import { ImageGuard } from './image-guard.js';
import type { ClusterEntry } from './storage.js';

/** Requests wait while a tenure ends, and must not wait for a datastore that hangs. */
const CLOSE_LIMIT_MS = 200;

/** Opens a disk's image, having made sure that this host has all that it takes to own the disk. */
export async function openForOwning({ storage }: Host, entry: ClusterEntry): Promise<Image> {
  const pool = storage.pool(entry.record.shared.pools[0]!);
  const place = storage.place(entry.name);
  const isStaged = mayHaveStagedWrites(entry.record);
  if (isStaged && pool.isLocal) {
    throw new ForebayError(
      `disk ${entry.name} has writes staged from before pool "${pool.name}" was local in a cluster. Nothing was ` +
        'changed. Take "local" out of the configuration, run forebay recover --config on a host that has those ' +
        'writes, and then put it back.',
    );
  }
  if (isStaged) await findLog(pool.env, place, entry, pool.path);
  await storage.checkPool(pool);
  const image = await storage.openImage(entry);
  try {
    if (isStaged) checkImageSize(place, entry.record, image);
    return image;
  } catch (error) {
    await image.close();
    throw error;
  }
}

/** What a disk's settings come to in this cluster. */
export function policyOf(
  { config, storage }: Host,
  { order, mode, isSwitching, priority, pools }: SharedState,
): DiskPolicy {
  const isLocal = storage.pools.get(pools[0]!)?.isLocal;
  return {
    order: order ?? config.destage.order,
    mode: isLocal ? 'write-through' : mode,
    isSwitching: isSwitching && !isLocal,
    priority,
  };
}

/** One stretch of this host's ownership of a disk: one epoch. */
export class Tenure {
  /** The disk's settings as they are now. */
  shared: SharedState;
  private closing: Promise<void> | undefined;

  private constructor(
    private readonly host: Host,
    readonly entry: ClusterEntry,
    readonly place: DiskPlace,
    readonly poolPath: string,
    readonly disk: StagedDisk,
    private readonly closeImage: () => Promise<unknown>,
    private readonly next: { owner: DiskRecord['owner'] },
  ) {
    this.shared = entry.record.shared;
  }

  get datastore(): string {
    return this.entry.record.shared.datastore;
  }

  get priority(): Priority {
    return this.shared.priority;
  }

  get pools(): readonly string[] {
    return this.entry.record.shared.pools;
  }

  /**
   * Claims a disk, fences its earlier owners and recovers its log.
   * @param judged the entry from which the caller concluded that this host may have the disk
   */
  static async begin(host: Host, judged: ClusterEntry, onFenced: () => void, headStart?: HeadStart): Promise<Tenure> {
    const { config, storage } = host;
    const place = storage.place(judged.name);
    let entry = judged;
    let image: Image | undefined;
    let tenure: Tenure | undefined;
    try {
      image = await openForOwning(host, judged);
      entry = (await claimDisk(place, judged, host.asOwner)) as ClusterEntry;
      const pool = storage.pool(entry.record.shared.pools[0]!);
      const guard = new ImageGuard(host, entry, image);
      const next: Tenure['next'] = { owner: null };
      const disk = await openDisk(pool.env, place, image, {
        ...config.destage,
        ...policyOf(host, entry.record.shared),
        ...host.commons.get(pool.name),
        ioTimeoutMs: config.ioTimeoutMs,
        cluster: config.cluster,
        owner: host.asOwner,
        imageName: entry.record.image,
        poolPath: pool.path,
        // Only sets the size of the segments. The plan sets the real capacity.
        capacityBytes: nominalCapacity(pool.capacity),
        lockImage: () => guard.lock(),
        succession: {
          claimed: entry,
          headStart,
          isLocal: pool.isLocal,
          untilImageIsFree: () => guard.untilFree(),
          onFenced,
          nextOwner: () => next.owner,
        },
      });
      // Nothing goes to the datastore before the plan says how much may.
      disk.allow(NO_RATE, { mostBytes: pool.capacity, keepBytes: 0 });
      void guard.settle();
      const opened = image;
      const closeImage = (): Promise<unknown> => finishesWithin(host.env.clock, CLOSE_LIMIT_MS, opened.close());
      tenure = new Tenure(host, entry, place, pool.path, disk, closeImage, next);
      const { shared } = (await storage.readDisk(entry.name)).record;
      // The last owner may have become the writer, and taken newer writes, while this host waited its lease out.
      if (shared.writer.term !== judged.record.shared.writer.term)
        throw new CatalogConflictError(`the guest of disk ${entry.name} moved while that was being opened`);
      tenure.follow(shared);
      return tenure;
    } catch (error) {
      await (tenure ? tenure.end(null) : image?.close())?.catch(ignore);
      // Another host may be able to do what this one cannot.
      if (entry.record.owner?.host === host.id) await changeOwnRecord(place, entry, { owner: null }).catch(ignore);
      throw error;
    }
  }

  follow(shared: SharedState): void {
    this.shared = shared;
    this.disk.follow(policyOf(this.host, shared));
  }

  /** Closes the epoch without draining, and leaves the disk to a host or to nobody. */
  end(nextHost: string | null): Promise<void> {
    this.next.owner = nextHost === null ? null : { host: nextHost, pid: 0 };
    return (this.closing ??= this.disk.close().finally(() => this.closeImage()));
  }
}
