/** What hosts report of their load, and what `forebay balance --json` prints. Scripts rely on these field names. */
import type { Relief } from '../placement/relief.js';
import type { Unread } from '../storage/unread.js';

/** What a host's own clients ask of a disk. */
export interface ClientLoad {
  readonly disk: string;
  readonly connections: number;
  /** Whether one of these clients runs on this host. */
  readonly hasLocalClient: boolean;
  readonly requestsPerSecond: number;
  readonly bytesPerSecond: number;
  readonly queueMs: number;
}

export interface OwnedDiskLoad {
  readonly disk: string;
  readonly vm: string | undefined;
  /** The other hosts that forward requests to the disk. */
  readonly peers: readonly string[];
  /** By datastore. */
  readonly writtenBytesPerSecond: Readonly<Record<string, number>>;
}

export interface HostLoad {
  readonly id: string;
  /** Whether the host may be given disks. */
  readonly isOpen: boolean;
  /** How busy the one thread that handles requests is. */
  readonly cpuPercent: number;
  readonly clients: readonly ClientLoad[];
  readonly owned: readonly OwnedDiskLoad[];
  /** The latency of each datastore that the host has lately written to. */
  readonly latencyMs: Readonly<Record<string, number | undefined>>;
}

export interface Traffic {
  readonly requestsPerSecond: number;
  readonly queueMs: number;
  readonly cpuPercent: number;
  readonly connections: number;
}

export interface PlannedMove {
  readonly disk: string;
  /** What moves: the disk to another host, its image to another datastore, or a spanned disk's hottest pages. */
  readonly kind: 'host' | 'datastore' | 'pages';
  readonly from: string;
  readonly to: string;
  readonly cause: 'load' | Relief['cause'];
  readonly reason: string;
  /** Why the move could not be made. */
  error: string | null;
}

export interface BalanceReport {
  /** A host's requests are those that it carries out, and its connections those of its own clients. */
  readonly hosts: readonly (Traffic & { id: string; load: number | null; forwardedPerSecond: number })[];
  /** A disk's CPU use is its part of its owner's, in proportion to its requests. */
  readonly disks: readonly (Traffic & { name: string; owner: string; through: string[]; bytesPerSecond: number })[];
  readonly datastores: readonly {
    name: string;
    usedPercent: number;
    latencyMs: number | null;
    trouble: Relief['cause'] | null;
  }[];
  readonly unevennessPercent: number;
  /** How many moves between datastores were under way already. */
  readonly underWay: number;
  readonly moves: readonly PlannedMove[];
  /** What could not be read, so that the plan was made without it. A coordinator of format 1 does not report this. */
  readonly unread?: readonly Unread[];
}
