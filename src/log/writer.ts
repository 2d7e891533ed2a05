import { giveBack } from '../io/buffers.js';
import { backoffMs, sleep } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, IoError, isOutOfSpace } from '../util/errors.js';
import { BLOCK_BYTES } from '../io/files.js';
import { timedOut } from '../util/call-limiter.js';
import { Queue } from '../util/queue.js';
import { clamp, formatDuration, KiB, roundDown } from '../util/units.js';
import { admissionRate } from '../rate/admission.js';
import { takeBatch } from './batch.js';
import type { Batch, Change } from './batch.js';
import type { Log } from './log.js';
import type { IoPriority } from './io-priority.js';
import { headerBytes, largestPayloadBytes, MOST_ENTRIES, SLOT_BYTES } from './record.js';
import type { EntryKind } from './record.js';

/** What the writer needs of whoever empties the log. */
export interface Outflow {
  /** How fast log space comes back when destaging runs flat out. */
  readonly freedBytesPerSecond: number;
  /** When the datastore last took something. */
  readonly progressAtMs: number;
  /** Why destaging fails, if it does. */
  readonly failure: string | undefined;
  /** Whether the datastore refuses writes for lack of space. */
  readonly isOutOfSpace: boolean;
  /** Called when a write is waiting for space. */
  hurry(): void;
}

/** A slowed writer gets a record of about this much of its rate, so that its waits stay short and even. */
const THROTTLED_RECORD_MS = 50;
const LONGEST_THROTTLE_MS = 500;
/** A timer that is this late shows that the process was paused, which is no fault of storage. */
const PAUSED_MS = 1000;

/**
 * Group commit. One record is in flight at a time, and the next holds all the changes that arrived meanwhile.
 * That also orders timeouts: a change that timed out was either dropped or is ahead of every later one.
 */
