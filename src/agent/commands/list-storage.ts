/** What `forebay pool list` shows: the pools and datastores as this host ranks them for the next disk. */
import type { StorageList, StorageReport } from '../../api/results.js';
import { countStreams } from '../../scheduler/storage-survey.js';
import type { Kind } from '../../scheduler/streams.js';
import type { AgentParts } from '../platform/parts.js';

type ListNeeds = Pick<AgentParts, 'config' | 'membership' | 'election' | 'placement' | 'disks' | 'engine' | 'storage'>;

export function listStorage(needs: ListNeeds): StorageList {
  const { config, election, placement } = needs;
  const { id, members, roster } = needs.membership;
  countStreams(needs);
  const describe = (kind: Kind, all: Readonly<Record<string, { path?: string }>>): StorageReport[] => {
    const ranked = placement.ranked(kind);
    return placement
      .standings(kind, Object.keys(all))
      .map(({ name, bytesPerSecond, speedFrom, usedPercent, streams, problem }) => {
        const index = ranked.findIndex((it) => it.name === name);
        return {
          name,
          speedBytesPerSecond: bytesPerSecond ?? null,
          speedFrom: speedFrom ?? null,
          usedPercent: usedPercent ?? null,
          streams,
          desiredPercent: ranked[index]?.desiredPercent ?? null,
          currentPercent: ranked[index]?.currentPercent ?? null,
          rank: index < 0 ? null : index + 1,
          full: (usedPercent ?? 0) >= config.placement.fullnessLimit,
          reachable: all[name]!.path === undefined ? null : problem === undefined,
          problem: problem ?? null,
        };
      })
      .sort((a, b) => (a.rank ?? ranked.length + 1) - (b.rank ?? ranked.length + 1));
  };
  return {
    host: id,
    coordinator: election.coordinator,
    silentHosts: members
      .up()
      .flatMap((it) => (it.id === id || it.address === '' || roster.isPresent(it.id) ? [] : it.id)),
    pools: describe('pool', config.pools).map((pool) => ({
      ...pool,
      zone: placement.zoneOf(pool.name),
      local: config.pools[pool.name]!.isLocal,
      forOthers: needs.storage.heldPools.get(pool.name)?.space.forOthers,
    })),
    datastores: describe('datastore', config.datastores),
  };
}
