/** What the replicas of a host's logs need from the layers above them. */
import type { Environment } from '../io/environment.js';
import type { FailoverSettings } from '../log/replica-set.js';
import type { PeerPools } from '../peer/peer-pools.js';
import type { StorageSettings } from '../storage/settings.js';
import type { Storage } from '../storage/storage.js';

/** Enough to find and read a log's replicas. A tool that runs without an agent has this too. */
export interface StorageAccess {
  readonly env: Environment;
  readonly config: Pick<StorageSettings, 'path' | 'cluster' | 'hostId' | 'ioTimeoutMs'> & {
    readonly mirror: FailoverSettings;
  };
  readonly storage: Storage;
  /** Missing in a tool that does not talk to the agents. */
  readonly peerPools?: PeerPools;
}

/** A zone is a set of pools that one failure can take together. */
export interface Zones {
  zoneOf(pool: string): string;
  countZones(pools: readonly string[]): number;
}

export interface PoolPlacement extends Zones {
  /** The usable pools outside the zones of the given pools, best first: either host pools, or shared ones. */
  rankPools(beside: readonly string[], onHosts?: boolean): string[];
  /** Counts a new replica against a pool at once, so that the next ranking allows for it. */
  placed(pool: string): void;
  /** Fails unless a file of that size can be made in the pool. */
  checkWritable(pool: string, bytes: number): Promise<void>;
}

/** Enough to own replicated logs, and so to choose pools for new replicas. */
export interface ReplicationNeeds extends StorageAccess {
  readonly placement: PoolPlacement;
  readonly membership: {
    /** Why this host cannot use a pool now, if it knows of a reason. */
    problemOf(pool: string): string | undefined;
  };
  readonly counts: { repairs: number; failovers: number };
}
