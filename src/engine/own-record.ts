/** TEMPORARY */
import type { ClusterEntry } from '../catalog/catalog.js';
import type { LeasedDisk } from './leased-disk.js';
import type { Decide } from './settings-store.js';

export { ReplacedError } from './control.js';
export const changeAsOwner = (_: unknown, owned: LeasedDisk, decide: Decide): Promise<ClusterEntry> =>
  owned.store.change(decide);
