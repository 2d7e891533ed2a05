/** Takes and gives up the files of a disk's image. A file is only ever deleted while the mark beside it names that disk. */
import { dirname } from 'node:path';
import type { ClusterEntry } from '../catalog/catalog.js';
import { pageMapOf } from '../catalog/page-map.js';
import { imageExists } from '../datastore/drivers.js';
import { isUri } from '../nbd/uri.js';
import { errorCode, ForebayError, ignore, unlessMissing, UsageError } from '../util/errors.js';
import { finish } from '../util/outcome.js';
import { refusal } from '../util/refusal.js';
import { shellWords } from '../util/shell.js';
import { MiB } from '../util/units.js';
import type { StorageContext } from './context.js';
import {
  clusterMarkBeside,
  isMarked,
  markImage,
  markImageOnce,
  readMark,
  refuseIfMarked,
  type Mark,
  type MarkAccess,
} from './image-marks.js';
import { refuseIfAnothersImage } from './own-image.js';

/** Where a file system reports no holes, a larger file is not read to see whether it is blank, and is kept. */
const MOST_READ_BYTES = 32 * MiB;

type ImageFiles = MarkAccess & Pick<StorageContext, 'images'>;

export interface WantedImages {
  readonly mark: Mark;
  /** Paths as the catalog will have them. */
  readonly images: readonly string[];
  /** The size to create the files with. Without one, they already exist and are only marked. */
  readonly createdBytes?: number;
}

/** Refuses a path that has a file or a mark. */
export async function checkPathIsFree(context: ImageFiles, image: string): Promise<void> {
  if ((await context.images.measureImage(image, dirname(image)).catch(ignore)) !== undefined) throw imageExists(image);
  await refuseIfMarked(context, image);
}

/**
 * Marks the files, and creates them if they are to be new.
 * @param made receives each file that is created, for `discardImages`
 */
export async function takeImages(context: ImageFiles, wanted: WantedImages, made: string[]): Promise<void> {
  for (const image of wanted.images) {
    await markImageOnce(context, image, wanted.mark).catch((error: unknown) => {
      if (errorCode(error) !== 'ENOENT') throw error;
      throw new UsageError(`${dirname(image)} does not exist. Create or mount it first.`);
    });
    if (wanted.createdBytes === undefined) continue;
    await context.images.createImage(image, wanted.createdBytes);
    made.push(image);
  }
}

/**
 * Undoes `takeImages`, for files that the catalog does not list.
 * @param made is left out when clearing up after a command that was killed. A file is then deleted only if it is blank,
 *   because an operator may have put data there since.
 */
export async function discardImages(
  context: ImageFiles,
  wanted: WantedImages,
  made?: readonly string[],
): Promise<void> {
  const { createdBytes, images, mark } = wanted;
  for (const image of images) {
    if (!(await isMarked(context, image, mark))) continue;
    if (createdBytes !== undefined) {
      if (made ? made.includes(image) : await isBlank(context, image, createdBytes))
        await context.images.removeImage(image);
      // A cluster of the same name in another catalog writes the same mark, and may have been quicker to make the file.
      else if (made && (await context.images.measureImage(image, dirname(image))) !== undefined) continue;
    }
    await removeMark(context, image);
  }
}

/** Refuses to delete a disk's image unless each of its files is certainly that disk's alone. */
export async function checkMayDelete(context: StorageContext, { name, record }: ClusterEntry): Promise<void> {
  const fix = 'Remove the disk without --delete-image';
  // A record that cannot be read may list the same image.
  const entries = await context.storage.listDisks();
  await refuseIfAnothersImage({ name, record }, entries);
  for (const { image } of pageMapOf(record).parts) {
    const other = findOtherUser(entries, name, image);
    if (other) throw refusal(`${image} is also the image of disk ${other.name}`, fix);
    if (await isMarked(context, image, { disk: name })) continue;
    const whose = await readMark(context, image);
    if (whose !== undefined) throw refusal(`${image} is marked as the image of ${whose.trim() || 'no disk'}`, fix);
    if ((await unlessMissing(context.images.measureImage(image, dirname(image)))) !== undefined)
      throw refusal(`${image} has no mark that says it is the image of disk ${name}`, `${fix}, and delete the file`);
    throw notMounted(context, name, image, 'remove the disk without --delete-image, or first run');
  }
}

