/** Chooses and creates the files that a move copies a disk's pages to. */
import { dirname, join } from 'node:path';
import type { PageMap, Part } from '../catalog/page-map.js';
import type { History } from '../catalog/snapshots.js';
import { sum } from '../rate/share.js';
import type { DiskContext } from '../snapshot/background-work.js';
import { checkPathIsFree, discardImages, takeImages } from '../storage/image-files.js';
import { isMarked } from '../storage/image-marks.js';
import { resolvePart } from '../storage/new-disk.js';
import { ignore } from '../util/errors.js';
import { causeOf, retryBriefly, UnfinishedError } from '../util/outcome.js';
import { refusal } from '../util/refusal.js';
import { formatSize } from '../util/units.js';

/** Checks that a datastore can take its part of the disk, and returns the path of that part's file. */
export async function chooseTargetPath(needs: DiskContext, from: PageMap, to: PageMap, part: Part): Promise<string> {
  const { entry, env, history } = needs;
  const { datastore, image } = await resolvePart(needs, part);
  await checkRoom(needs, from, to, part);
  // Avoid the usual name if an earlier owner may yet remove a file of that name, or has made one and not listed it.
  const isTaken =
    history.current.doubted?.includes(datastore) === true || (await isMarked(needs, image, { disk: entry.name }));
  if (isTaken) return join(dirname(image), `${entry.name}.${env.randomId().slice(0, 12)}.raw`);
  await checkPathIsFree(needs, image);
  return image;
}

/**
 * Creates the files and stores the history that `list` returns. If `list` is not reached or refuses, the files are
 * removed again. Unlike a new disk, a move stores no claim in the catalog, because it must work when that file system
 * is full.
 */
export async function createTargets(
  needs: DiskContext,
  images: string[],
  list: (now: History) => History,
): Promise<void> {
  const { disk, entry, env, history, work } = needs;
  const wanted = { mark: { disk: entry.name }, images, createdBytes: disk.sizeBytes };
  const made: string[] = [];
  let mayBeListed = false;
  try {
    await takeImages(needs, wanted, made);
    await history.change((now) => {
      const listed = list(now);
      mayBeListed = true;
      return listed;
    });
  } catch (error) {
    if (mayBeListed) throw new UnfinishedError(causeOf(error));
    // A replaced owner removes only what it made: its successor may have begun the same move, with the same mark.
    const discard = (): Promise<void> => discardImages(needs, { ...wanted, images: work.isOver ? made : images }, made);
    await retryBriefly(env.clock, discard).catch(() => {
      throw new UnfinishedError(`${causeOf(error)} The disk is where it was, but ${images.join(' or ')} may be left.`);
    });
    throw error;
  }
}

/** This assumes that the data lies evenly over the pages, and counts none for a block device or an export. */
async function checkRoom(needs: DiskContext, from: PageMap, to: PageMap, part: Part): Promise<void> {
  const { entry, env, history, images } = needs;
  const at = to.parts.indexOf(part);
  const sizes = await Promise.all(
    from.parts.map((it) => images.measureImage(it.image, dirname(it.image)).catch(ignore)),
  );
  const share = [...to.table].filter((it) => Number(it) === at).length / to.table.length;
  // The difference files go beside the first part.
  const savedBytes = at === 0 ? sum(history.current.snapshots, (it) => it.usedBytes) : 0;
  const neededBytes = share * sum(sizes, (bytes) => bytes ?? 0) + savedBytes;
  const freeBytes = (await env.files.freeBytes(dirname(part.image)).catch(ignore)) ?? Infinity;
  if (neededBytes <= freeBytes) return;
  throw refusal(
    `disk ${entry.name} needs ${formatSize(neededBytes)} in datastore ${part.datastore}, which has ${formatSize(freeBytes)} free`,
    'Make room there, or name more datastores',
  );
}
