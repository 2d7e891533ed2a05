import type { ImageDriver } from '../datastore/image-driver.js';
import type { Environment } from '../io/environment.js';
import type { StorageSettings } from './settings.js';
import type { Storage } from './storage.js';

/** What it takes to make and delete the files of a cluster's disks. A function that uses less picks from this. */
export interface StorageContext {
  readonly env: Environment;
  readonly config: Pick<StorageSettings, 'cluster' | 'hostId' | 'ioTimeoutMs'>;
  readonly storage: Storage;
  readonly images: ImageDriver;
}
