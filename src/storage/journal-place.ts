import { dirname, join } from 'node:path';
import type { ClusterEntry } from '../catalog/catalog.js';
import type { FileDriver } from '../datastore/image-driver.js';
import type { JournalPlace } from '../destage/journal.js';

/**
 * A cluster's disk has its journal beside its image, because the open image shows that the directory's file system is
 * mounted. A block device or an NBD export has no such place.
 */
export function journalPlaceOf(driver: FileDriver, { name, record }: ClusterEntry, isFile: boolean): JournalPlace {
  const prefix = isFile ? join(dirname(record.image), `${name}.`) : undefined;
  return { driver, datastore: record.shared.datastore, prefix };
}
