/** What an agent can say of itself at once, without asking storage or another host. */
import type { Mode } from '../../catalog/record.js';
import type { HostState } from '../../cluster/members.js';
import type { DiskStatus } from '../../staging/status.js';
import type { Priority } from '../../rate/priority.js';
import type { Degraded } from '../../api/status.js';
import type { Counts } from '../../engine/counts.js';

export interface Readings {
  /** Null for `forebay serve`. */
  readonly cluster: string | null;
  readonly host: string;
  /** Why it should get no new guests. With none, it is ready. */
  readonly problems: readonly string[];
  /** Fails unless the catalog can be read. The monitor calls it in the background, and adds the outcome to `problems`. */
  readonly checkCatalog?: () => Promise<unknown>;
  readonly isCoordinator: boolean;
  readonly hasCoordinator: boolean;
  readonly term: number;
  /** Every host that this one knows of, itself too. */
  readonly hosts: readonly { readonly id: string; readonly state: HostState }[];
  readonly counts: Readonly<Counts>;
  /** Disks that this host has tried to open in vain, or whose records it cannot read, and that are not open here. */
  readonly failedDisks: readonly string[];
  /** This host's part of each. The ceiling is for the whole cluster, and may be infinite. */
  readonly datastores: readonly {
    readonly name: string;
    readonly averageBytesPerSecond: number;
    readonly targetBytesPerSecond: number;
    readonly maxBytesPerSecond: number;
  }[];
  /** What this host's logs and cache take. The capacity is for the whole cluster, unless the pool is local. */
  readonly pools: readonly {
    readonly name: string;
    readonly isLocal: boolean;
    readonly capacityBytes: number;
    readonly usedBytes: number;
    readonly cacheBytes: number;
  }[];
  readonly maxAgeMs: number;
  /** Those that this host owns. */
  readonly disks: readonly {
    readonly name: string;
    readonly datastore: string;
    readonly pool: string;
    readonly priority: Priority;
    readonly mode: Mode;
    readonly sizeBytes: number;
    readonly connections: number;
    readonly degraded?: Degraded | null;
    readonly snapshots?: { readonly count: number; readonly usedBytes: number; readonly isFailing: boolean };
    /** The same object for as long as the disk stays open, so a new one means that its counters start again. */
    readonly disk: { status(): DiskStatus };
  }[];
}
