import type { Snapshot } from '../catalog/snapshots.js';
import type { Sharing } from '../datastore/file-device.js';
import type { ImageDriver } from '../datastore/image-driver.js';
import { whileLocked } from '../datastore/while-locked.js';
import type { Lease } from '../log/lease.js';
import { ForebayError, ignore, unlessMissing } from '../util/errors.js';
import { damaged, DifferenceFile, differenceFileBytes } from './difference-file.js';

/** The difference files that an owner has open. A snapshot gets its file when the first block is saved for it. */
export class DifferenceFiles {
  /** By the snapshot's id. It is `null` for a file that is known not to exist. */
  private readonly files = new Map<string, DifferenceFile | null>();
  private readonly reads = new Set<Promise<unknown>>();
  private isClosed = false;

  constructor(
    private readonly images: Pick<ImageDriver, 'openImage' | 'createImage' | 'removeImage'>,
    private readonly sharing: Sharing,
    private readonly lease: Lease,
  ) {}

  /** Returns the file if it is open already, without asking the datastore. */
  peek({ id }: Snapshot): DifferenceFile | undefined {
    return this.files.get(id) ?? undefined;
  }

  /** Whether `find` would have to ask the datastore. */
  isUnknown({ id }: Snapshot): boolean {
    return !this.files.has(id);
  }

  /** The caller of `find`, `make` or `change` must hold the image's lock. */
  async find(snapshot: Snapshot): Promise<DifferenceFile | undefined> {
    if (this.isUnknown(snapshot)) await this.open(snapshot);
    return this.peek(snapshot);
  }

  async make(snapshot: Snapshot): Promise<DifferenceFile> {
    const found = await this.find(snapshot);
    if (found) return found;
    this.files.delete(snapshot.id);
    await this.images.createImage(snapshot.path, differenceFileBytes(snapshot.sizeBytes));
    const made = await this.find(snapshot);
    if (made) return made;
    throw damaged(snapshot.path, 'it is missing');
  }

  change<T>(file: DifferenceFile, work: () => Promise<T>): Promise<T> {
    return whileLocked(file.device, file.path, this.lease, work);
  }

  /** Keeps the files open until a read of them has ended. */
  async read<T>(work: () => Promise<T>): Promise<T> {
    if (this.isClosed) throw new ForebayError('the disk is closed');
    const reading = work();
    this.reads.add(reading);
    return reading.finally(() => this.reads.delete(reading));
  }

  /** Waits for the reads that are under way. The caller must see to it that no later read needs the file. */
  async remove(snapshot: Snapshot): Promise<void> {
    const file = this.peek(snapshot);
    this.files.set(snapshot.id, null);
    await Promise.allSettled(this.reads);
    await file?.device.close().catch(ignore);
    await this.images.removeImage(snapshot.path);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    const files = [...this.files.values()];
    this.files.clear();
    await Promise.allSettled(this.reads);
    await Promise.allSettled(files.map(async (file) => file?.device.close()));
  }

  private async open({ id, path, sizeBytes, usedBytes, isDeleting }: Snapshot): Promise<void> {
    const device = await unlessMissing(this.images.openImage(path, this.sharing));
    try {
      const file =
        device && (await whileLocked(device, path, this.lease, () => DifferenceFile.read(device, path, id, sizeBytes)));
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
