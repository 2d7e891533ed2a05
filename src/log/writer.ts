import { giveBack } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import { BurstAllowance } from '../rate/admission.js';
import { timedOut } from '../util/call-limiter.js';
import { sleep } from '../util/clock.js';
import { errorMessage, IoError, isBug, isOutOfSpace } from '../util/errors.js';
import { Queue } from '../util/queue.js';
import { backoffMs, isWorthLogging } from '../util/retry.js';
import { reportBug, type TaskEnvironment } from '../util/task.js';
import { clamp, formatDuration, KiB, roundDown } from '../util/units.js';
import { takeBatch, type Batch, type Change } from './batch.js';
import type { IoPriority } from './io-priority.js';
import { diskClosed, type Log, type RecordContent } from './log.js';
import { headerBytes, largestPayloadBytes, MOST_ENTRIES, SLOT_BYTES, type EntryKind } from './record.js';

/** What the writer needs to know of the destager. */
export interface Outflow {
  /** How fast writers may fill the log. */
  readonly admittedBytesPerSecond: number;
  /** The room in the log that a burst may take ahead of that rate. */
  readonly spareBytes: number;
  /** When destaging last made progress. */
  readonly progressAtMs: number;
  /** Why destaging fails, if it does. */
  readonly failure: string | undefined;
  /** Whether the datastore refuses writes for lack of space. */
  readonly isOutOfSpace: boolean;
  /** Called when a write is waiting for space. */
  hurry(): void;
  /** Has destaging that fails try again at once. */
  retryNow(): void;
}

/** While writes are slowed, a record holds what is admitted in this time, so that the waits stay short and even. */
const THROTTLED_RECORD_MS = 50;
const LONGEST_THROTTLE_MS = 500;
/** A timer that is this late shows that the process was paused. Storage is not to blame, so the timeouts start again. */
const PAUSED_MS = 1000;
/** How long the destager's last try gets to make progress, before a change fails for lack of room. */
const LAST_TRY_MS = 100;

/** A write of this size gains nothing from sharing a record with others. */
const LARGE_CHANGE_BYTES = 128 * KiB;

interface PendingBatch extends Batch {
  /** Set when its record is begun. A record that is written again keeps its content. */
  begun?: { readonly content: RecordContent; readonly atMs: number };
}

/**
 * Appends changes to the log by group commit: a record holds all the changes that arrived since the last one was made.
 * Several records may be in flight, but they take their places in the log, and are answered, in the order of the queue. So
 * a change that timed out cannot land on top of a later one: it was either dropped from the queue, or is in the log ahead
 * of every later change.
 *
 * Every write of a guest passes through here, so the loops are written out and use neither `BackgroundTask` nor `retry`.
 */
export class LogWriter {
  /** The total time spent waiting for room in the log. */
  throttledMs = 0;
  /** How many calls on the pool have failed. */
  errors = 0;
  private readonly queue = new Queue<Change>();
  /** The records that are made and not yet answered, oldest first. Those in flight are at the front. */
  private readonly batches: PendingBatch[] = [];
  private readonly burst = new BurstAllowance();
  private isOverlapDue = false;
  private running: Promise<void> | undefined;
  /** The first record of an epoch is a barrier, since the last owner may have answered a flush. */
  private barrierDue = true;
  private closed = false;
  private waitingForSpace = false;
  /** The last call on the pool failed for lack of space. */
  private isPoolFull = false;
  private progressAtMs = 0;
  /** How long to rest before the next record, to make way for disks of a higher priority. */
  private restMs = 0;
  private heldUntilMs = -Infinity;
  private notBeforeMs = 0;
  private suspended = false;
  private lastRecord = { startedMs: 0, bytes: 0 };
  private cancelTimer: (() => void) | undefined;
  private readonly mostPayloadBytes: number;
  /** The largest header. A record needs this twice beside its payload, the second time in the summary. */
  private readonly headerBytes: number;

  constructor(
    private readonly env: TaskEnvironment,
    private readonly log: Log,
    private readonly outflow: Outflow,
    private readonly ioPriority: IoPriority,
    private readonly timeoutMs: number,
  ) {
    this.mostPayloadBytes = largestPayloadBytes(log.segmentBytes);
    const mostEntries = Math.min(MOST_ENTRIES, this.mostPayloadBytes / SLOT_BYTES);
    this.headerBytes = headerBytes(mostEntries, this.mostPayloadBytes / BLOCK_BYTES);
  }

