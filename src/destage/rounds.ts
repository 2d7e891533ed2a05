/**
 * Destages in rounds. A round reads a few records from the log, writes them to the image, flushes the image and then stores
 * the checkpoint. It never crosses a barrier, so the image is always a state that the guest could have left.
 */
import { withAligned } from '../io/buffers.js';
import type { Log } from '../log/log.js';
import { costBytes, endPosition, type LogRecord } from '../log/record.js';
import type { Segment } from '../log/segment.js';
import { sum } from '../rate/share.js';
import type { Clock } from '../util/clock.js';
import { assert, ignoreUnlessBug } from '../util/errors.js';
import { clamp, KiB } from '../util/units.js';
import type { DestagerParts, Destaging } from './destaging.js';
import { chooseRecords, planOperations, type Operation } from './round.js';
import { Transfer, wholeRecords } from './transfer.js';

/** A round is sized to take about this long. */
const AIM_MS = 250;
const SMALLEST_ROUND_BYTES = 256 * KiB;
/** When rounds follow each other this closely, the issued mark is stored ahead, so that most need not store it. */
const QUICK_ROUNDS_MS = 100;
/** A round that covers less than this part of its segment costs more to delegate than to carry out. */
const LEAST_DELEGATED_PART = 1 / 64;

export class Rounds {
  private readonly log: Log;
  /** The last round that another host was asked to carry out. */
  private delegated: { sequence: number; endSequence: number } | undefined;
  private lastRoundMs = -Infinity;

  constructor(
    private readonly clock: Clock,
    private readonly parts: DestagerParts,
    private readonly destager: Destaging,
  ) {
    this.log = parts.log;
  }

  /**
   * A helper that did not answer may still write its round. The next round must then be the same one, because the late write
   * would overwrite the newer data of a longer round or a batch.
   */
  get mustRepeat(): boolean {
    return this.delegated?.sequence === this.log.checkpointSequence;
  }

  /**
   * Carries out one round, or else waits until one may be due.
   * @param first the record at the checkpoint, which lies in `segment`
   */
  async step(segment: Segment, first: LogRecord): Promise<void> {
    const records = this.choose(first, await segment.recordsFrom(first.sequence));
    await (records.length > 0 ? this.destage(segment, records) : this.destager.waitForTick());
  }

  /** There are no records while the rate, a hook or the rewind window holds them back. */
  private choose(first: LogRecord, records: Iterable<LogRecord>): LogRecord[] {
    const { destager } = this;
    const { governor } = destager;
    if (this.mustRepeat) return [...records].filter((it) => it.sequence < this.delegated!.endSequence);
    const endSequence = destager.endOfWork(first);
    const spanBytes = clamp(
      (governor.speedBytesPerSecond * AIM_MS) / 1000,
      SMALLEST_ROUND_BYTES,
      destager.mostReadBytes,
    );
    const creditBytes = governor.isFlatOut(this.clock.nowMs()) ? Infinity : destager.pacer.creditBytes;
    const chosen = chooseRecords(records, { creditBytes, spanBytes, endSequence, isHeldBack: destager.heldBack() });
    if (chosen.length > 0) this.log.issued.advance(chosen.at(-1)!);
    return chosen;
  }

  private async destage(segment: Segment, chosen: readonly LogRecord[]): Promise<void> {
    const { destager, log } = this;
    const [first, last] = [chosen[0]!, chosen.at(-1)!];
    assert(first.sequence === log.checkpointSequence, 'a round begins at the checkpoint');
    assert(last.sequence < log.issued.mark.sequence, 'the issued mark covers the round');
    const startedMs = this.clock.nowMs();
    const isQuick = destager.isWriteThrough || startedMs - this.lastRoundMs < QUICK_ROUNDS_MS;
    const storeIssuedMark = (): Promise<void> =>
      log.issued.store(isQuick && (destager.isWriteThrough || destager.governor.rewindMs === 0));
    this.lastRoundMs = startedMs;
    // Spend before the hooks add their cost. Their debt would otherwise be paid from this round's credit.
    destager.pacer.spend(sum(chosen, costBytes));
    const helper = this.findHelper(segment, chosen);
    if (helper && (await storeIssuedMark().then(helper))) return this.finishDelegated(segment, chosen, startedMs);
    await withAligned(endPosition(last) - first.position, async (blocks) => {
      const records = await segment.readBlocks(blocks, first.position, () => wholeRecords(segment, chosen, blocks));
      const transfer = Transfer.ofRound(records, blocks, destager.order);
      await destager.untilItWorks(async () => {
        await storeIssuedMark();
        await destager.writeToImage(transfer);
        await this.finish(segment, records, transfer.operations, startedMs);
      });
    });
  }

  /**
   * If another host can take this round, gives a function that delegates it and resolves to whether the image has it.
   * If the image does not, this host must carry out the very same round.
   */
  private findHelper(segment: Segment, records: readonly LogRecord[]): (() => Promise<boolean>) | undefined {
    const { destager, log } = this;
    const [first, last] = [records[0]!, records.at(-1)!];
    const hooksAllow = (): boolean => !destager.hooks.some((hook) => hook.needsRounds);
    const isLarge = endPosition(last) - first.position >= LEAST_DELEGATED_PART * segment.sizeBytes;
    const mayDelegate = isLarge && !destager.isWriteThrough && log.delegatedSequence !== first.sequence && hooksAllow();
    const helper = mayDelegate && this.parts.delegator?.helperFor(segment, log.dirtySegments().length);
    if (!helper) return undefined;
    const where = { owner: log.epochKey, epoch: segment.epoch.number, segment: segment.number };
    return async () => {
      log.refuseIfHalted();
      this.delegated = { sequence: (log.delegatedSequence = first.sequence), endSequence: last.sequence + 1 };
      if (!(await helper({ ...where, ...this.delegated, order: destager.order }))) return false;
      // Taking the lock makes a shared file system drop the pages that this host has cached. The hooks are asked again,
      // because a mirror may have been added meanwhile.
      return (await destager.underLock(() => Promise.resolve(hooksAllow())).catch(ignoreUnlessBug)) ?? false;
    };
  }

  private async finishDelegated(segment: Segment, records: readonly LogRecord[], startedMs: number): Promise<void> {
    const operations = planOperations(records, this.destager.order);
    await Promise.all(operations.map(({ offset, length }) => this.parts.image.changedElsewhere(offset, length)));
    await this.destager.untilItWorks(() => this.finish(segment, records, operations, startedMs));
  }

  /** Ends a round that is durable in the image. */
  private async finish(
    segment: Segment,
    records: readonly LogRecord[],
    operations: readonly Operation[],
    startedMs: number,
  ): Promise<void> {
    const { destager } = this;
    const through = { segment, record: records.at(-1)! };
    const bytes = sum(records, costBytes);
    this.parts.backlog.release(operations, through);
    await destager.finish(through, bytes);
    destager.governor.noteRound(endPosition(through.record) - records[0]!.position, this.clock.nowMs() - startedMs);
    destager.noteCost(bytes);
    for (const hook of destager.hooks) hook.advanced?.(operations);
  }
}
