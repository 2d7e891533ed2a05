import type { LogRecord } from '../log/record.js';
import type { Operation } from './round.js';
import type { Transfer } from './transfer.js';

/** What else has a say in a disk's rounds: its snapshots, its mirror copies, the disks that it is tied to. */
export interface DestageHook {
  /**
   * The sequence number before which a round that begins with this record must end. With that record's own, it waits.
   * @param isUrgent the destager would go as fast as it may
   */
  endOfRound(first: LogRecord, isUrgent: boolean): number;
  /** While it holds a round back: when that which it waits for last moved. */
  readonly progressAtMs?: number;
  /** It holds a round back for another disk, which cannot destage for lack of space. */
  readonly isOutOfSpace?: boolean;
  /** It has work to do around each round, so no other host can carry one out. */
  readonly needsRounds?: boolean;
  /**
   * Under the image lock, before the image is changed. It is called again until it is done, and between the calls the
   * bytes that it wrote to the datastore are paid for.
   */
  beforeRound?(transfer: Transfer): Promise<{ isDone: boolean; writtenBytes: number }>;
  /** Under the same lock, once the image has the round, and before the checkpoint moves. */
  afterRound?(transfer: Transfer): Promise<void>;
  /** The checkpoint has moved. */
  advanced?(operations: readonly Operation[]): void;
}
