/** What a cluster's agent can say of itself at once. The metrics and the status are both made from these readings. */
import type { Degraded } from '../../api/status.js';
import type { ClusterEntry } from '../../catalog/catalog.js';
import { hostOf } from '../../catalog/host-pools.js';
import { entryOf } from '../../cluster/messages.js';
import type { HostDisk } from '../../host/host-disk.js';
import { sum } from '../../rate/share.js';
import type { RateControl } from '../../scheduler/rate-control.js';
import type { Progress } from '../../util/progress.js';
import type { DatastoreReading, OpenDiskReading, Readings } from '../metrics/readings.js';
import type { AgentParts } from '../platform/parts.js';

/** The parts that an agent reports on. */
export type StatusSources = Pick<
  AgentParts,
  | 'env'
  | 'config'
  | 'storage'
  | 'membership'
  | 'election'
  | 'placement'
  | 'engine'
  | 'disks'
  | 'peers'
  | 'peerPools'
  | 'rates'
  | 'listeners'
>;

export function readCluster(sources: StatusSources): Readings {
  const { config, disks, election, engine, membership, rates, storage } = sources;
  const failedToOpen = [...disks.values()].filter((disk) => disk.failure).map((disk) => disk.name);
  const unreadable = storage.unreadableDisks.filter((name) => !disks.get(name)?.owned);
  const cacheBytes = engine.cacheBytes();
  return {
    cluster: config.cluster,
    host: membership.id,
    problems: membership.silentPools().map((pool) => `pool ${pool} does not answer`),
    checkCatalog: () => storage.catalog.names(),
    isCoordinator: election.ownTerm !== undefined,
    hasCoordinator: election.coordinator !== null,
    term: election.knownTerm,
    hosts: membership.members.all().filter((member) => member.address !== '' || member.id === membership.id),
    counts: engine.counts,
    sentToPeersBytes: sources.peerPools?.sentBytes,
    failedDisks: [...new Set([...failedToOpen, ...unreadable])],
    waitingDisks: [...disks.values()].filter((disk) => disk.failure?.lacksReplica).map((disk) => disk.name),
    datastores: readDatastores(rates),
    pools: Object.entries(config.pools).map(([name, { capacity, isLocal }]) => ({
      name,
      isLocal,
      capacityBytes: capacity,
      usedBytes: entryOf(rates.pacing.report.pools, name)?.usedBytes ?? 0,
      cacheBytes: cacheBytes.get(name)!,
      forOthers: storage.heldPools.get(name)?.space.forOthers,
    })),
    maxAgeMs: config.destage.maxAgeMs,
    disks: readOpenDisks(sources),
  };
}

function* readOpenDisks(sources: StatusSources): Iterable<OpenDiskReading> {
  for (const disk of sources.disks.values()) {
    if (!disk.owned) continue;
    const control = disk.owned.control.snapshots;
    const listed = control.list();
    const snapshots = {
      count: listed.filter((it) => !it.isDeleting).length,
      usedBytes: sum(listed, (it) => it.usedBytes),
      isFailing: control.failure !== undefined,
    };
    yield Object.assign(readOpenDisk(sources, disk), { snapshots });
  }
}

export function readDatastores(rates: RateControl): DatastoreReading[] {
  return Object.keys(rates.settings.maxRates).map((name) => {
    const demand = entryOf(rates.pacing.report.datastores, name);
    const planned = entryOf(rates.planner.current.datastores, name);
    return {
      name,
      averageBytesPerSecond: demand?.averageBytesPerSecond ?? 0,
      targetBytesPerSecond: Math.max(planned?.targetBytesPerSecond ?? 0, demand?.spaceBytesPerSecond ?? 0),
      maxBytesPerSecond: rates.ceilingOf(name),
      dirtyBytes: demand?.dirtyBytes ?? 0,
    };
  });
}

/** The disk must be open on this host. */
export function readOpenDisk(sources: StatusSources, { name, owned, writers }: HostDisk): OpenDiskReading {
  const { device, control } = owned!;
  const { priority, mode } = control.policy;
  return {
    name,
    datastore: control.datastore,
    pools: control.pools,
    priority,
    mode,
    sizeBytes: device.sizeBytes,
    connections: writers.sessions.size,
    degraded: describeDegraded(sources, control.latest.record, control.replicas.report().backfill),
    control,
  };
}

/** Gives null if the log has complete replicas in as many zones as it should. Only the owner knows of a backfill. */
export function describeDegraded(
  { membership, placement }: StatusSources,
  { pools, shared }: ClusterEntry['record'],
  backfill?: Progress,
): Degraded | null {
  const { copies, failure } = shared;
  const partial = shared.pools[pools.findIndex((replica) => replica.fromEpoch)];
  // A replica is given up only by an owner that misses it, and a disk may have no owner.
  const absentHosts = shared.pools.flatMap((pool) => hostOf(pool) ?? []).filter((it) => membership.members.isGone(it));
  const whole = shared.pools.filter((pool) => pool !== partial && !absentHosts.includes(hostOf(pool) ?? ''));
  if (placement.countZones(whole) >= copies) return null;
  const inOneZone = whole.length > 1 ? `Both copies of its log are in zone ${placement.zoneOf(whole[0]!)}.` : null;
  const { doneBytes: copiedBytes = null, totalBytes = null } = backfill ?? {};
  return {
    failedPool: failure?.pool ?? null,
    failurePoint: failure ? { sequence: failure.sequence, time: new Date(failure.timeMs).toISOString() } : null,
    cause: failure?.cause ?? inOneZone,
    ...(absentHosts.length > 0 && { absentHosts }),
    backfill: partial === undefined ? null : { pool: partial, copiedBytes, totalBytes },
  };
}
