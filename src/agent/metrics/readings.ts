/** What an agent can say of itself at once, without asking storage or another host. */
import type { HeldForOthers } from '../../api/results.js';
import type { Degraded } from '../../api/status.js';
import type { Mode } from '../../catalog/record.js';
import type { HostState } from '../../cluster/members.js';
import type { StagingControl } from '../../engine/control.js';
import type { Counts } from '../../engine/counts.js';
import type { Priority } from '../../rate/priority.js';

export interface Readings {
  /** Null for `forebay serve`. */
  readonly cluster: string | null;
  readonly host: string;
  /** Why this host should get no new guests. It is ready if the list is empty. */
  readonly problems: readonly string[];
  /** Fails unless the catalog can be read. The monitor calls it in the background, and adds a failure to `problems`. */
  readonly checkCatalog?: () => Promise<unknown>;
  readonly isCoordinator: boolean;
  readonly hasCoordinator: boolean;
  /** The coordinator's term. */
  readonly term: number;
  /** Every host that this one knows of, including itself. */
  readonly hosts: readonly { readonly id: string; readonly state: HostState }[];
  readonly counts: Readonly<Counts>;
  readonly sentToPeersBytes?: number;
  /** The disks that are not open here because opening them failed or their records cannot be read. */
  readonly failedDisks: readonly string[];
  /** Those among them for which no whole replica of the log is within reach. */
  readonly waitingDisks?: readonly string[];
  readonly datastores: readonly DatastoreReading[];
  /** The space that this host's logs and cache take. The capacity is for the whole cluster, unless the pool is local. */
  readonly pools: readonly {
    readonly name: string;
    readonly isLocal: boolean;
    readonly capacityBytes: number;
    readonly usedBytes: number;
    readonly cacheBytes: number;
    /** Only for a cluster's local pool. */
    readonly forOthers?: HeldForOthers;
  }[];
  readonly maxAgeMs: number;
  /** Each may be read only as its turn comes, so that a scrape can rest in between. Go through them only once. */
  readonly disks: Iterable<OpenDiskReading>;
}

/** This host's part of a datastore's load. */
export interface DatastoreReading {
  readonly name: string;
  readonly averageBytesPerSecond: number;
  readonly targetBytesPerSecond: number;
  /** The ceiling for the whole cluster, which may be infinite. */
  readonly maxBytesPerSecond: number;
  readonly dirtyBytes: number;
}

/** A disk that this host owns. */
export interface OpenDiskReading {
  readonly name: string;
  readonly datastore: string;
  readonly pools: readonly string[];
  readonly priority: Priority;
  readonly mode: Mode;
  readonly sizeBytes: number;
  readonly connections: number;
  readonly degraded?: Degraded | null;
  readonly snapshots?: { readonly count: number; readonly usedBytes: number; readonly isFailing: boolean };
  /** This stays the same object while the disk is open, so a new one means that the disk's counters have started again. */
  readonly control: Pick<StagingControl, 'status'>;
}
