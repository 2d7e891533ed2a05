/** What the layers above the engine can know and do about the replicas of an open disk's log, all in plain data. */
import type { SharedState } from '../catalog/record.js';
import type { Progress } from '../util/progress.js';

export interface ReplicaReport {
  /** One pool for each replica that the catalog lists. */
  readonly pools: readonly string[];
  /** The one among them whose replica still lacks the older records. */
  readonly partialPool: string | undefined;
  /** How far this host has got with backfilling that replica. */
  readonly backfill: Progress | undefined;
  /** The pools with a replica that was given up and has no tombstone yet. */
  readonly stalePools: readonly string[];
  /** Whether the log is in fewer zones than its settings ask for, and is not moving. */
  readonly lacksZone: boolean;
  /** Whether the log is in the pools of other hosts only, and is not moving. */
  readonly isAwayFromOwner: boolean;
  /** For a log in host pools that is to have one copy. It can go to its owner's pool once it is `drained`. */
  readonly leavingHosts: 'draining' | 'drained' | undefined;
  /** Whether a replica was given up, or a local log has vanished, since the disk was opened. Only reopening the disk replaces it. */
  readonly hasLostReplica: boolean;
  /** Why a replica that is no longer wanted is being kept. */
  readonly retirementRefusal: string | undefined;
}

/**
 * Every open disk of a cluster has one, even if its log is in one pool. Replicas are added and retired only when a disk
 * is opened, so these calls only store what is wanted and prepare for it. The host then reopens the disk.
 */
export interface ReplicaControl {
  report(): ReplicaReport;
  /** Names a pool in another zone that could take a replica now. It starts no replica there. */
  findSpare(): Promise<string | undefined>;
  /** Asks for the log to move to these pools, or refuses if one cannot take it. With `undefined`, calls a move off. */
  moveTo(pools: readonly string[] | undefined): Promise<void>;
  /** For a log that lacks a zone or is away from its owner. Resolves to whether reopening the disk would now cure that. */
  prepareBetterPools(): Promise<boolean>;
  /** The last step before the disk is closed to be reopened. */
  prepareClosing(): Promise<void>;
  /**
   * Checks and repairs the replicas that will stay, so that the next opening may retire the others.
   * If the check keeps failing, this calls off any move and fails with the `retirementRefusal`.
   */
  prepareRetirement(): Promise<void>;
  /** Forgets the `retirementRefusal`, once there is no replica left to retire. */
  clearRetirementRefusal(): void;
  /** Refuses unless the log can do with this many replicas. Call it before storing a lower number. */
  checkBeforeFewer(copies: SharedState['copies']): Promise<void>;
}
