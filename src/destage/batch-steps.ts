/** Takes a batch through the journal or to the image in paced steps. Each step is durable before the next begins. */
import { withAligned } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import { changeCostBytes } from '../log/record.js';
import { URGENT_FULLNESS } from '../rate/governor.js';
import { sum } from '../rate/share.js';
import { KiB, MiB } from '../util/units.js';
import { endOf, type Batch } from './batch.js';
import type { DestagerParts, Destaging } from './destaging.js';
import { layOutChunk, type ChunkLayout } from './journal-format.js';
import type { Operation } from './round.js';
import { Transfer } from './transfer.js';
import type { WriteOutTrials } from './write-out-trials.js';

export type Pass = 'journal' | 'image';

interface Step {
  readonly mostCalls: number;
  readonly mostWork: number;
  /** Its writes reach the storage one at a time. */
  readonly isInOrder: boolean;
}

/** Work is measured in bytes, and a call on the image counts as this many more. */
const CALL_WORK = 64 * KiB;
/** A step is sized to take about this long, since a handover waits for it. */
const AIM_MS = 500;
/** Each step pays for a flush, so it stays this large however slow the datastore is. */
const LEAST_WORK = 64 * CALL_WORK;
/**
 * A guest's read may have to wait for a whole flush. So for some time after each read, steps are very small. Their writes go
 * one at a time, so that a read can get in between.
 */
const WHILE_READING: Step = { mostCalls: 8, mostWork: 2 * MiB, isInOrder: true };
const READING_FOR_MS = 250;
/** The limit on writers reaches its whole strength within a fifth of the batch's size. */
const STEEPNESS = 5;

export class BatchSteps {
  /** The bytes that the batch writes to the datastore. */
  private readonly allBytes: number;
  private readonly allWork: number;
  private doneWork = 0;
  private stepWork = LEAST_WORK;
  private lastRead: { missBytes: number; atMs: number };

  /** @param passes how often the batch's data is written, which is twice if it goes through the journal */
  constructor(
    private readonly env: Pick<Environment, 'clock' | 'copyStepBytes'>,
    private readonly parts: DestagerParts,
    private readonly destager: Destaging,
    private readonly trials: WriteOutTrials,
    readonly batch: Batch,
    passes: 1 | 2,
  ) {
    trials.restart();
    this.allBytes = passes * batch.netBytes;
    this.allWork = this.allBytes + batch.calls * CALL_WORK;
    this.lastRead = { missBytes: parts.image.missBytes, atMs: -Infinity };
  }

  /** From 0 to 1, by the time that the work takes at full speed. */
  get donePart(): number {
    return Math.min(this.doneWork / this.allWork, 1);
  }

  /**
   * Space comes back only at the batch's end. So once the log is nearly full, writers get its headroom spread over the time
   * that the batch still needs. The limit sets in gradually, and only when the batch is going at full speed.
   */
  get admittedBytesPerSecond(): number {
    const { fullness, usableBytes } = this.parts.log;
    const leftPart = ((1 - this.donePart) * this.batch.spanBytes) / usableBytes;
    const waitedPart = Math.min(leftPart, STEEPNESS * (fullness - URGENT_FULLNESS));
    if (waitedPart <= 0) return Infinity;
    return (this.destager.governor.freedBytesPerSecond * Math.max(1 - fullness, 0)) / waitedPart;
  }

  /**
   * Goes through all of the batch, in the order of its offsets.
   * @param attempt is given each step as a function that reads and writes it, and may call that again after a failure
   */
  async run(
    pass: Pass,
    write: (transfer: Transfer, layout: ChunkLayout) => Promise<void>,
    attempt: (work: () => Promise<void>) => Promise<unknown>,
  ): Promise<void> {
    const { batch, destager, trials } = this;
    const { clock } = this.env;
    const workOf = (it: Operation): number => changeCostBytes(it) + (pass === 'image' ? CALL_WORK : 0);
    for (let next = batch.operationsFrom(0, this.mostBytes); next.length > 0;) {
      await this.untilDue();
      const step = this.nextStep(pass);
      const operations = this.cut(next, workOf, step);
      const layout = layOutChunk(operations);
      const startedMs = clock.nowMs();
      await withAligned(layout.bytes, async (chunk) => {
        let transfer: Transfer | undefined;
        await attempt(async () => {
          if (!transfer) await batch.read(operations, layout.operations, chunk);
          transfer ??= new Transfer(batch.first.sequence, layout.operations, chunk);
          transfer.isInOrder = step.isInOrder;
          await write(transfer, layout);
        });
      });
      const tookMs = clock.nowMs() - startedMs;
      const bytes = sum(operations, changeCostBytes);
      this.noteStep(bytes, sum(operations, workOf), tookMs);
      if (pass === 'image') trials.noteStep(operations.length, bytes, tookMs);
      for (const hook of destager.hooks) {
        if (pass === 'image') hook.advanced?.(operations);
        else hook.journaled?.(layout.bytes);
      }
      next = batch.operationsFrom(endOf(operations), this.mostBytes);
    }
  }

