/** What the engine takes from the layers above it, in order to own a cluster's disks. */
import type { PoolCache } from '../cache/pool-cache.js';
import type { Owner } from '../catalog/record.js';
import type { DestageSettings } from '../destage/destager.js';
import type { ReplicationNeeds } from '../replica/needs.js';
import type { StorageContext } from '../storage/context.js';

interface EngineSettings {
  readonly destage: Pick<DestageSettings, 'order' | 'windowMs' | 'maxAgeMs'>;
  readonly cache: ConstructorParameters<typeof PoolCache>[3];
  readonly datastores: object;
  readonly fenceCommand?: unknown;
}

export interface EngineNeeds extends StorageContext, Pick<ReplicationNeeds, 'placement' | 'peerPools'> {
  readonly config: EngineSettings & ReplicationNeeds['config'];
  readonly membership: ReplicationNeeds['membership'] & {
    /** What the catalog stores for a disk that this host owns. */
    readonly asOwner: Owner;
    /** Makes sure, as far as the operator has provided for it, that a replaced owner writes nothing more. */
    runFenceCommand(owner: Owner): Promise<void>;
  };
}
