import type { MirrorCopy } from '../../catalog/snapshots.js';
import { ForebayError, ignore, unlessMissing } from '../../io/errors.js';
import type { Image } from '../../io/file-device.js';
import { Turns } from '../../io/parallel.js';
import type { Lease } from '../../log/lease.js';
import { whileLocked } from '../../snapshot/difference-files.js';
import type { Host } from '../host.js';
import { clusterMarkBeside } from '../pairing.js';

/** A mirror copy's image while its source's owner writes to it: one piece of work at a time, under the file's lock. */
export class CopyImage {
  private readonly turns = new Turns();
  private opened: Image | undefined;
  private isClosed = false;

  constructor(
    private readonly host: Host,
    private readonly lease: Lease,
    private readonly mirror: Pick<MirrorCopy, 'id' | 'datastore' | 'image' | 'sizeBytes'>,
  ) {}

  use<T>(work: (image: Image) => Promise<T>): Promise<T> {
    return this.turns.take(async () => {
      const image = await this.open();
      return this.locked(image, () => work(image));
    });
  }

  /** Under the lock, so that an owner that is held up here keeps the name from being used again. */
  async remove(): Promise<void> {
    const { env, platform } = this.host;
    const path = this.mirror.image;
    await unlessMissing(this.use(() => platform.removeImage(path)));
    await env.files.remove(clusterMarkBeside(path));
  }

  close(): Promise<void> {
    this.isClosed = true;
    return this.turns.take(async () => {
      const { opened } = this;
      this.opened = undefined;
      await opened?.close().catch(ignore);
    });
  }

  private locked<T>(image: Image, work: () => Promise<T>): Promise<T> {
    return whileLocked(image, this.mirror.image, () => this.lease.held(), work);
  }

  private async open(): Promise<Image> {
    const { platform, storage } = this.host;
    const { id, datastore, image: path, sizeBytes } = this.mirror;
    if (this.isClosed) throw new ForebayError(`${path} was closed`);
    if (this.opened) return this.opened;
    const open = (): Promise<Image> =>
      platform.openImage(path, { threads: storage.datastore(datastore).threads, diskId: id });
    const image = await open();
    if (image.sizeBytes >= sizeBytes) return (this.opened = image);
    await this.locked(image, () => platform.growImage(path, sizeBytes)).finally(() => image.close());
    return (this.opened = await open());
  }
}
