import type { Snapshot } from '../catalog/snapshots.js';
import { ForebayError, ignore, unlessMissing } from '../util/errors.js';
import type { Image } from '../datastore/file-device.js';
import { damaged, DifferenceFile, differenceFileBytes } from './difference-file.js';

/** Files on a datastore, beside a disk's own image. */
export interface SideImages {
  /** Fails with `ENOENT` if there is none. */
  open(path: string): Promise<Image>;
  /** Makes a sparse one, which appears whole or not at all. */
  create(path: string, sizeBytes: number): Promise<unknown>;
  remove(path: string): Promise<void>;
}

/**
 * Does work on a file under its lock. A host that loses its locks can then write to that file no more than to the image.
 * @param checkOwner fails unless this host still owns the disk. It is called once the lock is taken.
 */
export async function whileLocked<T>(
  image: Image,
  path: string,
  checkOwner: () => Promise<void>,
  work: () => Promise<T>,
): Promise<T> {
  const lock = await image.tryLockRound?.();
  if (image.tryLockRound && !lock) throw new ForebayError(`an earlier owner still holds the lock on ${path}`);
  try {
    await checkOwner();
    return await work();
  } finally {
    await lock?.release();
  }
}

/** One owner's open difference files. Each is made when its generation first saves something. */
export class DifferenceFiles {
  /** Null for one that is known not to exist. */
  private readonly files = new Map<string, DifferenceFile | null>();
  private readonly reads = new Set<Promise<unknown>>();
  private isClosed = false;

  constructor(
    private readonly images: SideImages,
    private readonly checkOwner: () => Promise<void>,
  ) {}

  /** What is known without asking the datastore. */
  peek({ id }: Snapshot): DifferenceFile | undefined {
    return this.files.get(id) ?? undefined;
  }

  /** Whether `find` would have to ask the datastore. */
  isUnknown({ id }: Snapshot): boolean {
    return !this.files.has(id);
  }

  /** This and the next two need the image's lock. */
  async find(snapshot: Snapshot): Promise<DifferenceFile | undefined> {
    if (this.isUnknown(snapshot)) await this.open(snapshot);
    return this.peek(snapshot);
  }

  async make(snapshot: Snapshot): Promise<DifferenceFile> {
    const found = await this.find(snapshot);
    if (found) return found;
    this.files.delete(snapshot.id);
    await this.images.create(snapshot.path, differenceFileBytes(snapshot.sizeBytes));
    const made = await this.find(snapshot);
    if (made) return made;
    throw damaged(snapshot.path, 'it is missing');
  }

  change<T>(file: DifferenceFile, work: () => Promise<T>): Promise<T> {
    return whileLocked(file.device, file.path, this.checkOwner, work);
  }

  /** Keeps the files open until a read of them has ended. */
  async read<T>(work: () => Promise<T>): Promise<T> {
    if (this.isClosed) throw new ForebayError('the disk is closed');
    const reading = work();
    this.reads.add(reading);
    return reading.finally(() => this.reads.delete(reading));
  }

  /** No read that starts from now on may need it. */
  async remove(snapshot: Snapshot): Promise<void> {
    const file = this.peek(snapshot);
    this.files.set(snapshot.id, null);
    await Promise.allSettled(this.reads);
    await file?.device.close().catch(ignore);
    await this.images.remove(snapshot.path);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    const files = [...this.files.values()];
    this.files.clear();
    await Promise.allSettled(this.reads);
    await Promise.allSettled(files.map(async (file) => file?.device.close()));
  }

  private async open({ id, path, sizeBytes, usedBytes, isDeleting }: Snapshot): Promise<void> {
    const device = await unlessMissing(this.images.open(path));
    try {
      const file =
        device &&
        (await whileLocked(device, path, this.checkOwner, () => DifferenceFile.read(device, path, id, sizeBytes)));
      if ((file?.usedBytes ?? 0) < usedBytes) throw damaged(path, file ? 'it has lost entries' : 'it is missing');
      if (file?.hasHoles && !isDeleting) throw damaged(path, 'a deletion of its snapshot has freed some of its blocks');
      if (this.isClosed) throw new ForebayError('the disk is closed');
      this.files.set(id, file ?? null);
    } catch (error) {
      await device?.close().catch(ignore);
      throw error;
    }
  }
}
