/** What is settled before a move makes a file in a datastore. */
import { dirname } from 'node:path';
import type { Part, Routing } from '../../catalog/routing.js';
import { errorMessage, ignore } from '../../io/errors.js';
import { formatSize } from '../../io/units.js';
import { sum } from '../../rate/share.js';
import { isMarked } from '../image-marks.js';
import { newPart } from '../disks/new-disk.js';
import { checkDatastore } from '../placement/mounted.js';
import { refusal } from '../refusal.js';
import type { Keeper } from '../snapshots/keeper.js';

/** Gives the file's path. */
export async function prepareTarget(keeper: Keeper, from: Routing, to: Routing, part: Part): Promise<string> {
  const { history, host, name } = keeper;
  const { datastore, image } = part;
  // A move onto a bare mount point would end by removing the only image that other hosts can reach.
  await checkDatastore(host, datastore).catch((error: unknown) => {
    throw refusal(errorMessage(error).replace(/\.$/, ''), `Mount datastore ${datastore} there`);
  });
  await checkRoom(keeper, from, to, part);
  // An earlier owner may yet remove a file of the usual name, or have made one that it never listed.
  const isTaken =
    history.current.doubted?.includes(datastore) === true || (await isMarked(host, image, { disk: name }));
  return isTaken ? newPart(host, `${name}.${host.env.randomId().slice(0, 12)}`, datastore).image : image;
}

/** It takes the data to lie evenly over the pages, and knows nothing of a device's or an export's. */
async function checkRoom({ history, host, name }: Keeper, from: Routing, to: Routing, part: Part): Promise<void> {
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
