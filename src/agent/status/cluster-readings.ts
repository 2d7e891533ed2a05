import { entryOf } from '../../cluster/messages.js';
import { sum } from '../../rate/share.js';
import type { ClusterAgent } from '../agent.js';
import type { Readings } from '../metrics/readings.js';
import { measure } from '../commands/snapshot-lists.js';
import { describeDegraded } from '../../api/status.js';
import { policyOf } from '../../engine/owned-disk.js';

export function readCluster(agent: ClusterAgent): Readings {
  const { election, host, pacing, planner } = agent;
  const { config } = host;
  const failedToOpen = [...agent.disks.values()].flatMap((disk) => (disk.failure ? disk.name : []));
  const unreadable = host.storage.unreadableDisks.filter((name) => !agent.disks.get(name)?.owned);
  return {
    cluster: config.cluster,
    host: host.id,
    problems: [
      ...(agent.isStopping ? ['it is stopping'] : []),
      ...host.silentPools().map((it) => `pool ${it} does not answer`),
    ],
    checkCatalog: () => host.storage.catalog.names(),
    isCoordinator: election.ownTerm !== undefined,
    hasCoordinator: election.coordinator !== null,
    term: election.knownTerm,
    hosts: host.members.all().filter((member) => member.address !== '' || member.id === host.id),
    counts: host.counts,
    failedDisks: [...new Set([...failedToOpen, ...unreadable])],
    datastores: Object.entries(agent.planSettings.maxRates).map(([name, maxRate]) => ({
      name,
      averageBytesPerSecond: entryOf(pacing.report.datastores, name)?.averageBytesPerSecond ?? 0,
      targetBytesPerSecond: entryOf(planner.current.datastores, name)?.targetBytesPerSecond ?? 0,
      maxBytesPerSecond: Math.min(maxRate, entryOf(planner.setRates, name) ?? Infinity),
    })),
    pools: Object.entries(config.pools).map(([name, { capacity, isLocal }]) => ({
      name,
      isLocal,
      capacityBytes: capacity,
      usedBytes: entryOf(pacing.report.pools, name)?.usedBytes ?? 0,
      cacheBytes: host.commons.get(name)!.cache.heldBytes,
    })),
    maxAgeMs: config.destage.maxAgeMs,
    disks: agent.ownDisks().map(({ name, owned, writers }) => {
      const { datastore, pools, shared, disk, keeper, latest, maintenance } = owned!;
      const { snapshots } = measure(keeper).history;
      const { priority, mode } = policyOf(host, shared);
      return {
        name,
        datastore,
        pool: pools.join(','),
        priority,
        mode,
        sizeBytes: disk.sizeBytes,
        connections: writers.sessions.size,
        degraded: describeDegraded(host.placement, latest.record, maintenance?.backfill),
        snapshots: {
          count: snapshots.filter((it) => !it.isDeleting).length,
          usedBytes: sum(snapshots, (it) => it.usedBytes),
          isFailing: keeper.failure !== undefined,
        },
        disk,
      };
    }),
  };
}
