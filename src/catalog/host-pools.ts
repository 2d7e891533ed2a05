/**
 * A local pool has the same name on every host. A log with replicas in local pools therefore names each by its pool and its
 * host, as in `nvme@b`. Such a name is called a host pool. No name in a configuration can contain an `@`.
 */
import { mayHaveStagedWrites, type DiskRecord, type SharedState, type StaleReplica } from './record.js';

/** Older agents would take such a replica for one that is not mounted. */
export const HOST_POOLS_FROM_LEVEL = 2;

export interface HostPoolName {
  readonly pool: string;
  readonly host: string;
}

export function hostPool(pool: string, host: string): string {
  return `${pool}@${host}`;
}

/** Gives nothing for the name of a pool in the configuration. */
export function parseHostPool(name: string): HostPoolName | undefined {
  const at = name.indexOf('@');
  return at < 0 ? undefined : { pool: name.slice(0, at), host: name.slice(at + 1) };
}

export function hostOf(name: string): string | undefined {
  return parseHostPool(name)?.host;
}

/** The name that the configuration has for a pool of either kind. */
export function configuredName(name: string): string {
  return parseHostPool(name)?.pool ?? name;
}

/** A log's replicas are either all in host pools or all in shared ones. */
export function isOnHosts({ pools }: { readonly pools: readonly string[] }): boolean {
  return pools.some((name) => name.includes('@'));
}

/** The hosts that have a whole replica of a log with staged writes. */
export function wholeHolders(record: DiskRecord & { shared: SharedState }): string[] {
  if (!mayHaveStagedWrites(record)) return [];
  return record.shared.pools.flatMap((name, at) => (record.pools[at]?.fromEpoch ? [] : (hostOf(name) ?? [])));
}

/** The hosts that a disk waits for. The list is empty if a host with a whole replica may be up. */
export function awaitedHolders(
  record: DiskRecord & { shared: SharedState },
  members: { isGone(host: string): boolean },
): string[] {
  const holders = wholeHolders(record);
  return holders.every((host) => members.isGone(host)) ? holders : [];
}

/** The stale replicas of a disk, once it has given up its whole log. Each gets its tombstone when its pool answers. */
export function staleWithLog(record: DiskRecord, { pools, stale = [] }: SharedState): StaleReplica[] {
  return [...stale, ...record.pools.map(({ id, logId = record.logId }, at) => ({ pool: pools[at]!, id, logId }))];
}