  /** Waits until the hooks let the batch go on, and the rate has paid for its steps so far. */
  private async untilDue(): Promise<void> {
    const { batch, destager, env } = this;
    const isPaid = (): boolean => destager.pacer.creditBytes > 0 || destager.governor.isFlatOut(env.clock.nowMs());
    while (destager.endOfWork(batch.first) <= batch.first.sequence || !isPaid()) await destager.waitForTick();
  }

  private nextStep(pass: Pass): Step {
    const { trials } = this;
    const isInOrder = pass === 'image' && trials.isInOrder;
    const isGuestReading = this.isGuestReading;
    // With the log nearly full, giving way would slow the guest's writes by more than it speeds up its reads.
    if (isGuestReading && this.parts.log.fullness < URGENT_FULLNESS)
      return { ...WHILE_READING, ...(pass === 'journal' && { mostCalls: Infinity }) };
    const isSmall = isGuestReading || (pass === 'image' && trials.isTrial);
    return { mostCalls: Infinity, mostWork: isSmall ? LEAST_WORK : this.stepWork, isInOrder };
  }

  /** Takes as many calls from the front as make a step, and at least one. */
  private cut(operations: readonly Operation[], workOf: (operation: Operation) => number, step: Step): Operation[] {
    const { governor, pacer } = this.destager;
    const paidBytes = governor.isFlatOut(this.env.clock.nowMs()) ? Infinity : pacer.creditBytes / this.chargePerByte;
    const left = { bytes: Math.min(this.mostBytes, paidBytes), work: step.mostWork };
    const end = operations.findIndex(
      (it, index) => Math.min((left.bytes -= changeCostBytes(it)), (left.work -= workOf(it))) < 0 && index > 0,
    );
    return operations.slice(0, Math.min(end < 0 ? Infinity : end, step.mostCalls));
  }

  private get mostBytes(): number {
    return Math.min(this.destager.mostReadBytes, this.env.copyStepBytes ?? Infinity);
  }

  private get isGuestReading(): boolean {
    const { missBytes } = this.parts.image;
    const nowMs = this.env.clock.nowMs();
    if (missBytes !== this.lastRead.missBytes) this.lastRead = { missBytes, atMs: nowMs };
    return nowMs - this.lastRead.atMs < READING_FOR_MS;
  }

  /**
   * The rate counts what the guest has written. A batch that writes less than that is stretched, since a backlog that was
   * emptied early would only make the next batch smaller. When destaging is urgent, it pays only for what it writes.
   */
  private get chargePerByte(): number {
    return this.destager.governor.isUrgent(this.env.clock.nowMs())
      ? 1
      : Math.max(this.batch.costBytes / this.allBytes, 1);
  }

  private noteStep(bytes: number, work: number, tookMs: number): void {
    const { batch, destager } = this;
    const ownBytes = (bytes / this.allBytes) * batch.costBytes;
    if (!destager.governor.isFlatOut(this.env.clock.nowMs())) destager.pacer.owe(bytes * this.chargePerByte);
    destager.noteCost(ownBytes, Math.max(bytes - ownBytes, 0));
    destager.governor.noteRound((work / this.allWork) * batch.spanBytes, tookMs);
    destager.governor.paidBytes += ownBytes;
    this.doneWork += work;
    // A quick step may have been small for another reason, so it never makes the next one smaller.
    const fittingWork = work * Math.min(AIM_MS / tookMs, 4);
    this.stepWork = Math.max(fittingWork, tookMs > AIM_MS ? LEAST_WORK : this.stepWork);
  }
}