/** Refuses unless this host sees the disk's image file, or at least its mark. */
export async function checkDatastoreIsMounted(context: StorageContext, { name, record }: ClusterEntry): Promise<void> {
  const { image } = record;
  if (await isMarked(context, image, { disk: name })) return;
  if ((await unlessMissing(context.images.measureImage(image, dirname(image)))) === undefined)
    throw notMounted(context, name, image, 'first run');
}

function notMounted({ config }: StorageContext, disk: string, image: string, advice: string): Error {
  return refusal(
    `host ${config.hostId} has neither ${image} nor its mark, so its datastore may not be mounted`,
    `Mount it and try again. If the image is gone for good, ${advice}: ` +
      `${shellWords('echo', `disk ${disk} in cluster ${config.cluster}`)} > ${shellWords(clusterMarkBeside(image))}`,
  );
}

/** An agent of format 1 could list one image under two disks' names. */
function findOtherUser(entries: readonly ClusterEntry[], disk: string, image: string): ClusterEntry | undefined {
  return entries.find(({ name, record }) => name !== disk && pageMapOf(record).parts.some((it) => it.image === image));
}

/**
 * Removes the marks of a removed disk, and its files too if `isDeleting`. A mark passes to another disk that lists the
 * file.
 */
export async function releaseImages(
  context: StorageContext,
  { name, record }: ClusterEntry,
  isDeleting: boolean,
): Promise<void> {
  const failures: unknown[] = [];
  for (const { image } of pageMapOf(record).parts.filter((it) => !isUri(it.image))) {
    const left = isDeleting ? `${image} and ${clusterMarkBeside(image)}` : clusterMarkBeside(image);
    await finish(context.env.clock, `disk ${name} is removed, but ${left} must be deleted by hand`, async () => {
      const other = isDeleting ? undefined : findOtherUser((await context.storage.surveyDisks()).entries, name, image);
      if (other && (await isMarked(context, image, { disk: name })))
        await markImage(context, image, { disk: other.name });
      else await releaseImage(context, name, image, isDeleting);
    }).catch((error: unknown) => failures.push(error));
  }
  if (failures.length > 0) throw new ForebayError(failures.map((it) => (it as Error).message).join('\n'));
}

/** The mark goes last, so that no other disk can take an image that is about to be deleted. */
export async function releaseImage(
  context: ImageFiles,
  disk: string,
  image: string,
  isDeleting: boolean,
): Promise<void> {
  if (!(await isMarked(context, image, { disk }))) return;
  if (isDeleting) await context.images.removeImage(image);
  await removeMark(context, image);
}

/** The removal is synced, because a mark that came back after a power cut would keep the path from being used again. */
async function removeMark({ env }: ImageFiles, image: string): Promise<void> {
  await env.files.remove(clusterMarkBeside(image));
  await env.files.syncDirectory(dirname(image));
}

async function isBlank({ env, images }: ImageFiles, path: string, sizeBytes: number): Promise<boolean> {
  const image = await unlessMissing(images.openImage(path, { diskId: env.randomId() }));
  if (!image) return false;
  try {
    if (image.sizeBytes !== sizeBytes) return false;
    const [first] = await image.extents(0, sizeBytes, 1);
    if (first?.hole && first.length === sizeBytes) return true;
    return sizeBytes <= MOST_READ_BYTES && (await image.read(0, sizeBytes)).every((byte) => byte === 0);
  } finally {
    await image.close();
  }
}
