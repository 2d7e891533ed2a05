/** What `forebay pool list` shows. */
import type { ClusterAgent } from '../agent.js';
import type { Standing } from '../../scheduler/placement.js';
import type { Kind } from '../../scheduler/streams.js';
import { countStreams } from '../../scheduler/storage-survey.js';

/** The shares and the rank are null for one that placement would not choose. */
export interface StorageReport {
  readonly name: string;
  readonly speedBytesPerSecond: number | null;
  readonly speedFrom: NonNullable<Standing['speedFrom']> | null;
  readonly usedPercent: number | null;
  readonly streams: number;
  readonly desiredPercent: number | null;
  readonly currentPercent: number | null;
  /** The next disk goes to 1. */
  readonly rank: number | null;
  /** At or above the fullness limit. */
  readonly full: boolean;
  /** Null for a datastore that has no path to look at. */
  readonly reachable: boolean | null;
  readonly problem: string | null;
}

export interface StorageList {
  /** Whose view this is. */
  readonly host: string;
  /** Without a coordinator, the other hosts' streams and logs soon go uncounted. */
  readonly coordinator: string | null;
  /** Hosts that run and do not report, whose streams and logs are not counted. */
  readonly silentHosts?: readonly string[];
  readonly pools: (StorageReport & { readonly zone: string; readonly local: boolean })[];
  readonly datastores: StorageReport[];
}

export function listStorage(agent: ClusterAgent): StorageList {
  const { config, id, members, placement, roster } = agent.host;
  countStreams(agent);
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
    coordinator: agent.election.coordinator,
    silentHosts: members
      .up()
      .flatMap((it) => (it.id === id || it.address === '' || roster.isPresent(it.id) ? [] : it.id)),
    pools: describe('pool', config.pools).map((pool) => ({
      ...pool,
      zone: placement.zoneOf(pool.name),
      local: config.pools[pool.name]!.isLocal,
    })),
    datastores: describe('datastore', config.datastores),
  };
}
