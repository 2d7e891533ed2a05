/** Puts a cluster's status together from the catalog, from the hosts' reports and from the disks' owners. */
import type { Result } from '../../api/requests.js';
import {
  describeDatastore,
  type DatastoreReport,
  type DiskReport,
  type HostReplica,
  type HostReport,
  type Moving,
  type Status,
} from '../../api/status.js';
import type { ClusterEntry } from '../../catalog/catalog.js';
import { awaitedHolders, hostPool, isOnHosts, parseHostPool } from '../../catalog/host-pools.js';
import { datastoresOf, pageMapOf } from '../../catalog/page-map.js';
import { mayHaveStagedWrites, type SharedState } from '../../catalog/record.js';
import { findMove, NO_HISTORY } from '../../catalog/snapshots.js';
import type { Member, Members } from '../../cluster/members.js';
import { entryOf } from '../../cluster/messages.js';
import { policyOf } from '../../engine/settings.js';
import { currentIoEngine } from '../../io/io-engine.js';
import type { RateControl } from '../../scheduler/rate-control.js';
import { newestByDisk, takeInventory, type InventoryScope } from '../../storage/inventory.js';
import type { Unread } from '../../storage/unread.js';
import type { Progress } from '../../util/progress.js';
import { describeDegraded, readOpenDisk, type StatusSources } from './cluster-readings.js';
import { withOwnersFigures } from './from-readings.js';

/** This host's answer to `ownDisks`. It needs no catalog, so it works while that is away. */
export function describeOwnDisks(sources: StatusSources): DiskReport[] {
  return sources.disks.owned().map((disk) => {
    const { copies, latest, replicas, settings, snapshots, waitsFor } = disk.owned!.control;
    const open = readOpenDisk(sources, disk);
    const progress = copies.moveProgress() ?? replicas.report().backfill;
    const stored = {
      ...describeEntry(sources, latest),
      vm: settings.vm?.name ?? null,
      waitsFor,
      reachesBackTo: new Date(snapshots.reachMs).toISOString(),
      snapshotError: snapshots.failure ?? null,
      moving: describeMoving({ ...settings, history: snapshots.history }, progress),
      degraded: open.degraded,
    };
    return withOwnersFigures(stored, open);
  });
}

export async function describeCluster(sources: StatusSources, scope: InventoryScope): Promise<Status> {
  const { config, election, membership, peers, storage } = sources;
  const [{ entries, unread }, open, rates] = await Promise.all([
    takeInventory(sources, scope),
    peers.poll((ask) => ask({ command: 'ownDisks' })),
    peers.poll((ask) => ask({ command: 'ownRates' })),
  ]);
  const wanted = open.answers.filter(({ name }) => scope.disks?.includes(name) ?? true);
  const disks = describeDisks(sources, entries, wanted);
  const all = membership.members.all();
  const describe = ({ id, state, address, closed, localPools, zone = id }: Member): HostReport => ({
    id,
    state,
    address,
    disks: disks.filter((disk) => disk.owner === id).length,
    evacuated: closed && state === 'up',
    ...(localPools && {
      zone,
      copies: disks.filter((disk) =>
        disk.replicas?.some((it) => it.host === id && disk.pools.includes(hostPool(it.pool, id))),
      ).length,
    }),
  });
  return {
    cluster: config.cluster,
    host: membership.id,
    coordinator: election.coordinator,
    term: election.knownTerm,
    formatLevel: storage.identity.level,
    io: currentIoEngine(),
    hosts: all.filter((member) => member.state === 'up').map(describe),
    absentHosts: all.filter((member) => member.state !== 'up' && member.address !== '').map(describe),
    datastores: Object.keys(config.datastores).map((name) => describeRates(sources.rates, name, rates.answers)),
    disks,
    unread: [...unread, ...findUnreadHosts(sources, disks)],
    silentHosts: [...new Set([...open.silent, ...rates.silent].map(({ name }) => name))].sort(),
  };
}

/**
 * Joins the catalog's entries with the owners' reports. In one epoch the catalog has the newer settings, and the owner the
 * figures. A disk that is open is listed even if its record could not be read.
 */
