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
export const prepareForOwning = (host: Host, entry: ClusterEntry): Promise<Preparation | undefined> =>
  host.engine.preload(entry);
export const findForOwning = (
  host: Host,
  entry: ClusterEntry,
): Promise<{ image: { close(): Promise<void> }; copies?: { unusable: readonly { pool: string; cause: string }[] } }> =>
  host.engine
    .checkCanOwn(entry)
    .then((unusable) => ({ image: { close: () => Promise.resolve() }, copies: { unusable } }));
