/** Where a disk's difference files lie, and what they are called. */
import { dirname, join } from 'node:path';
import type { ClusterEntry } from '../catalog/catalog.js';
import type { Snapshot } from '../catalog/snapshots.js';
import type { Image } from '../datastore/file-device.js';
import type { Storage } from '../storage/storage.js';

/**
 * They lie beside the image if that is a file, because the open image shows that the directory's file system is
 * mounted. For a block device or an NBD export they go to the datastore's `path`, or else to the catalog.
 */
export function differenceDirectory(storage: Storage, { record }: ClusterEntry, image: Image): string {
  if (image.tryLockRound) return dirname(record.image);
  return storage.datastore(record.shared.datastore).path ?? storage.catalog.path;
}

export function differencePath(directory: string, disk: string, { name, id }: Pick<Snapshot, 'name' | 'id'>): string {
  return join(directory, `${disk}@${name}.${id.slice(0, 12)}.diff`);
}

/** Such a name contains a random id, so it is never used for another file. */
export function isDifferencePath(path: string): boolean {
  return /@[^/]+\.[0-9a-f]{12}\.diff$/.test(path);
}
