/** Combines the hosts' loads and the catalog into the input for the pure functions that plan moves, in `placement`. */
import type { ClientLoad, HostLoad } from '../api/balance.js';
import type { ClusterEntry } from '../catalog/catalog.js';
import { pageMapOf } from '../catalog/page-map.js';
import { isPinned } from '../catalog/record.js';
import { findMove } from '../catalog/snapshots.js';
import { entryOf } from '../cluster/messages.js';
import { workOf, type Cluster } from '../placement/hosts.js';
import type { DatastoreState, Holding } from '../placement/relief.js';
import { sum } from '../rate/share.js';
import type { StorageContext } from '../storage/context.js';
import type { Unread } from '../storage/unread.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage } from '../util/errors.js';
import type { Placement } from './placement.js';
import { keyOf } from './streams.js';

/** How long the images' sizes are waited for, since a datastore may hang. */
const SIZES_LIMIT_MS = 5000;

/** The clients of one disk that connect through one host. */
export type Client = ClientLoad & { readonly host: string };

export function clientsByDisk(hosts: readonly HostLoad[]): Map<string, Client[]> {
  const all = new Map<string, Client[]>();
  for (const { id, clients } of hosts)
    for (const client of clients) all.set(client.disk, [...(all.get(client.disk) ?? []), { ...client, host: id }]);
  return all;
}

/**
 * Describes the cluster as workloads on hosts. A VM's disks move together, so they are one workload under the name of
 * the first. A disk that an operator has pinned to a host is not movable, and neither is one whose record could not be
 * read, since it may be pinned.
 */
export function clusterOf(
  hosts: readonly HostLoad[],
  entries: readonly ClusterEntry[] = [],
  unread: readonly Unread[] = [],
): Cluster {
  const pinned = new Set(entries.flatMap(({ name, record: { shared } }) => (isPinned(shared) ? name : [])));
  for (const { name } of unread) pinned.add(name);
  const clients = clientsByDisk(hosts);
  const workloads = hosts.flatMap(({ id: owner, owned }) => {
    const firsts = owned.filter((it) => !it.vm || owned.find(({ vm }) => vm === it.vm) === it);
    return firsts.map((first) => {
      const disks = first.vm ? owned.filter(({ vm }) => vm === first.vm) : [first];
      const users = disks.flatMap(({ disk }) => clients.get(disk) ?? []);
      const work = new Map<string, number>();
      for (const { host, requestsPerSecond, bytesPerSecond } of users)
        work.set(host, (work.get(host) ?? 0) + workOf(requestsPerSecond, bytesPerSecond));
      // A host that forwards to the disk and has not answered may be running the guest, so the disk stays.
      const isKnown = disks.every(({ peers }) => peers.every((peer) => hosts.some(({ id }) => id === peer)));
      const isMovable =
        isKnown && !disks.some(({ disk }) => pinned.has(disk)) && !users.some((it) => it.hasLocalClient);
      return { name: first.disk, owner, work, isMovable };
    });
  });
  return { hosts: hosts.flatMap(({ id, isOpen }) => (isOpen ? id : [])), workloads };
}

/** The datastores that this host can use and whose space it has measured, best first. */
export function rankDatastores(placement: Placement, hosts: readonly HostLoad[]): DatastoreState[] {
  return placement.ranked('datastore').flatMap(({ name, bytesPerSecond }) => {
    const { space } = placement.spaceMonitors.get(keyOf('datastore', name))!;
    const latencies = hosts.flatMap(({ latencyMs }) => entryOf(latencyMs, name) ?? []);
    const latencyMs = sum(latencies, Number) / Math.max(latencies.length, 1);
    return space ? { name, usedBytes: space.usedBytes, freeBytes: space.freeBytes, latencyMs, bytesPerSecond } : [];
  });
}

/** The datastores that `rankDatastores` leaves out because they fail or hang. */
export function findUnusableDatastores(placement: Placement): Unread[] {
  return placement
    .standings('datastore', placement.candidates('datastore'))
    .flatMap(({ name, problem }) => (problem === undefined ? [] : { kind: 'datastore', name, cause: problem }));
}

/**
 * Measures what each disk has in these datastores. The balancer moves only image files that lie directly in a
 * datastore's directory.
 */
export async function findHoldings(
  { env, images, storage }: Omit<StorageContext, 'config'>,
  entries: readonly ClusterEntry[],
  hosts: readonly HostLoad[],
  datastores: readonly string[],
): Promise<{ holdings: Holding[]; unread: Unread[] }> {
  const owned = new Map(hosts.flatMap((host) => host.owned).map((it) => [it.disk, it]));
  const holdings: Holding[] = [];
  /** By image file: why it has no size yet. */
  const unmeasured = new Map<string, Unread>();
  const measuring = entries.flatMap(({ name: disk, record }) =>
    pageMapOf(record).parts.map(async ({ datastore, image }) => {
      if (!datastores.includes(datastore)) return;
      const { history, span } = record.shared;
      const gap = { kind: 'datastore', name: datastore } as const;
      unmeasured.set(image, { ...gap, cause: `${image} does not answer.` });
      let fileBytes: number | undefined;
      try {
        fileBytes = await images.measureImage(image, storage.datastore(datastore).path!);
      } catch (error) {
        return void unmeasured.set(image, { ...gap, cause: errorMessage(error) });
      }
      unmeasured.delete(image);
      const savedBytes = span ? 0 : sum(history?.snapshots ?? [], (it) => it.usedBytes);
      const mirrors = history?.mirrors ?? [];
      holdings.push({
        disk,
        datastore,
        usedBytes: (fileBytes ?? 0) + savedBytes,
        writtenBytesPerSecond: entryOf(owned.get(disk)?.writtenBytesPerSecond ?? {}, datastore) ?? 0,
        isSpanned: span !== undefined,
        // An operator chose where a mirror and its source lie, so neither is moved.
        isMovable: fileBytes !== undefined && mirrors.length === 0 && !history?.snapshots.some((it) => it.splits),
      });
    }),
  );
  await finishesWithin(env.clock, SIZES_LIMIT_MS, Promise.all(measuring));
  return { holdings: holdings.toSorted((a, b) => a.disk.localeCompare(b.disk)), unread: [...unmeasured.values()] };
}

/** The datastores on both sides of each move that is under way, or that has not yet freed its old space. */
export function findMovingDatastores(entries: readonly ClusterEntry[]): string[] {
  return entries.flatMap(({ record }) => {
    const { history } = record.shared;
    const { move } = findMove(history) ?? {};
    const own = move || history?.hasVacatedPages ? pageMapOf(record).parts : [];
    return [...own, ...(move?.parts ?? []), ...(history?.stale ?? [])].map(({ datastore }) => datastore);
  });
}