  /** Resolves once the change is durable in the log. */
  append(kind: EntryKind, offset: number, length: number, data?: Buffer): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.closed) return reject(diskClosed());
      const { clock } = this.env;
      this.queue.push({ kind, offset, length, data, arrivedMs: clock.nowMs(), takenBytes: 0, resolve, reject });
      this.cancelTimer ??= this.expireAfter(this.timeoutMs);
      this.running ??= this.run();
      if (this.mayOverlap && !this.isOverlapDue) void this.overlapSoon();
    });
  }

  /**
   * Makes the next record a barrier, which is not destaged until all earlier records are durable in the image.
   * @param notBeforeMs the earliest commit time that it may have
   */
  barrier(notBeforeMs = 0): void {
    this.barrierDue = true;
    this.notBeforeMs = Math.max(this.notBeforeMs, notBeforeMs);
  }

  /** While this is set, no record is begun. */
  set isSuspended(isSuspended: boolean) {
    this.suspended = isSuspended;
    this.log.roomChanged.notify();
  }

  /** Begins no record for this long. The changes that wait start their timeouts again. */
  hold(limitMs: number): void {
    this.progressAtMs = this.env.clock.nowMs();
    this.heldUntilMs = this.progressAtMs + limitMs;
  }

  /** Resolves when no change is waiting or in flight. */
  async idle(): Promise<void> {
    await this.running;
  }

  /** Fails what still waits, and lets the records in flight end. */
  async close(): Promise<void> {
    this.closed = true;
    this.cancelTimer?.();
    while (this.queue.length > 0) this.queue.shift()!.reject(diskClosed());
    this.log.roomChanged.notify();
    await this.running;
  }

  private async run(): Promise<void> {
    // Lets the other requests that arrived in the same packet join the first record.
    await Promise.resolve();
    try {
      while (this.hasWork) {
        const rate = this.admittedBytesPerSecond;
        const pauseMs = this.pauseMs(rate);
        const { heldMs } = this;
        if (this.batches[0]?.begun) await this.commit(this.batches[0]);
        else if (heldMs >= 1) await this.log.roomChanged.wait(heldMs);
        else if (this.restMs >= 1) await this.rest();
        else if (this.batches.length > 0) await this.commit(this.batches[0]!);
        else if (pauseMs >= 1) await this.waitForSpace(pauseMs);
        else if (this.prepare(rate)) await this.commit(this.batches[0]!);
        else await this.makeRoom(2 * this.headerBytes + BLOCK_BYTES);
      }
    } catch (error) {
      // Failures of storage are retried further down, so this is a bug.
      this.stopAfterBug(error);
      // The log must not be closed under a write.
      await this.log.abandonAppends();
      for (const { changes } of this.batches.splice(0)) for (const change of changes) change.reject(diskClosed());
    }
    this.running = undefined;
  }

  private get heldMs(): number {
    return this.closed ? 0 : this.suspended ? LONGEST_THROTTLE_MS : this.heldUntilMs - this.env.clock.nowMs();
  }

  private get hasWork(): boolean {
    return this.queue.length + this.batches.length > 0;
  }

  private get admittedBytesPerSecond(): number {
    const { admittedBytesPerSecond } = this.outflow;
    const oldest = this.queue.peek();
    if (admittedBytesPerSecond === Infinity || !oldest) return admittedBytesPerSecond;
    const nowMs = this.env.clock.nowMs();
    return this.burst.admits(nowMs - oldest.arrivedMs, nowMs, this.outflow.spareBytes)
      ? Infinity
      : admittedBytesPerSecond;
  }

  /** Prepares a record from the queue. Gives false if that fails, or if there is no room. */
  private prepare(admittedBytesPerSecond: number): boolean {
    const admitted = clamp((admittedBytesPerSecond * THROTTLED_RECORD_MS) / 1000, 16 * KiB, this.ioPriority.pieceBytes);
    const limit = Math.min(admitted, this.mostPayloadBytes, this.log.roomBytes - 2 * this.headerBytes);
    if (limit < BLOCK_BYTES) return false;
    const changes: Change[] = [];
    try {
      const batch = takeBatch(this.queue, roundDown(limit, BLOCK_BYTES), changes);
      this.batches.push(batch);
      this.burst.spend(batch.buffer.length);
      return true;
    } catch (error) {
      // Without a bug, there was no memory for the record. Its changes fail alone, with what is left of the last one.
      if (isBug(error)) this.stopAfterBug(error);
      else if (this.queue.peek() === changes.at(-1)) this.queue.shift();
      for (const change of changes) change.reject(this.closed ? diskClosed() : (error as Error));
      return false;
    }
  }

  private stopAfterBug(error: unknown): void {
    reportBug(this.env, error, 'write to the log');
    void this.close();
  }

  /** How long to wait before the next record, so that the last one keeps to the admitted rate. */
  private pauseMs(admittedBytesPerSecond: number): number {
    if (admittedBytesPerSecond === Infinity) return 0;
    if (admittedBytesPerSecond === 0) return LONGEST_THROTTLE_MS;
    const { startedMs, bytes } = this.lastRecord;
    return startedMs + clamp((bytes * 1000) / admittedBytesPerSecond, 0, LONGEST_THROTTLE_MS) - this.env.clock.nowMs();
  }

  private async rest(): Promise<void> {
    await sleep(this.env.clock, this.restMs);
    this.restMs = 0;
  }

  private async waitForSpace(limitMs: number): Promise<void> {
    const startedMs = this.env.clock.nowMs();
    this.waitingForSpace = true;
    this.outflow.hurry();
    await this.log.roomChanged.wait(limitMs);
    this.progressAtMs = Math.max(this.progressAtMs, this.outflow.progressAtMs);
    this.waitingForSpace = false;
    this.throttledMs += this.env.clock.nowMs() - startedMs;
  }

  /** Returns when the log has the room, or when nothing needs it any more. */
  private async makeRoom(bytes: number): Promise<void> {
    for (let failures = 0; !this.closed && this.hasWork;) {
      try {
        if (await this.log.makeRoom(bytes)) return;
        await this.waitForSpace(LONGEST_THROTTLE_MS);
      } catch (error) {
        await this.backOff(error, failures++);
      }
    }
  }

  /**
   * The next record must have a later commit time than another disk's. It waits a moment for the wall clock to get there,
   * or disks that flush in turn would push their commit times ever further ahead of it.
   */
  private get isTooEarly(): boolean {
    return this.notBeforeMs > 0 && this.notBeforeMs > Math.max(this.env.clock.wallMs(), this.log.end.timeMs);
  }

  private begin(batch: PendingBatch): NonNullable<PendingBatch['begun']> {
    if (batch.begun) return batch.begun;
    const { entries, checksums, buffer } = batch;
    const { timeMs, leadSeconds } = this.log.beginCommit(this.notBeforeMs);
    const content = { timeMs, leadSeconds, barrier: this.barrierDue, entries, checksums };
    this.barrierDue = false;
    this.lastRecord = { startedMs: this.env.clock.nowMs(), bytes: buffer.length };
    return (batch.begun = { content, atMs: this.lastRecord.startedMs });
  }

  private issue(batch: PendingBatch): void {
    this.log.append(this.begin(batch).content, batch.buffer);
  }

  private async overlapSoon(): Promise<void> {
    this.isOverlapDue = true;
    // Lets the other requests that arrived in the same packet join the record.
    await Promise.resolve();
    this.isOverlapDue = false;
    try {
      this.overlap();
    } catch (error) {
      this.stopAfterBug(error);
    }
  }

  /** Issues more records beside those in flight. */
  private overlap(): void {
    while (this.mayOverlap) {
      const at = this.log.recordsInFlight;
      if (!(this.batches[at] ?? this.isWorthAnotherRecord) || !this.isUnhindered) return;
      if (!this.batches[at] && !this.prepare(Infinity)) return;
      const batch = this.batches[at]!;
      if (this.log.roomBytes < batch.buffer.length + this.headerBytes) return;
      this.issue(batch);
    }
  }

  private get mayOverlap(): boolean {
    const { recordsInFlight, mostInFlight } = this.log;
    return recordsInFlight > 0 && recordsInFlight < mostInFlight;
  }

  /** Each record costs a header and a call, so a deep queue of small writes is slower in many records than in two. */
  private get isWorthAnotherRecord(): boolean {
    const next = this.queue.peek();
    if (!next) return false;
    if (next.data && next.length >= LARGE_CHANGE_BYTES) return true;
    return this.queue.length >= this.batches.reduce((sum, { changes }) => sum + changes.length, 0);
  }

  /** A writer that is slowed or held for any reason keeps to one record at a time. */
  private get isUnhindered(): boolean {
    if (this.closed || this.heldMs >= 1 || this.restMs >= 1 || this.isTooEarly) return false;
    return this.admittedBytesPerSecond === Infinity && this.ioPriority.pieceBytes === Infinity;
  }

  /** Sees the oldest record through, whether or not it is in flight already, and answers its changes. */
  private async commit(batch: PendingBatch): Promise<void> {
    const { entries, changes, buffer } = batch;
    if (!batch.begun && this.isTooEarly) await sleep(this.env.clock, 1);
    const { atMs } = this.begin(batch);
    const neededBytes = buffer.length + this.headerBytes;
    let durable = false;
    for (let failures = 0; !durable; failures++) {
      if (this.log.recordsInFlight === 0) {
        if (this.log.roomBytes < neededBytes) await this.makeRoom(neededBytes);
        if (this.closed) break;
        this.issue(batch);
        // Copy what did not fit into this record while the device is busy.
        if (this.queue.length > 0 && this.batches.length === 1 && this.admittedBytesPerSecond === Infinity)
          this.prepare(Infinity);
      }
      this.overlap();
      try {
        await this.log.untilOldestWritten();
        durable = true;
        this.isPoolFull = false;
      } catch (error) {
        await this.backOff(error, failures);
      }
    }
    if (durable) this.log.commitOldest();
    this.progressAtMs = this.env.clock.nowMs();
    this.restMs += this.ioPriority.wrote(this.progressAtMs - atMs);
    changes.forEach((change, index) => {
      const { offset, length } = entries[index]!;
      if (!durable) change.reject(diskClosed());
      else if (offset + length === change.offset + change.length) change.resolve();
    });
    // The batch stays listed until its changes are answered, so that a bug before this point fails them.
    giveBack(this.batches.shift()!.buffer);
  }

  private async backOff(error: unknown, failures: number): Promise<void> {
    if (isBug(error)) throw error;
    this.errors++;
    this.isPoolFull = isOutOfSpace(error);
    if (isWorthLogging(failures))
      this.env.logger.error({ cause: errorMessage(error) }, 'cannot write to the pool; retrying');
    if (!this.closed) await this.log.roomChanged.wait(backoffMs(failures));
  }

  private expireAfter(delayMs: number, triedAtMs?: number): () => void {
    const { clock } = this.env;
    const dueMs = clock.nowMs() + delayMs;
    return clock.after(delayMs, () => {
      if (clock.nowMs() - dueMs >= PAUSED_MS) this.progressAtMs = clock.nowMs();
      if (triedAtMs !== undefined || !this.waitingForSpace || !this.outflow.failure) return this.expire(triedAtMs);
      // The destager pauses between its tries, so what made it fail may have gone without its knowing.
      this.outflow.retryNow();
      this.cancelTimer = this.expireAfter(LAST_TRY_MS, clock.nowMs());
    });
  }

  /** A change times out only while nothing moves. It may wait for any time behind other changes or a slow datastore. */
  private expire(atMs = this.env.clock.nowMs()): void {
    if (this.waitingForSpace) this.progressAtMs = Math.max(this.progressAtMs, this.outflow.progressAtMs);
    const leftMs = (change: Change): number => Math.max(change.arrivedMs, this.progressAtMs) + this.timeoutMs - atMs;
    const error = this.explainTimeout();
    const taken = this.batches.flatMap((batch) => batch.changes);
    for (const change of taken) if (leftMs(change) <= 0) change.reject(error);
    while (this.queue.length > 0 && leftMs(this.queue.peek()!) <= 0) this.queue.shift()!.reject(error);
    const next = taken.find((change) => leftMs(change) > 0) ?? this.queue.peek();
    this.cancelTimer = next && this.expireAfter(Math.max(atMs + leftMs(next) - this.env.clock.nowMs(), 0));
  }

  /** ENOSPC tells the client that freeing space will help, and QEMU pauses its guest on it. */
  private explainTimeout(): IoError {
    const { log, outflow, timeoutMs, waitingForSpace } = this;
    const noRoom = (code: string, what: string): IoError =>
      new IoError(code, `${what} has no room, and none came free in ${formatDuration(timeoutMs)}`);
    if (waitingForSpace && outflow.isOutOfSpace) return noRoom('ENOSPC', 'the log is full because the datastore');
    const isPoolFull = this.isPoolFull || (waitingForSpace && log.supply.isOutOfSpace);
    if (isPoolFull && !outflow.failure) return noRoom('ENOSPC', "the pool's file system");
    return waitingForSpace ? noRoom('EIO', 'the pool') : timedOut('the pool', timeoutMs);
  }
}
