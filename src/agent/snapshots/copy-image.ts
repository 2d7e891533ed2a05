import { dirname } from 'node:path';
import type { MirrorCopy } from '../../catalog/snapshots.js';
import { ForebayError, ignore, unlessMissing } from '../../io/errors.js';
import type { Image } from '../../io/file-device.js';
import { Turns } from '../../io/parallel.js';
import type { Lease } from '../../log/lease.js';
import { whileLocked } from '../../snapshot/difference-files.js';
import type { Host } from '../host.js';
import { clusterMarkBeside } from '../pairing.js';

/** A path can come to hold another disk's image, as when the copy's was lost. This mark beside it tells them apart. */
export async function markCopy(host: Host, image: string, source: string, disk: string): Promise<void> {
  const { files } = host.env;
  await files.writeText(clusterMarkBeside(image), markOf(host, source, disk));
  await files.syncDirectory(dirname(image));
}

function markOf({ config }: Host, source: string, disk: string): string {
  return `disk ${disk}, a copy of ${source}, in cluster ${config.cluster}\n`;
}

/** A mirror copy's image while its source's owner writes to it: one piece of work at a time, under the file's lock. */
export class CopyImage {
  private readonly turns = new Turns();
  private opened: Image | undefined;
  private isClosed = false;

  constructor(
    private readonly host: Host,
    private readonly lease: Lease,
    private readonly source: string,
    private readonly mirror: Pick<MirrorCopy, 'id' | 'disk' | 'datastore' | 'image' | 'sizeBytes'>,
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
    if (!(await this.isOwn())) return;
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

  private async isOwn(): Promise<boolean> {
    const { host, mirror, source } = this;
    const mark = await unlessMissing(host.env.files.readText(clusterMarkBeside(mirror.image)));
    return mark === markOf(host, source, mirror.disk);
  }

  private locked<T>(image: Image, work: () => Promise<T>): Promise<T> {
    return whileLocked(image, this.mirror.image, () => this.lease.held(), work);
  }

  private async open(): Promise<Image> {
    const { platform, storage } = this.host;
    const { id, datastore, image: path, sizeBytes } = this.mirror;
    if (this.isClosed) throw new ForebayError(`${path} was closed`);
    if (this.opened) return this.opened;
    if (!(await this.isOwn()))
      throw new ForebayError(`${path} is not marked as this mirror's. Mount its datastore, or delete the mirror`);
    const open = (): Promise<Image> =>
      platform.openImage(path, { threads: storage.datastore(datastore).threads, diskId: id });
    const image = await open();
    if (image.sizeBytes >= sizeBytes) return (this.opened = image);
    await this.locked(image, () => platform.growImage(path, sizeBytes)).finally(() => image.close());
    return (this.opened = await open());
  }
}
