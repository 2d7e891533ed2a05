/** TEMPORARY: the old ways into the engine. */
import type { ClusterEntry } from '../catalog/catalog.js';
import type { Host } from '../host/host.js';
import { ignore } from '../util/errors.js';
import type { OpenOptions, Preparation } from './engine.js';
import type { LeasedDisk } from './leased-disk.js';

export { policyOf } from './settings.js';
export type { Preparation };
export type OwnedDisk = LeasedDisk;
export const OwnedDisk = {
  begin: (
    { engine }: Host,
    judged: ClusterEntry,
    onFenced: () => void,
    prepared?: Preparation,
    whileWaiting?: OpenOptions['whileWaiting'],
    onBug: OpenOptions['onBug'] = ignore,
    isOffline = false,
  ): Promise<LeasedDisk> =>
    engine.claim(judged, { onFenced, onBug, prepared, whileWaiting }, isOffline ? undefined : engine.vmGroups),
};
