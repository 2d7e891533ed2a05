import { pageMapOf } from '../catalog/page-map.js';
import type { Part, PageMap } from '../catalog/page-map.js';
import type { MirrorCopy } from '../catalog/snapshots.js';
import { ForebayError, ignore, unlessMissing } from '../util/errors.js';
import type { Image } from '../datastore/file-device.js';
import { Semaphore } from '../util/parallel.js';
import { whileLocked } from '../snapshot/difference-files.js';
import { SpannedImage } from '../datastore/spanned-image.js';
import { checkRoomToPreallocate, isPreallocated, preallocate } from '../storage/allocation.js';
import { isMarked } from '../storage/image-marks.js';
import { clusterMarkBeside } from '../standalone/pairing.js';
import { causeOf } from '../util/outcome.js';
import type { SnapshotManager } from '../snapshot/manager.js';
import { isDifferencePath } from '../snapshot/difference-paths.js';

/** A copy's image while its source's owner writes to it: one piece of work at a time, under the files' locks. */
export class CopyImage {
  private readonly turns = new Semaphore();
  private opened: Image | undefined;
  private isClosed = false;

  /** @param copy is left out for a file that a move has left */
  constructor(
    private readonly keeper: SnapshotManager,
    private readonly pageMap: PageMap,
    private readonly copy?: Pick<MirrorCopy, 'id' | 'disk' | 'sizeBytes' | 'move'>,
  ) {}

  private get path(): string {
    return this.pageMap.parts.map(({ image }) => image).join(' or ');
  }

  /** Set unless the files are the disk's own, or are to be. */
  private get mirror(): CopyImage['copy'] {
    return this.copy?.move ? undefined : this.copy;
  }

  use<T>(work: (image: Image) => Promise<T>): Promise<T> {
    return this.turns.take(async () => {
      if (this.isClosed) throw new ForebayError(`${this.path} was closed`);
      const image = (this.opened ??= await SpannedImage.open(this.pageMap, (part) => this.open(part)));
      return this.locked(image, () => work(image));
    });
  }

  /** Gives a copy that is complete the owner, mode and preallocation of its source. It is harmless to repeat. */
  async matchSource(): Promise<void> {
    const { disk, entry, host, name } = this.keeper;
    const from = pageMapOf(entry.record);
    const to = this.copy?.move ?? this.pageMap;
    if (!disk.parts.image.tryLockRound) return;
    for (const { image } of to.parts) {
      if (from.parts.some((it) => it.image === image)) continue;
      if ((await host.platform.copyAccess?.(entry.record.image, image)) === false)
        host.env.logger.warn({ disk: name, image }, "this user may not give the copy the owner of the disk's image");
    }
    if (!(await isPreallocated(host, from, disk.sizeBytes))) return;
    const { sizeBytes } = this.copy!;
    await checkRoomToPreallocate(host, to, sizeBytes).then(
      () => preallocate(host, to, { offset: 0, length: sizeBytes }),
      // There was room when the copy began. A move must still end, since it may be the way off a failing datastore.
      (error: unknown) => host.env.logger.warn({ disk: name, cause: causeOf(error) }, 'the copy stays sparse'),
    );
  }

  /** For a single file. Under the lock, so that an owner that is held up here keeps the name from being used again. */
  async remove(): Promise<void> {
    const { env, platform } = this.keeper.host;
    if (!(await this.isOwn(this.path))) return;
    await unlessMissing(this.use(() => platform.removeImage(this.path))).finally(() => this.letGo());
    await env.files.remove(clusterMarkBeside(this.path));
  }

  close(): Promise<void> {
    this.isClosed = true;
    return this.letGo();
  }

  private letGo(): Promise<void> {
    return this.turns.take(async () => {
      const { opened } = this;
      this.opened = undefined;
      await opened?.close().catch(ignore);
    });
  }

  private async isOwn(path: string): Promise<boolean> {
    const { host, name } = this.keeper;
    const mark = this.mirror ? { disk: this.mirror.disk, source: name } : { disk: name };
    return (!this.copy && isDifferencePath(path)) || isMarked(host, path, mark);
  }

  private locked<T>(image: Image, work: () => Promise<T>): Promise<T> {
    return whileLocked(image, this.path, () => this.keeper.disk.log.lease.held(), work);
  }

  private async open({ datastore, image: path }: Part): Promise<Image> {
    const { entry, host } = this.keeper;
    const { mirror } = this;
    const { sizeBytes = 0 } = this.copy ?? {};
    if (!(await this.isOwn(path))) {
      const [whose, fix] = mirror ? ['mirror', 'delete the mirror'] : ['disk', 'cancel the move'];
      throw new ForebayError(`${path} is not marked as this ${whose}'s. Mount its datastore, or ${fix}`);
    }
    const open = (): Promise<Image> =>
      host.platform.openImage(path, { datastore, diskId: (mirror ?? entry.record).id, isForMove: !mirror });
    const image = await open();
    if (image.sizeBytes >= sizeBytes) return image;
    await this.locked(image, () => host.platform.growImage(path, sizeBytes)).finally(() => image.close());
    return open();
  }
}
