/** What every way of making a disk has in common. */
import { basename, dirname, join } from 'node:path';
import type { CatalogEntry } from '../catalog/catalog.js';
import { MOST_PARTS, type Part } from '../catalog/page-map.js';
import type { SharedState } from '../catalog/record.js';
import type { ImageSource } from '../datastore/drivers.js';
import type { Environment } from '../io/environment.js';
import { isUri } from '../nbd/uri.js';
import { ForebayError, UsageError } from '../util/errors.js';
import { causeOf } from '../util/outcome.js';
import { refusal } from '../util/refusal.js';
import type { StorageContext } from './context.js';
import { checkDatastore, type MountAccess } from './mounted.js';

/** Each open disk keeps half a dozen file descriptors, and `status` reads every record. */
const MOST_DISKS = 4096;

/**
 * The settings of a new disk.
 * @param last the record of a removed disk that had this name, if there was one
 */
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
    // The writer term goes on rising, because agents still remember the term of the last disk with this name.
    writer: { host: null, term: (last?.record.shared?.writer.term ?? 0) + 1 },
    placed: false,
    unfenced: [],
    removed: false,
  };
}

export async function checkRoomForDisk({ storage }: Pick<StorageContext, 'storage'>, name: string): Promise<void> {
  if (await storage.findDisk(name)) throw diskExists(name);
  if ((await storage.catalog.names()).length >= MOST_DISKS && (await storage.listDisks()).length >= MOST_DISKS)
    throw new ForebayError(`a cluster may have ${MOST_DISKS} disks. Remove one first.`);
}

/** Checks the list of datastores that one disk is to span. */
export function checkDatastores({ storage }: Pick<StorageContext, 'storage'>, datastores: readonly string[]): void {
  const twice = datastores.find((it, at) => datastores.indexOf(it) !== at);
  for (const datastore of datastores) storage.datastore(datastore);
  if (twice !== undefined) throw new UsageError(`datastore ${twice} is named twice. Nothing was changed.`);
  if (datastores.length > MOST_PARTS)
    throw new UsageError(`a disk may span ${MOST_PARTS} datastores. Nothing was changed. Name fewer.`);
}

export function newPart({ storage }: Pick<StorageContext, 'storage'>, disk: string, datastore: string): Part {
  const { path } = storage.datastore(datastore);
  if (path !== undefined) return { datastore, image: join(path, `${disk}.raw`) };
  throw new UsageError(`datastore ${datastore} has no path to create an image in. Nothing was changed. Name another.`);
}

/** Refuses a datastore that is not mounted, and spells the path as the catalog is to have it. */
export async function resolvePart(context: MountAccess, { datastore, image }: Part): Promise<Part> {
  // A file under an empty mount point is out of other hosts' reach, and is hidden once the datastore is mounted.
  await checkDatastore(context, datastore).catch((error: unknown) => {
    throw refusal(causeOf(error).replace(/\.$/, ''), `Mount datastore ${datastore} there`);
  });
  return { datastore, image: join((await locate(context, dirname(image))).name, basename(image)) };
}

export async function locate({ images }: Pick<StorageContext, 'images'>, image: string): Promise<ImageSource> {
  return (await images.findImage?.(image)) ?? { kind: isUri(image) ? 'remote' : 'file', name: image, exists: true };
}

export function diskExists(name: string): ForebayError {
  return new ForebayError(`disk ${name} exists. Nothing was changed. Choose another name.`);
}
