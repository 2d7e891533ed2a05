/**
 * An image whose space was reserved in advance stays preallocated when it grows, moves or is copied. Others stay sparse.
 */
import { dirname } from 'node:path';
import { stretchesOf, type PageMap } from '../catalog/page-map.js';
import { sum } from '../rate/share.js';
import { RangeSet, type Range } from '../util/range-set.js';
import { refusal } from '../util/refusal.js';
import { formatSize } from '../util/units.js';
import type { StorageContext } from './context.js';

/** A guest's trims make holes in a preallocated file too, so a little may be missing. */
const LEAST_ALLOCATED_SHARE = 0.9;

/** Whether the image's files are preallocated. A device or an export never counts as that. */
export async function isPreallocated(
  { images }: Pick<StorageContext, 'images'>,
  pageMap: PageMap,
  sizeBytes: number,
): Promise<boolean> {
  for (const { image, bytes } of byFile(pageMap, { offset: 0, length: sizeBytes })) {
    if (!image.startsWith('/')) return false;
    if (((await images.measureImage(image, dirname(image))) ?? 0) < LEAST_ALLOCATED_SHARE * bytes) return false;
  }
  return true;
}

/** Reserves the space for a range of the disk in the files that hold its pages. No data changes. */
export async function preallocate(
  { images }: Pick<StorageContext, 'images'>,
  pageMap: PageMap,
  range: Range,
): Promise<void> {
  for (const { image, ranges } of byFile(pageMap, range)) await images.allocateImage?.(image, ranges);
}

/**
 * Checks for room first, because an attempt that is bound to fail would briefly fill the datastore for its other disks
 * too.
 */
export async function checkRoomToPreallocate(
  { env, images }: Pick<StorageContext, 'env' | 'images'>,
  pageMap: PageMap,
  sizeBytes: number,
): Promise<void> {
  for (const { image, bytes: wantedBytes } of byFile(pageMap, { offset: 0, length: sizeBytes })) {
    const bytes = wantedBytes - ((await images.measureImage(image, dirname(image))) ?? 0);
    const freeBytes = await env.files.freeBytes(dirname(image));
    if (bytes <= freeBytes) continue;
    throw refusal(
      `the image is preallocated, so ${image} needs ${formatSize(bytes)}, and its datastore has ${formatSize(freeBytes)} free`,
      'Make room there',
    );
  }
}

function byFile(pageMap: PageMap, { offset, length }: Range): { image: string; ranges: Range[]; bytes: number }[] {
  const stretches = [...stretchesOf(pageMap, offset, length)];
  return pageMap.parts.flatMap(({ image }, part) => {
    const own = stretches.filter((it) => it.part === part);
    return own.length > 0 ? { image, ranges: new RangeSet(own).find(), bytes: sum(own, (it) => it.length) } : [];
  });
}
