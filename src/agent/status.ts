/** What `forebay status --json` prints. Scripts rely on these names. */
import type { Mode } from '../catalog/record.js';
import type { HostState } from '../cluster/members.js';
import type { DestageOrder } from '../destage/round.js';
import type { DiskStatus } from '../disk/staged-disk.js';
import type { Priority } from '../rate/priority.js';
import { sum } from '../rate/share.js';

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

export type TlsKind = 'certificates' | 'psk';

export interface DiskReport extends Partial<Omit<Backlog, 'dirtyBytes'>> {
  readonly name: string;
  readonly owner: string | null;
  readonly sizeBytes: number;
  /** Null if writes may be staged and the owner has not said how many. */
  readonly dirtyBytes: number | null;
  readonly datastore: string;
  readonly pools: readonly string[];
  readonly image: string;
  readonly order: DestageOrder;
  readonly priority: Priority;
  readonly mode: Mode;
  /** The TLS identities that may connect. With none, anybody may. */
  readonly allow: readonly string[];
  readonly uris: readonly string[];
  /** What a client needs at an `nbds` URI. */
  readonly tls?: TlsKind;
  readonly connections?: number;
  /** The agent that the guest writes through. */
  readonly writer?: string | null;
  /** An operator chose the owner. */
  readonly placed?: boolean;
  readonly epoch?: number;
  /** Why it is not open. */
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
}

export interface Status {
  /** Null for `forebay serve`. */
  readonly cluster: string | null;
  readonly host: string;
  /** Null while there is none, as when Redis is down. */
  readonly coordinator: string | null;
  readonly term?: number;
  /** Those that are up. */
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
