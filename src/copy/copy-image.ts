import { pageMapOf, type PageMap, type Part } from '../catalog/page-map.js';
import type { MirrorCopy } from '../catalog/snapshots.js';
import type { Image } from '../datastore/file-device.js';
import { SpannedImage } from '../datastore/spanned-image.js';
import { whileLocked } from '../datastore/while-locked.js';
import type { DiskContext } from '../snapshot/background-work.js';
import { isDifferencePath } from '../snapshot/difference-paths.js';
import { checkRoomToPreallocate, isPreallocated, preallocate } from '../storage/allocation.js';
import { clusterMarkBeside, isMarked } from '../storage/image-marks.js';
import { ForebayError, ignore, unlessMissing } from '../util/errors.js';
import { causeOf } from '../util/outcome.js';
import { Semaphore } from '../util/parallel.js';

/**
 * A copy's image, as the owner of its source writes to it: one piece of work at a time, under the locks of its files. A
 * path can come to hold another disk's image, so a file is opened or removed only if the mark beside it names this
 * copy.
 */
export class CopyImage {
  private readonly turns = new Semaphore();
  private opened: Image | undefined;
  private isClosed = false;

  /** @param copy is left out for a file that a move has left behind, which is only to be removed */
  constructor(
    private readonly needs: DiskContext,
    private readonly pageMap: PageMap,
    private readonly copy?: Pick<MirrorCopy, 'id' | 'disk' | 'sizeBytes' | 'move'>,
  ) {}

  private get path(): string {
    return this.pageMap.parts.map(({ image }) => image).join(' or ');
  }

  /** The copy, if it is a mirror or a clone. The files of a move are marked as the disk's own. */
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

  /** Gives a complete copy the owner, mode and preallocation of the source's image file. It is harmless to repeat. */
  async matchSource(): Promise<void> {
    const { needs } = this;
    const { disk, entry, env, images } = needs;
    const from = pageMapOf(entry.record);
    const to = this.copy?.move ?? this.pageMap;
    if (!disk.parts.image.tryLockRound) return;
    for (const { image } of to.parts) {
      if (from.parts.some((it) => it.image === image)) continue;
      if ((await images.copyAccess?.(entry.record.image, image)) === false)
        env.logger.warn(
          { image },
          "the agent's user is not permitted to give the copy the same owner as the disk's image",
        );
    }
    if (!(await isPreallocated(needs, from, disk.sizeBytes))) return;
    const { sizeBytes } = this.copy!;
    await checkRoomToPreallocate(needs, to, sizeBytes).then(
      () => preallocate(needs, to, { offset: 0, length: sizeBytes }),
      // There was room when the copy began. This is no error, because a move may be the way off a failing datastore.
      (error: unknown) =>
        env.logger.warn({ cause: causeOf(error) }, 'there is no room to preallocate the copy, so it stays sparse'),
    );
  }

  /** Removes a single file, under its lock so that the name is not used again while this owner is paused here. */
  async remove(): Promise<void> {
    const { env, images } = this.needs;
    if (!(await this.isOwn(this.path))) return;
    await unlessMissing(this.use(() => images.removeImage(this.path))).finally(() => this.closeFiles());
    await env.files.remove(clusterMarkBeside(this.path));
  }

  close(): Promise<void> {
    this.isClosed = true;
    return this.closeFiles();
  }

  private closeFiles(): Promise<void> {
    return this.turns.take(async () => {
      const { opened } = this;
      this.opened = undefined;
      await opened?.close().catch(ignore);
    });
  }

  private async isOwn(path: string): Promise<boolean> {
    const { name } = this.needs.entry;
    const mark = this.mirror ? { disk: this.mirror.disk, source: name } : { disk: name };
    return (!this.copy && isDifferencePath(path)) || isMarked(this.needs, path, mark);
  }

  private locked<T>(image: Image, work: () => Promise<T>): Promise<T> {
    return whileLocked(image, this.path, this.needs.disk.log.lease, work);
  }

  private async open({ datastore, image: path }: Part): Promise<Image> {
    const { entry, images } = this.needs;
    const { mirror } = this;
    const { sizeBytes = 0 } = this.copy ?? {};
    if (!(await this.isOwn(path))) {
      const [whose, fix] = mirror ? ['mirror', 'delete the mirror'] : ['disk', 'cancel the move'];
      throw new ForebayError(`${path} is not marked as this ${whose}'s. Mount its datastore, or ${fix}`);
    }
    const open = (): Promise<Image> =>
      images.openImage(path, { datastore, diskId: (mirror ?? entry.record).id, isForMove: !mirror });
    const image = await open();
    if (image.sizeBytes >= sizeBytes) return image;
    // The source has grown since the copy was made.
    await this.locked(image, () => images.growImage(path, sizeBytes)).finally(() => image.close());
    return open();
  }
}
