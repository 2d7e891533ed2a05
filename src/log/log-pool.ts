/**
 * The seam between a log's replicas and the places that hold them. A directory of this host is one kind of place, and another
 * host's pool is the other. Failover, backfill, repair and scrubbing see no difference.
 */
import type { Files } from '../io/files.js';
import type { Priority } from '../rate/priority.js';
import type { Grant } from '../rate/share.js';

/** What a disk's record stores about a pool that holds one of its replicas. */
export interface PoolIdentity {
  readonly id: string;
  /** On the host that has the pool. */
  readonly path: string;
}

export interface ReplicaId {
  /** The pool's id. */
  readonly id: string;
  readonly logId: string;
}

/** What an owner says about its log to the hosts that hold its replicas. */
export interface LogUse {
  /** The space between the checkpoint and the end. */
  readonly usedBytes: number;
  /** The size of its files. */
  readonly heldBytes: number;
  readonly priority: Priority;
}

export interface LogPool {
  /** Gives the files of one replica, without any I/O. Only what lies in the directory may be used through them. */
  locate(replica: Pick<ReplicaId, 'logId'> & Pick<PoolIdentity, 'path'>): { files: Files; directory: string };
  /**
   * Fails if the replica is gone, has a tombstone or is in another pool than this one. A host pool answers a `use` with the
   * space that the log may take, once it has worked that out.
   */
  check(replica: ReplicaId, use?: LogUse): Promise<Grant | undefined>;
  /** Leaves a tombstone in a replica that was given up. Gives false if the pool is not mounted. */
  release(replica: ReplicaId): Promise<boolean>;
}

export interface Application {
  /** How much will have to be backfilled. */
  readonly bytes: number;
  /** The log was in this pool before, and may have no other. It then asks only for the room to open. */
  readonly isRenewal: boolean;
}

/** A local pool that holds replicas, for its own host and for others. */
export interface HostPool extends LogPool {
  /** Fails unless the pool can take a new replica. */
  admit(application: Application): Promise<PoolIdentity>;
}
