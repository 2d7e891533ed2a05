import type { ImageSource } from '../datastore/drivers.js';
import { fileDriver } from '../datastore/image-driver.js';
import type { JournalPlace } from '../destage/journal.js';
import type { Environment } from '../io/environment.js';

/**
 * A standalone disk has its journal in the catalog, which lies beside an image file and moves with it. For a block device or
 * an NBD export the catalog is in the pool, where a journal would be lost together with the log.
 */
export function standaloneJournalPlace(env: Environment, { kind }: ImageSource): JournalPlace {
  return { driver: fileDriver(env), prefix: kind === 'file' ? 'batch.' : undefined };
}
