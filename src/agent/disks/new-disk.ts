/** What every way of making a disk has in common. */
import { join } from 'node:path';
import type { CatalogEntry } from '../../catalog/catalog.js';
import type { SharedState } from '../../catalog/record.js';
import { MOST_PARTS } from '../../catalog/routing.js';
import type { Part } from '../../catalog/routing.js';
import type { History } from '../../catalog/snapshots.js';
import type { Environment } from '../../io/environment.js';
import { ForebayError, UsageError } from '../../io/errors.js';
import type { Host } from '../host.js';
import { markImage } from '../image-marks.js';
import type { Mark } from '../image-marks.js';
import { clusterMarkBeside } from '../lone/pairing.js';
import type { Keeper } from '../snapshots/keeper.js';

/** Each open disk keeps half a dozen file descriptors, and `status` reads every record. */
const MOST_DISKS = 4096;

/** @param last what the catalog has under the name, from a disk that was removed */
export function newShared(
  env: Environment,
  last: CatalogEntry | undefined,
  datastore: string,
  pools: readonly string[],
): SharedState {
  return {
    datastore,
    pools: [...pools],
    copies: pools.length,
    order: null,
    priority: 'normal',
    mode: 'write-back',
    allow: [],
    createdMs: env.clock.wallMs(),
    // The term goes on rising, since agents remember that of the name's last disk.
    writer: { host: null, term: (last?.record.shared?.writer.term ?? 0) + 1 },
    placed: false,
    unfenced: [],
    removed: false,
  };
}

export async function checkRoomForDisk({ storage }: Host, name: string): Promise<void> {
  if (await storage.findDisk(name)) throw diskExists(name);
  if ((await storage.catalog.names()).length >= MOST_DISKS && (await storage.listDisks()).length >= MOST_DISKS)
    throw new ForebayError(`a cluster may have ${MOST_DISKS} disks. Remove one first.`);
}

/** For those that are to hold one disk. */
export function checkDatastores({ storage }: Host, datastores: readonly string[]): void {
  const twice = datastores.find((it, at) => datastores.indexOf(it) !== at);
  for (const datastore of datastores) storage.datastore(datastore);
  if (twice !== undefined) throw new UsageError(`datastore ${twice} is named twice. Nothing was changed.`);
  if (datastores.length > MOST_PARTS)
    throw new UsageError(`a disk may span ${MOST_PARTS} datastores. Nothing was changed. Name fewer.`);
}

export function newPart({ storage }: Host, disk: string, datastore: string): Part {
  const { path } = storage.datastore(datastore);
  if (path !== undefined) return { datastore, image: join(path, `${disk}.raw`) };
  throw new UsageError(`datastore ${datastore} has no path to create an image in. Nothing was changed. Name another.`);
}

/** Makes the files of a copy, and removes them again unless `list` has put it in the history. */
export async function makeCopyImages(
  { history, host }: Keeper,
  paths: readonly string[],
  mark: Mark,
  sizeBytes: number,
  list: (history: History, images: readonly string[]) => History,
): Promise<void> {
  const { env, platform } = host;
  const images: string[] = [];
  let mayBeListed = false;
  try {
    for (const path of paths) {
      images.push(await platform.createImage(path, sizeBytes));
      await markImage(host, images.at(-1)!, mark);
    }
    await history.change((now) => {
      const listed = list(now, images);
      mayBeListed = true;
      return listed;
    });
  } catch (error) {
    for (const image of mayBeListed ? [] : images)
      await Promise.allSettled([env.files.remove(clusterMarkBeside(image)), platform.removeImage(image)]);
    throw error;
  }
}

export function diskExists(name: string): ForebayError {
  return new ForebayError(`disk ${name} exists. Nothing was changed. Choose another name.`);
}
