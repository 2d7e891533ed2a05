/** Grows the image of an open disk. The disk takes its new size from the image when it is next opened. */
import { dirname } from 'node:path';
import type { ClusterEntry } from '../catalog/catalog.js';
import { pageMapOf } from '../catalog/page-map.js';
import { isAttached, type History } from '../catalog/snapshots.js';
import { tooLarge } from '../datastore/drivers.js';
import type { Image } from '../datastore/file-device.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { checkRoomToPreallocate, isPreallocated, preallocate } from '../storage/allocation.js';
import type { StorageContext } from '../storage/context.js';
import { finishesWithin } from '../util/clock.js';
import { ForebayError, ignore } from '../util/errors.js';
import { causeOf, retryBriefly, UnfinishedError } from '../util/outcome.js';

/** If a mirror's datastore does not answer within this time, the resize goes ahead without its answer. */
const MIRROR_LIMIT_MS = 2000;

type ResizeNeeds = Pick<StorageContext, 'env' | 'images'>;

/** Refuses a size that the image, or a mirror that has to grow with it, cannot have. */
export async function checkImageCanGrow(
  { env, images }: ResizeNeeds,
  { name, record }: ClusterEntry,
  image: Pick<Image, 'sizeBytes' | 'tryLockRound'>,
  { mirrors }: History,
  sizeBytes: number,
): Promise<void> {
  const isFile = image.tryLockRound !== undefined;
  if (image.sizeBytes > sizeBytes || (!isFile && image.sizeBytes < sizeBytes)) {
    throw new ForebayError(
      `the image of disk ${name} has ${image.sizeBytes} bytes, not ${sizeBytes}. Nothing was changed. ` +
        'Grow a device or export first, and give its size.',
    );
  }
  if (image.sizeBytes < sizeBytes) {
    for (const { image: path } of pageMapOf(record).parts)
      if ((await images.holdsFile?.(dirname(path), sizeBytes)) === false) throw tooLarge(path, sizeBytes);
  }
  // An attached mirror grows when it is next opened, and destaging would wait for ever for one that cannot.
  const attached = mirrors.filter((it) => isAttached(it) && !it.until);
  for (const { image: path } of attached.flatMap((it) => it.move?.parts ?? [it])) {
    const trying = Promise.resolve(images.holdsFile?.(dirname(path), sizeBytes)).catch(ignore);
    if ((await finishesWithin(env.clock, MIRROR_LIMIT_MS, trying)) && (await trying) === false)
      throw tooLarge(path, sizeBytes);
  }
}

/**
 * Grows all of the image's files, or none: if one fails, the others are cut back. That is safe because the image's lock is
 * held throughout, so no later owner can have written to the part that is cut off.
 */
export async function growImage(
  needs: ResizeNeeds,
  { name, record }: ClusterEntry,
  { destager, log }: Pick<StagedDisk, 'destager' | 'log'>,
  fromBytes: number,
  toBytes: number,
): Promise<void> {
  const { env, images } = needs;
  const pageMap = pageMapOf(record);
  const isAllocating = await isPreallocated(needs, pageMap, fromBytes);
  if (isAllocating) await checkRoomToPreallocate(needs, pageMap, toBytes);
  await destager.underLock(async () => {
    const begun: string[] = [];
    try {
      for (const { image } of pageMap.parts) {
        begun.push(image);
        await images.growImage(image, toBytes);
      }
      if (isAllocating) await preallocate(needs, pageMap, { offset: fromBytes, length: toBytes - fromBytes });
    } catch (error) {
      const shrink = (image: string): Promise<void> =>
        retryBriefly(env.clock, () => log.lease.held().then(() => images.shrinkImage?.(image, fromBytes)));
      const outcomes = await Promise.allSettled(begun.map(shrink));
      if (outcomes.every(({ status }) => status === 'fulfilled')) throw error;
      throw new UnfinishedError(
        `${causeOf(error)} The image of disk ${name} may have grown, and its data is safe. ` +
          'Run the command again once its datastores work.',
      );
    }
  });
}
