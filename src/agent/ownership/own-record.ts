/** An open disk follows the settings that its owner stores, and does not read the catalog for others. */
import type { DiskRecord, SharedState } from '../../catalog/record.js';
import type { Host } from '../host.js';
import type { ClusterEntry } from '../storage.js';

/** Changes nothing if this host has been replaced, since its successor would not hear of it. */
export function changeAsOwner(
  host: Host,
  known: ClusterEntry,
  decide: (shared: SharedState) => Partial<SharedState>,
): Promise<ClusterEntry> {
  return host.storage.changeShared(known, (shared, rest) => (successorOf(host, rest) ? {} : decide(shared)));
}

/** A host that has been replaced may have yet to notice. */
export function successorOf({ id }: Host, { owner }: Pick<DiskRecord, 'owner'>): string | undefined {
  return owner?.host === id ? undefined : owner?.host;
}
