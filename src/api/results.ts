/** The results of the commands about snapshots, mirrors, storage and the catalog. Scripts rely on these field names. */
import type { History, MirrorCopy, Snapshot } from '../catalog/snapshots.js';
import type { Priority } from '../rate/priority.js';
import type { Gaps } from '../storage/unread.js';

export interface SnapshotReport {
  readonly id: string;
  readonly disk: string;
  readonly name: string;
  readonly export: string;
  readonly generation: number;
  readonly state: Snapshot['state'] | 'deleting';
  /** The moment that the snapshot shows. */
  readonly time: string;
  readonly usedBytes: number;
  readonly group: string | null;
  readonly schedule: string | null;
  // The disk's attributes at that moment.
  readonly sizeBytes: number;
  readonly priority: Priority;
  readonly labels: Record<string, string>;
  readonly created: string | null;
  readonly lastWritten: string | null;
}

export interface CutReport {
  readonly snapshots: SnapshotReport[];
  /** For a group that was cut by time: how far apart its hosts' clocks are. */
  readonly clockSkewMs: number | null;
}

export interface MirrorReport {
  readonly source: string;
  readonly name: string;
  /** The name that the mirror has as a disk, once it is split off. */
  readonly disk: string;
  readonly generation: number;
  readonly state: MirrorCopy['state'];
  readonly isClone: boolean;
  readonly datastore: string;
  readonly image: string;
  readonly copiedBytes: number;
  readonly sizeBytes: number;
  readonly error: string | null;
}

export interface SnapshotSurvey extends Gaps {
  readonly snapshots: SnapshotReport[];
}

export interface MirrorSurvey extends Gaps {
  readonly mirrors: MirrorReport[];
}

/** A disk's snapshots and mirrors as its owner knows them, with sizes that are newer than those in the catalog. */
export interface OwnHistory {
  readonly disk: string;
  readonly epoch: number;
  readonly history: History;
  /** Why a mirror makes no progress, by the mirror's id. */
  readonly errors: Record<string, string | undefined>;
}

/** One pool or datastore. Its shares and its rank are null if placement would not choose it. */
export interface StorageReport {
  readonly name: string;
  readonly speedBytesPerSecond: number | null;
  readonly speedFrom: 'configuration' | 'probe' | 'maxRate' | null;
  readonly usedPercent: number | null;
  readonly streams: number;
  readonly desiredPercent: number | null;
  readonly currentPercent: number | null;
  /** The next disk goes to the one of rank 1. */
  readonly rank: number | null;
  /** At or above the fullness limit. */
  readonly full: boolean;
  /** Null for a datastore that has no path to look at. */
  readonly reachable: boolean | null;
  readonly problem: string | null;
}

/** The replicas in a local pool whose disks this host does not own. */
export interface HeldForOthers {
  readonly copies: number;
  readonly bytes: number;
}

export interface StorageList {
  /** The host whose view this is. */
  readonly host: string;
  /** Without a coordinator, the other hosts' streams and logs soon go uncounted. */
  readonly coordinator: string | null;
  /** Hosts that run and do not report, whose streams and logs are not counted. */
  readonly silentHosts?: readonly string[];
  readonly pools: (StorageReport & {
    readonly zone: string;
    readonly local: boolean;
    readonly forOthers?: HeldForOthers;
  })[];
  readonly datastores: StorageReport[];
}

/** What `forebay catalog upgrade --json` prints. */
export interface UpgradeReport {
  readonly previousLevel: number;
  readonly level: number;
}
