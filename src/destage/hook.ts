import type { LogRecord } from '../log/record.js';
import type { Operation } from './round.js';
import type { Transfer } from './transfer.js';

/**
 * Lets a feature take part in a disk's destage rounds. Snapshots save what a round will overwrite, mirrors repeat it, and
 * a consistency group holds it back. The hooks are fixed before the first round, and are called in their order.
 *
 * To a hook, each step of a batch is a round that begins with the batch's first record.
 */
export interface DestageHook {
  /**
   * Gives the sequence number before which the round that begins with `first` must end. `Infinity` sets no limit, and
   * `first.sequence` holds the round back.
   * @param isUrgent the destager wants to go at full speed
   */
  endOfRound(first: LogRecord, isUrgent: boolean): number;
  /** While the hook holds a round back: when the work that it waits for last made progress. */
  readonly progressAtMs?: number;
  /** The hook holds a round back for another disk, which cannot destage for lack of space. */
  readonly isOutOfSpace?: boolean;
  /** The hook has work to do in each round, so rounds cannot be delegated to another host. */
  readonly needsRounds?: boolean;
  /**
   * Called under the image's lock, before the image is changed. It is called again until it is done. Between the calls
   * the destager waits until the rate has paid for the bytes that the hook wrote to the datastore.
   */
  beforeRound?(transfer: Transfer): Promise<{ isDone: boolean; writtenBytes: number }>;
  /** Called under the same lock once the image has the round, and before the checkpoint moves. */
  afterRound?(transfer: Transfer): Promise<void>;
  /** Called when the checkpoint has moved past a round. For a batch, it is called after each step and once more at the end. */
  advanced?(operations: readonly Operation[]): void;
  /** Called when a step of a batch has been written to the journal. */
  journaled?(bytes: number): void;
}
