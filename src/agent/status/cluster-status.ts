/** Puts a cluster's status together from the catalog, the reports and the owners. */
import { mayHaveStagedWrites } from '../../catalog/record.js';
import type { SharedState } from '../../catalog/record.js';
import { datastoresOf, pageMapOf } from '../../catalog/page-map.js';
import { findMove, NO_HISTORY } from '../../catalog/snapshots.js';
import { entryOf } from '../../cluster/messages.js';
import type { Member } from '../../cluster/members.js';
import type { ClusterAgent } from '../agent.js';
import { newestByDisk, takeInventory } from '../../storage/inventory.js';
import type { InventoryScope } from '../../storage/inventory.js';
import { measureMove } from '../../copy/image-moves.js';
import type { Result } from '../../api/requests.js';
import { describeBacklog, describeDatastore, describeDegraded } from '../../api/status.js';
import type { DatastoreReport, DiskReport, HostReport, Moving, Status } from '../../api/status.js';
import type { ClusterEntry } from '../../storage/storage.js';
import { policyOf } from '../../engine/owned-disk.js';
import type { Unread } from '../../storage/unread.js';

export function describeOwnDisks(agent: ClusterAgent): DiskReport[] {
  return [...agent.disks.values()].flatMap(({ owned, writers }) => {
    if (!owned) return [];
    const { disk, keeper, latest, shared, maintenance } = owned;
    return [
      {
        ...describeEntry(agent, latest),
        vm: shared.vm?.name ?? null,
        waitsFor: agent.host.ties!.guestOf(disk)?.missing ?? [],
        reachesBackTo: new Date(keeper.cuts.reachMs).toISOString(),
        snapshotError: keeper.failure?.message ?? null,
        moving: describeMoving(
          { ...shared, history: keeper.history.current },
          measureMove(keeper) ?? maintenance?.backfill?.progress,
        ),
        degraded: describeDegraded(agent.host.placement, latest.record, maintenance?.backfill),
        sizeBytes: disk.sizeBytes,
        connections: writers.sessions.size,
        ...describeBacklog(disk.status()),
      },
    ];
  });
}

export function describeOwnRates({ host, pacing, planner }: ClusterAgent): Result<'ownRates'> {
  return Object.entries(pacing.report.datastores).map(([datastore, { averageBytesPerSecond, dirtyBytes }]) => ({
    id: host.id,
    datastore,
    averageBytesPerSecond,
    targetBytesPerSecond: planner.current.datastores[datastore]?.targetBytesPerSecond ?? 0,
    dirtyBytes,
  }));
}

export async function describeCluster(agent: ClusterAgent, scope: InventoryScope = {}): Promise<Status> {
  const { config, id, members } = agent.host;
  const [{ entries, unread }, open, rates] = await Promise.all([
    takeInventory(agent.host, scope),
    agent.peers.poll((ask) => ask({ command: 'ownDisks' })),
    agent.peers.poll((ask) => ask({ command: 'ownRates' })),
  ]);
  const wanted = open.answers.filter(({ name }) => scope.disks?.includes(name) ?? true);
  const disks = describeDisks(agent, entries, wanted);
  const all = members.all();
  const describe = ({ id, state, address, closed }: Member): HostReport => ({
    id,
    state,
    address,
    disks: disks.filter((disk) => disk.owner === id).length,
    evacuated: closed && state === 'up',
  });
  return {
    cluster: config.cluster,
    host: id,
    coordinator: agent.election.coordinator,
    term: agent.election.knownTerm,
    formatLevel: agent.host.storage.identity.level,
    hosts: all.filter((member) => member.state === 'up').map(describe),
    absentHosts: all.filter((member) => member.state !== 'up' && member.address !== '').map(describe),
    datastores: Object.keys(config.datastores).map((name) => describeRates(agent, name, rates.answers)),
    disks,
    unread: [...unread, ...findUnreadHosts(agent)],
    silentHosts: [...new Set([...open.silent, ...rates.silent].map(({ name }) => name))].sort(),
  };
}

/** A disk that is open is listed even if its record could not be read. */
function describeDisks(agent: ClusterAgent, entries: ClusterEntry[], open: DiskReport[]): DiskReport[] {
  const reports = newestByDisk(open, (report) => report.name, entries);
  for (const entry of entries) {
    const listed = describeEntry(agent, entry);
    const live = reports.get(entry.name);
    if (!live) reports.set(entry.name, { ...listed, error: agent.disks.get(entry.name)?.failure?.message });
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

/** Hosts learn of each other through Redis or through the pools. */
function findUnreadHosts({ host }: ClusterAgent): Unread[] {
  const { config, roster } = host;
  if (!config.redis || roster.isFresh || Object.keys(config.pools).some((pool) => !host.problemOf(pool))) return [];
  return [{ kind: 'hosts', name: config.cluster, cause: `host ${host.id} reaches neither Redis nor any pool.` }];
}

function describeEntry({ host, listeners }: ClusterAgent, { name, record }: ClusterEntry): DiskReport {
  const { datastore, pools, copies, allow, writer, placed, labels = {}, vm, history = NO_HISTORY } = record.shared;
  const pageMap = pageMapOf(record);
  const { rewindMs = 0, ...policy } = policyOf(host, record.shared);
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
    degraded: describeDegraded(host.placement, record),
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

function describeMoving(
  { history, wantedPools }: SharedState,
  progress?: { doneBytes: number; totalBytes: number },
): Moving | null {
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

function describeRates(
  { planner, planSettings }: ClusterAgent,
  name: string,
  all: Result<'ownRates'>,
): DatastoreReport {
  const rates = all.filter(({ datastore }) => datastore === name);
  const maxRate = planSettings.maxRates[name]!;
  return {
    ...describeDatastore(name, rates),
    maxBytesPerSecond: maxRate === Infinity ? null : maxRate,
    setBytesPerSecond: entryOf(planner.setRates, name) ?? null,
  };
}
