/** What the destager offers to its two ways of working, `rounds.ts` and `batches.ts`. */
import type { BlockDevice } from '../io/block-device.js';
import type { IoPriority } from '../log/io-priority.js';
import type { Log, PlacedRecord } from '../log/log.js';
import type { LogRecord } from '../log/record.js';
import type { Governor } from '../rate/governor.js';
import type { WriteHistory } from '../rate/history.js';
import type { Pacer } from '../rate/pacer.js';
import type { Range } from '../util/range-set.js';
import type { Delegator } from './delegated-round.js';
import type { DestageHook } from './hook.js';
import type { Journal } from './journal.js';
import type { DestageOrder } from './round.js';
import type { Transfer } from './transfer.js';

export interface DestagerParts {
  readonly log: Log;
  readonly image: BlockDevice & {
    /** What the guest has read from the datastore. */
    readonly missBytes: number;
    changedElsewhere(offset: number, length: number): Promise<void>;
  };
  /** For reads that are not the guest's. Nothing may be written through it. */
  readonly uncachedImage: BlockDevice;
  readonly backlog: {
    readonly history: WriteHistory;
    /** Called with ranges that are durable in the image, before their space in the log is freed. */
    release(ranges: readonly Range[], through: PlacedRecord): void;
    checkReleased(): void;
  };
  readonly ioPriority: IoPriority;
  /** `start` calls this once. It is a function because most hooks need the disk, which is built around the destager. */
  readonly hooks: () => readonly DestageHook[];
  readonly delegator: Delegator | undefined;
  readonly journal: Journal | undefined;
}

export interface Destaging {
  readonly governor: Governor;
  readonly pacer: Pacer;
  readonly hooks: readonly DestageHook[];
  readonly order: DestageOrder;
  readonly isWriteThrough: boolean;
  readonly stopped: boolean;
  /** The most to read from the pool in one go. */
  readonly mostReadBytes: number;
  /**
   * Asks the hooks before which record the work that begins with `first` must end, and lets the pacer earn its credit.
   * A snapshot can be placed anywhere after the issued mark, so the caller must advance that before it awaits anything.
   */
  endOfWork(first: LogRecord): number;
  /** Gives a test for the records that the rewind window holds back now. */
  heldBack(): (record: LogRecord) => boolean;
  /** Waits until the pacer's next tick, or until something has changed. It fails once the destager is stopped. */
  waitForTick(): Promise<void>;
  underLock<T>(work: () => Promise<T>): Promise<T>;
  /** Under the lock: lets the hooks prepare for a transfer, and then calls `write`. */
  afterHooks(transfer: Transfer, write: () => Promise<void>): Promise<void>;
  /** Makes a transfer durable in the image and its mirrors. */
  writeToImage(transfer: Transfer): Promise<void>;
  /** Counts bytes that were destaged towards the rate's allowance for what is written besides them. */
  noteCost(ownBytes: number, extraBytes?: number): void;
  /** Moves the checkpoint past records that are durable in the image, and that the backlog has released. */
  finish(through: PlacedRecord, costBytes: number): Promise<void>;
  /** Retries for ever. It fails only after a bug, a stop, or an error for which `giveUp` is true. */
  untilItWorks(work: () => Promise<void>, giveUp?: (error: unknown) => boolean): Promise<unknown>;
}