export class LogWriter {
  /** The time that it has waited for room, and its failed tries. */
  throttledMs = 0;
  errors = 0;
  private readonly queue = new Queue<Change>();
  /** The record in flight, and the next one if that is already made up. */
  private readonly batches: Batch[] = [];
  private running: Promise<void> | undefined;
  /** The first record of an epoch is a barrier, since the last owner may have answered a flush. */
  private barrierDue = true;
  private closed = false;
  private waitingForSpace = false;
  /** The last call on the pool failed for lack of space. */
  private isPoolFull = false;
  private progressAtMs = 0;
  /** What it owes to disks of a higher priority. */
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
    private readonly env: Environment,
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
    });
  }

  /** Keeps everything that arrives from now on out of the image until all that was acknowledged is durable there. */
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

  /** Fails what still waits, and lets the record in flight end. */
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
    while (this.hasWork) {
      const rate = this.admittedBytesPerSecond;
      const pauseMs = this.pauseMs(rate);
      const heldMs = this.closed ? 0 : this.suspended ? LONGEST_THROTTLE_MS : this.heldUntilMs - this.env.clock.nowMs();
      if (heldMs >= 1) await this.log.roomChanged.wait(heldMs);
      else if (this.restMs >= 1) await this.rest();
      else if (this.batches.length > 0) await this.commit(this.batches[0]!);
      else if (pauseMs >= 1) await this.waitForSpace(pauseMs);
      else if (this.prepare(rate, 0)) await this.commit(this.batches[0]!);
      else await this.makeRoom(2 * this.headerBytes + BLOCK_BYTES);
    }
    this.running = undefined;
  }

  private get hasWork(): boolean {
    return this.queue.length + this.batches.length > 0;
  }

  private get admittedBytesPerSecond(): number {
    return admissionRate(this.log.fullness, this.outflow.freedBytesPerSecond);
  }

  /** Makes up a record from the queue, unless the open segment has no room for one beside `takenBytes`. */
  private prepare(admittedBytesPerSecond: number, takenBytes: number): boolean {
    const admitted = clamp((admittedBytesPerSecond * THROTTLED_RECORD_MS) / 1000, 16 * KiB, this.ioPriority.pieceBytes);
    const limit = Math.min(admitted, this.mostPayloadBytes, this.log.roomBytes - takenBytes - 2 * this.headerBytes);
    if (limit >= BLOCK_BYTES) this.batches.push(takeBatch(this.queue, roundDown(limit, BLOCK_BYTES)));
    return limit >= BLOCK_BYTES;
  }

  /** How much longer the last record has to be paid for at the admitted rate. */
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

  private async commit(batch: Batch): Promise<void> {
    const { entries, changes, checksums, buffer } = batch;
    // A record that has to be later than another disk's waits for the clock, or commit times would run ahead of it.
    if (this.notBeforeMs > 0 && this.notBeforeMs > Math.max(this.env.clock.wallMs(), this.log.end.timeMs))
      await sleep(this.env.clock, 1);
    const content = { timeMs: this.log.beginCommit(this.notBeforeMs), barrier: this.barrierDue, entries, checksums };
    const neededBytes = buffer.length + this.headerBytes;
    this.barrierDue = false;
    this.lastRecord = { startedMs: this.env.clock.nowMs(), bytes: buffer.length };
    let durable = false;
    for (let failures = 0; !durable; failures++) {
      if (this.log.roomBytes < neededBytes) await this.makeRoom(neededBytes);
      if (this.closed) break;
      const writing = this.log.append(content, buffer);
      // What did not fit into this record is copied while the device is busy.
      if (this.queue.length > 0 && this.batches.length === 1 && this.admittedBytesPerSecond === Infinity) {
        this.prepare(Infinity, neededBytes);
      }
      try {
        await writing;
        durable = true;
        this.isPoolFull = false;
      } catch (error) {
        await this.backOff(error, failures);
      }
    }
    giveBack(this.batches.shift()!.buffer);
    this.progressAtMs = this.env.clock.nowMs();
    this.restMs += this.ioPriority.wrote(this.progressAtMs - this.lastRecord.startedMs);
    changes.forEach((change, index) => {
      const { offset, length } = entries[index]!;
      if (!durable) change.reject(diskClosed());
      else if (offset + length === change.offset + change.length) change.resolve();
    });
  }

  private async backOff(error: unknown, failures: number): Promise<void> {
    this.errors++;
    this.isPoolFull = isOutOfSpace(error);
    if (failures % 30 === 0)
      this.env.logger.error({ cause: errorMessage(error) }, 'cannot write to the pool; retrying');
    if (!this.closed) await this.log.roomChanged.wait(backoffMs(failures));
  }

  private expireAfter(delayMs: number): () => void {
    const { clock } = this.env;
    const dueMs = clock.nowMs() + delayMs;
    return clock.after(delayMs, () => {
      if (clock.nowMs() - dueMs >= PAUSED_MS) this.progressAtMs = clock.nowMs();
      this.expire();
    });
  }

  /** A change runs out of time only while nothing moves: waiting behind others, or for a slow datastore, is no fault. */
  private expire(): void {
    if (this.waitingForSpace) this.progressAtMs = Math.max(this.progressAtMs, this.outflow.progressAtMs);
    const nowMs = this.env.clock.nowMs();
    const leftMs = (change: Change): number => Math.max(change.arrivedMs, this.progressAtMs) + this.timeoutMs - nowMs;
    const error = this.explainTimeout();
    const taken = this.batches.flatMap((batch) => batch.changes);
    for (const change of taken) if (leftMs(change) <= 0) change.reject(error);
    while (this.queue.length > 0 && leftMs(this.queue.peek()!) <= 0) this.queue.shift()!.reject(error);
    const next = taken.find((change) => leftMs(change) > 0) ?? this.queue.peek();
    this.cancelTimer = next && this.expireAfter(leftMs(next));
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

function diskClosed(): IoError {
  return new IoError('EIO', 'the disk is closed');
}
