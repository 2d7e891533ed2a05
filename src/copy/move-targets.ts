/** What is settled before a move makes a file in a datastore. */
import { dirname, join } from 'node:path';
import type { Part, PageMap } from '../catalog/page-map.js';
import { ignore } from '../util/errors.js';
import { formatSize } from '../util/units.js';
import { sum } from '../rate/share.js';
import { isMarked } from '../storage/image-marks.js';
import { checkPathIsFree } from '../storage/image-files.js';
import { resolvePart } from '../storage/new-disk.js';
import { refusal } from '../util/refusal.js';
import type { SnapshotManager } from '../snapshot/manager.js';

/** Gives the file's path. */
export async function prepareTarget(keeper: SnapshotManager, from: PageMap, to: PageMap, part: Part): Promise<string> {
  const { history, host, name } = keeper;
  const { datastore, image } = await resolvePart(host, part);
  await checkRoom(keeper, from, to, part);
  // An earlier owner may yet remove a file of the usual name, or have made one that it never listed.
  const isTaken =
    history.current.doubted?.includes(datastore) === true || (await isMarked(host, image, { disk: name }));
  if (isTaken) return join(dirname(image), `${name}.${host.env.randomId().slice(0, 12)}.raw`);
  await checkPathIsFree(host, image);
  return image;
}

/** It takes the data to lie evenly over the pages, and knows nothing of a device's or an export's. */
async function checkRoom(
  { history, host, name }: SnapshotManager,
  from: PageMap,
  to: PageMap,
  part: Part,
): Promise<void> {
  const { env, platform } = host;
  const at = to.parts.indexOf(part);
  const sizes = await Promise.all(
    from.parts.map((it) => platform.measureImage(it.image, dirname(it.image)).catch(ignore)),
  );
  const share = [...to.table].filter((it) => Number(it) === at).length / to.table.length;
  const savedBytes = at === 0 ? sum(history.current.snapshots, (it) => it.usedBytes) : 0;
  const neededBytes = share * sum(sizes, (bytes) => bytes ?? 0) + savedBytes;
  const freeBytes = (await env.files.freeBytes(dirname(part.image)).catch(ignore)) ?? Infinity;
  if (neededBytes <= freeBytes) return;
  throw refusal(
    `disk ${name} needs ${formatSize(neededBytes)} in datastore ${part.datastore}, which has ${formatSize(freeBytes)} free`,
    'Make room there, or name more datastores',
  );
}

/**
 * Under the image's lock, just before the switch. A disk takes its size from its smallest file, so a resize that was cut
 * short can have left one too large unnoticed. That file must not become the one that sets the size.
 */
export async function cutToSize({ disk, entry, host }: SnapshotManager, to: PageMap): Promise<void> {
  for (const { image } of entry.record.shared.span?.parts ?? [])
    if (to.parts.some((it) => it.image === image)) await host.platform.shrinkImage?.(image, disk.sizeBytes);
}
