/** What `forebay status --json` prints. Scripts rely on these names. */
import type { Mode } from '../catalog/record.js';
import type { HostState } from '../cluster/members.js';
import type { DestageOrder } from '../destage/round.js';
import type { IoEngine } from '../io/io-engine.js';
import type { Priority } from '../rate/priority.js';
import { sum } from '../rate/share.js';
import type { DiskStatus } from '../staging/status.js';
import type { Gaps } from '../storage/unread.js';

/** What only the agent that has a disk open can say. */
interface Backlog {
  readonly dirtyBytes: number;
  readonly oldestDirtySeconds: number;
  readonly writtenBytes: number;
  readonly destagedBytes: number;
  readonly stagingUsedBytes: number;
  readonly stagingSizeBytes: number;
  readonly throttled: boolean;
  readonly rateReason: DiskStatus['reason'];
  readonly destageError: string | null;
  /** What the last scrub found. */
  readonly damage: string | null;
  readonly cachedBytes: number;
  /** Bytes read from the pool, staged or cached, and from the datastore. */
  readonly readHitBytes: number;
  readonly readMissBytes: number;
}

/** One replica of a log in the hosts' local pools. It has `failed` if it was given up, or if its host is down. */
export interface HostReplica {
  readonly host: string;
  readonly pool: string;
  readonly state: 'whole' | 'backfilling' | 'failed';
}

/** Describes a log that has whole replicas in fewer zones than it should. */
export interface Degraded {
  /** This and `failurePoint` are null if no replica has failed, as when a second one has just been asked for. */
  readonly failedPool: string | null;
  /** The last record that was safe in both replicas. */
  readonly failurePoint: { readonly sequence: number; readonly time: string } | null;
  readonly cause: string | null;
  /** The hosts that are down, and whose replicas have not been given up yet. It is left out if there are none. */
  readonly absentHosts?: readonly string[];
  /** The filling of a new replica, or null while no pool can take one. The sizes are null unless the owner answered. */
  readonly backfill: {
    readonly pool: string;
    readonly copiedBytes: number | null;
    readonly totalBytes: number | null;
  } | null;
}

/** Where a disk is being moved to. The sizes are null unless the owner answered. */
export interface Moving {
  readonly datastores: readonly string[] | null;
  readonly pools: readonly string[] | null;
  readonly copiedBytes: number | null;
  readonly totalBytes: number | null;
}

export type TlsKind = 'certificates' | 'psk';

export interface DiskReport extends Partial<Omit<Backlog, 'dirtyBytes'>> {
  readonly name: string;
  readonly owner: string | null;
  readonly sizeBytes: number;
  /** Null if writes may be staged and the owner has not said how many. */
  readonly dirtyBytes: number | null;
  /** For a disk that spans datastores, this and `image` are those of its first part. */
  readonly datastore: string;
  readonly datastores?: readonly string[];
  readonly parts?: readonly { readonly datastore: string; readonly image: string; readonly percent: number }[];
  readonly moving?: Moving | null;
  readonly pools: readonly string[];
  /** How many pools should hold its log. */
  readonly copies?: number;
  /** Only for a log that has its replicas in local pools. */
  readonly replicas?: readonly HostReplica[];
  /** Present while every host with a whole replica of its staged writes is down. One of them is enough. */
  readonly waitsForHosts?: readonly string[];
  readonly degraded?: Degraded | null;
  readonly image: string;
  readonly order: DestageOrder;
  /** Present while seeks and flushes limit the disk's destaging, if it could change to this order. */
  readonly suggestedOrder?: 'coalesce';
  readonly priority: Priority;
  readonly mode: Mode;
  /** The TLS identities that may connect. With none, anybody may. */
  readonly allow: readonly string[];
  readonly uris: readonly string[];
  /** What a client needs at an `nbds` URI. */
  readonly tls?: TlsKind;
  readonly connections?: number;
  /** The I/O engine of its owner. */
  readonly io?: IoEngine;
  /** The agent that the guest writes through. */
  readonly writer?: string | null;
  /** An operator or the balancer chose the owner. */
  readonly placed?: boolean;
  /** Only a cluster's disk has this. */
  readonly epoch?: number;
  readonly labels?: Readonly<Record<string, string>>;
  /** The VM that the disk belongs to. */
  readonly vm?: string | null;
  /** The VM's other disks that must be open on the same host before this one can be written. */
  readonly waitsFor?: readonly string[];
  readonly snapshots?: number;
  readonly rewindWindowSeconds?: number;
  /** The earliest moment that a snapshot can still show. */
  readonly reachesBackTo?: string;
  /** The snapshot that the disk is being restored to. */
  readonly restoring?: string | null;
  /** Why a deletion, a restore, a mirror or a move makes no progress. */
  readonly snapshotError?: string | null;
  /** Why the disk is not open. */
  readonly error?: string;
}

export interface HostRate {
  readonly id: string;
  readonly averageBytesPerSecond: number;
  readonly targetBytesPerSecond: number;
  readonly dirtyBytes: number;
}

export interface DatastoreReport {
  readonly name: string;
  readonly targetBytesPerSecond: number;
  readonly hosts: readonly HostRate[];
  readonly maxBytesPerSecond?: number | null;
  /** What `coordinator set-rate` has fixed. */
  readonly setBytesPerSecond?: number | null;
}

export interface HostReport {
  readonly id: string;
  readonly state?: HostState;
  readonly address?: string;
  readonly disks?: number;
  readonly evacuated?: boolean;
  /** Only a host with a local pool has these. `copies` counts the replicas of logs there, whoever owns their disks. */
  readonly zone?: string;
  readonly copies?: number;
}

/** The fields of `Gaps` are missing from the status of `forebay serve` and of agents of format 1. */
export interface Status extends Partial<Gaps> {
  /** Null for `forebay serve`. */
  readonly cluster: string | null;
  readonly host: string;
  /** Null while there is none, as when Redis is down. */
  readonly coordinator: string | null;
  readonly term?: number;
  /** The newest format that the cluster may store. `forebay catalog upgrade` raises it. */
  readonly formatLevel?: number;
  /** The I/O engine of the agent that answers. */
  readonly io?: IoEngine;
  /** The hosts that are up. */
  readonly hosts: readonly HostReport[];
  readonly absentHosts?: readonly HostReport[];
  readonly datastores: readonly DatastoreReport[];
  readonly disks: readonly DiskReport[];
}

export function describeBacklog(disk: DiskStatus): Backlog {
  return {
    dirtyBytes: disk.dirtyBytes,
    oldestDirtySeconds: Math.round(disk.oldestDirtyAgeMs / 1000),
    writtenBytes: disk.writtenBytes,
    destagedBytes: disk.destagedBytes,
    stagingUsedBytes: disk.usedBytes,
    stagingSizeBytes: Math.round(disk.logCapacityBytes),
    throttled: disk.throttled,
    rateReason: disk.reason,
    destageError: disk.destageFailure ?? null,
    damage: disk.damage ?? null,
    cachedBytes: disk.cachedBytes,
    readHitBytes: disk.readHitBytes,
    readMissBytes: disk.readMissBytes,
  };
}

export function describeDatastore(name: string, rates: readonly HostRate[]): DatastoreReport {
  const hosts = rates.map(({ id, averageBytesPerSecond, targetBytesPerSecond, dirtyBytes }) => ({
    id,
    averageBytesPerSecond: Math.round(averageBytesPerSecond),
    targetBytesPerSecond: Math.round(targetBytesPerSecond),
    dirtyBytes,
  }));
  return { name, targetBytesPerSecond: sum(hosts, (host) => host.targetBytesPerSecond), hosts };
}