function describeDisks(sources: StatusSources, entries: ClusterEntry[], open: DiskReport[]): DiskReport[] {
  const reports = newestByDisk(open, (report) => report.name, entries);
  for (const entry of entries) {
    const listed = describeEntry(sources, entry);
    const live = reports.get(entry.name);
    if (!live) reports.set(entry.name, { ...listed, ...describeWhyClosed(sources, entry) });
    else if (live.epoch === listed.epoch) {
      reports.set(entry.name, {
        ...live,
        ...listed,
        dirtyBytes: live.dirtyBytes,
        moving: listed.moving && (live.moving ?? listed.moving),
        degraded: listed.degraded && (live.degraded ?? listed.degraded),
      });
    }
  }
  return [...reports.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** That a disk waits for its hosts follows from the catalog and the heartbeats, so it shows before anybody tries to open it. */
function describeWhyClosed(
  { disks, membership, storage }: StatusSources,
  { name, record }: ClusterEntry,
): Pick<DiskReport, 'error' | 'waitsForHosts'> {
  const waitsForHosts = awaitedHolders(record, membership.members);
  if (waitsForHosts.length === 0) return { error: disks.get(name)?.failure?.message };
  const error =
    `It waits for host ${waitsForHosts.join(' or ')}, since no other host has a whole copy of its staged writes. Start the ` +
    'agent there. If no copy is left, give those writes up with: ' +
    `forebay recover --discard-staged ${storage.locationOf(name).commandArguments}`;
  return { error, waitsForHosts };
}

/**
 * Hosts learn of each other through Redis and through the pools. A host that reaches no pool cannot see a host that has
 * stopped, so it takes over none of that host's disks. Without Redis too, it sees no other host at all.
 */
function findUnreadHosts({ config, membership }: StatusSources, disks: readonly DiskReport[]): Unread[] {
  const { id, members, roster } = membership;
  const problems = Object.keys(config.pools).map((pool) => membership.problemOf(pool));
  if (!problems.every(Boolean)) return [];
  const lacksRedis = config.redis !== undefined && !roster.isFresh;
  const known = new Set(members.all().map((member) => member.id));
  const unknown = disks.find(({ owner }) => owner !== null && !known.has(owner))?.owner;
  if (!lacksRedis && !unknown) return [];
  const cause = !lacksRedis
    ? `host ${id} reaches no pool, so it cannot tell whether host ${unknown} still runs, and does not take its disks over.`
    : `host ${id} reaches neither Redis nor any pool.`;
  return [{ kind: 'hosts', name: config.cluster, cause: `${cause} The first pool fails with: ${problems[0]}` }];
}

function describeEntry(sources: StatusSources, { name, record }: ClusterEntry): DiskReport {
  const { listeners } = sources;
  const { datastore, pools, copies, allow, writer, placed, labels = {}, vm, history = NO_HISTORY } = record.shared;
  const pageMap = pageMapOf(record);
  const { rewindMs = 0, ...policy } = policyOf(sources, record.shared);
  return {
    name,
    owner: record.owner?.host ?? null,
    sizeBytes: record.sizeBytes,
    dirtyBytes: mayHaveStagedWrites(record) ? null : 0,
    datastore,
    datastores: datastoresOf(pageMap),
    parts: pageMap.parts.map((part, at) => ({
      ...part,
      percent: (100 * (pageMap.table.split(String(at)).length - 1)) / pageMap.table.length,
    })),
    moving: describeMoving(record.shared),
    pools,
    copies,
    ...(isOnHosts(record.shared) && { replicas: describeReplicas(sources.membership.members, record) }),
    degraded: describeDegraded(sources, record),
    image: record.image,
    ...policy,
    rewindWindowSeconds: rewindMs / 1000,
    labels,
    vm: vm?.name ?? null,
    snapshots: history.snapshots.filter((it) => !it.isDeleting).length,
    restoring: history.snapshots.find(({ id }) => id === history.restoring?.to)?.name ?? null,
    allow,
    uris: listeners.urisOf(name, allow.length > 0),
    tls: listeners.tlsKind,
    writer: writer.host,
    placed,
    epoch: record.epoch,
  };
}

function describeReplicas(members: Members, { pools, shared }: ClusterEntry['record']): HostReplica[] {
  const failed = shared.failure && !shared.pools.includes(shared.failure.pool) ? [shared.failure.pool] : [];
  return [...shared.pools, ...failed].map((name, at) => {
    const { host, pool } = parseHostPool(name)!;
    const hasFailed = failed.includes(name) || members.isGone(host);
    return { host, pool, state: hasFailed ? 'failed' : pools[at]?.fromEpoch ? 'backfilling' : 'whole' };
  });
}

function describeMoving({ history, wantedPools }: SharedState, progress?: Progress): Moving | null {
  const { move } = findMove(history) ?? {};
  if (!move && !wantedPools) return null;
  const { doneBytes = null, totalBytes = null } = progress ?? {};
  return {
    datastores: move ? datastoresOf(move) : null,
    pools: wantedPools ?? null,
    copiedBytes: doneBytes,
    totalBytes,
  };
}

function describeRates({ planner, settings }: RateControl, name: string, all: Result<'ownRates'>): DatastoreReport {
  const rates = all.filter(({ datastore }) => datastore === name);
  const maxRate = settings.maxRates[name]!;
  return {
    ...describeDatastore(name, rates),
    maxBytesPerSecond: maxRate === Infinity ? null : maxRate,
    setBytesPerSecond: entryOf(planner.setRates, name) ?? null,
  };
}
