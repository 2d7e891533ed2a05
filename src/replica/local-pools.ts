/**
 * A disk on local pools has its log in one of two forms. With one copy, it is in the pool of whichever host owns the disk, and
 * writes through. With two, each replica belongs to one host. The form changes only while the record lists no epoch.
 */
import type { ClusterEntry } from '../catalog/catalog.js';
import { configuredName, hostPool, HOST_POOLS_FROM_LEVEL, isOnHosts } from '../catalog/host-pools.js';
import type { SharedState } from '../catalog/record.js';
import type { Storage } from '../storage/storage.js';

type Pools = Pick<Storage, 'pools' | 'machine' | 'identity'>;

/** Whether the log is in the first form. */
export function isInOwnersPool({ pools }: Pick<Storage, 'pools'>, names: readonly string[]): boolean {
  return names.length === 1 && pools.get(names[0]!)?.isLocal === true;
}

/** The pools of a log in the second form, if this host were to give it that form now. */
export function asHostPools(storage: Pools, names: readonly string[]): readonly string[] {
  const mayChange = isInOwnersPool(storage, names) && storage.identity.level >= HOST_POOLS_FROM_LEVEL;
  return mayChange ? [hostPool(names[0]!, storage.machine)] : names;
}

/** Gives the entry with its log in the form that its number of copies calls for. A claim of that entry stores the change. */
export function inWantedForm(storage: Pools, entry: ClusterEntry): ClusterEntry {
  const { record } = entry;
  const { shared } = record;
  const change = (fields: Partial<SharedState>): ClusterEntry => ({
    ...entry,
    record: { ...record, pools: [], shared: { ...shared, ...fields } },
  });
  if (record.epochs.length > 0) return entry;
  if (shared.copies === 1 && isOnHosts(shared))
    return change({ pools: [configuredName(shared.pools[0]!)], wantedPools: undefined, failure: undefined });
  const pools = shared.copies > 1 ? asHostPools(storage, shared.pools) : shared.pools;
  return pools === shared.pools ? entry : change({ pools: [...pools] });
}
