/**
 * Destages in batches, which is what `coalesce` means. A batch is a large run of records, of which only the last change to
 * each byte is written, in the order of the offsets. One that crosses a barrier goes this way:
 *
 * 1. The issued mark is stored at its end.
 * 2. Step by step, the snapshots save what it will overwrite, and it is written to the journal.
 * 3. The journal is committed. From here on the batch must be finished, by this owner or the next.
 * 4. Step by step, it is written to the image.
 * 5. The checkpoint is stored, and then the journal is retired.
 */
import type { Environment } from '../io/environment.js';
import type { Log } from '../log/log.js';
import type { LogRecord } from '../log/record.js';
import { errorMessage, isBug } from '../util/errors.js';
import { clamp } from '../util/units.js';
import { BatchChooser, type BatchChoice } from './batch-choice.js';
import { BatchSteps } from './batch-steps.js';
import { Batch, UnreadableBatchError } from './batch.js';
import type { DestagerParts, Destaging } from './destaging.js';
import type { Journal } from './journal.js';
import { Witnesses } from './witnesses.js';
import { WriteOutTrials } from './write-out-trials.js';

/** The part of the log's room that a batch covers at most, and the part that it may cover however full the log is. */
const SPAN = { most: 1 / 4, least: 1 / 16 };
/** After a batch was given up, rounds take over for a time that doubles with each one in a row. */
const PAUSE_MS = { least: 1000, most: 300_000 };
/** A journal gives its space back once it has not been used for this long. */
const JOURNAL_KEPT_MS = 60_000;

export class Batches {
  /** The batch that is under way. */
  current: BatchSteps | undefined;
  private readonly log: Log;
  private readonly trials = new WriteOutTrials();
  /** The records before these were in the log, and may have reached the image, when the disk was opened. */
  private readonly inherited: { endSequence: number; issuedSequence: number };
  /** The end of the last batch that this owner or an earlier one has committed. */
  private committedEndSequence = 0;
  private pause = { forMs: 0, untilMs: -Infinity };
  private keepJournalUntilMs = -Infinity;

  constructor(
    private readonly env: Environment,
    private readonly parts: DestagerParts,
    private readonly destager: Destaging,
  ) {
    this.log = parts.log;
    this.inherited = { endSequence: this.log.nextSequence, issuedSequence: this.log.issued.mark.sequence };
  }

  /**
   * A batch goes at full speed if the disk has turned to `fifo`, whose promise begins only after it, or if its journal keeps
   * the disk tied to a datastore that it has left.
   */
  get isOverdue(): boolean {
    return !!this.current && (this.destager.order === 'fifo' || !!this.parts.journal?.isLeftBehind);
  }

  /** How long an idle destager may rest before `settleJournal` has work again. */
  get restMs(): number | undefined {
    return this.parts.journal?.hasFile ? JOURNAL_KEPT_MS : undefined;
  }

  /** Must succeed before any other change to the image. It finishes a batch that an earlier owner has committed. */
  async settleJournal(): Promise<void> {
    const { destager, env, log } = this;
    const { journal } = this.parts;
    if (!journal?.hasFile) return;
    if (journal.isUnread) {
      const commit = await destager.underLock(() => journal.readInherited());
      // If damage has cost the log its last record, a new record has that number now.
      this.committedEndSequence = Math.min(commit?.endSequence ?? 0, this.inherited.endSequence);
    }
    if (this.committedEndSequence > log.checkpointSequence) {
      env.logger.info({}, 'finishing the batch that the last owner began');
      await this.withSteps(this.committedEndSequence, 1, (steps) => this.apply(steps));
    }
    if (!journal.isSettled) await journal.retire((work) => destager.underLock(work));
    if (env.clock.nowMs() >= this.keepJournalUntilMs) journal.drop();
  }

  /**
   * Carries out a whole batch. Gives false, and leaves the work to rounds, if none is worth making now.
   * @param first the record at the checkpoint
   */
  async step(first: LogRecord): Promise<boolean> {
    const { destager, env, log } = this;
    if (!this.areWanted || env.clock.nowMs() < this.pause.untilMs) return false;
    const journal = this.parts.journal?.isAvailable ? this.parts.journal : undefined;
    try {
      const choice = await this.choose(first, journal !== undefined);
      // Much may have changed while the log was read, so this asks again, and awaits nothing before the mark is advanced.
      if (!choice || !this.areWanted || destager.endOfWork(first) <= choice.last.sequence) return false;
      log.issued.advance(choice.last);
      await log.issued.store(false);
      const endSequence = choice.last.sequence + 1;
      if (journal && choice.crossesBarrier)
        await this.withSteps(endSequence, 2, (steps) => this.journalAndApply(steps, journal));
      else await this.withSteps(endSequence, 1, (steps) => this.apply(steps, isUnreadable));
      this.pause.forMs = 0;
    } catch (error) {
      if (isBug(error) || destager.stopped) throw error;
      this.giveUp(error);
    }
    return true;
  }

  /** No other host can read a log in a local pool, so none could finish its batch. */
  private get areWanted(): boolean {
    return this.destager.order === 'coalesce' && !this.log.isLocal;
  }

  private async choose(first: LogRecord, hasJournal: boolean): Promise<BatchChoice | undefined> {
    const { destager, log } = this;
    const { governor } = destager;
    const nowMs = this.env.clock.nowMs();
    const endSequence = Math.min(destager.endOfWork(first), log.nextSequence);
    const pacedBytes = (governor.pacedBytesPerSecond(nowMs) * governor.batchMs) / 1000;
    const chooser = new BatchChooser({
      mostCostBytes: governor.isFlatOut(nowMs) ? Infinity : pacedBytes / governor.amplification,
      // Space comes back only at the end, and writers have to get by on the headroom until then.
      mostSpanBytes: Math.max(log.usableBytes, log.usedBytes) * clamp(2 * (1 - log.fullness), SPAN.least, SPAN.most),
      isHeldBack: destager.heldBack(),
      // With no journal to say so, only the mark shows how far a half-applied batch of the last owner reaches.
      leastEndSequence: hasJournal && !this.parts.journal?.wasLost ? 0 : this.inherited.issuedSequence,
    });
    await log.visitDirty(endSequence, (_, record) => chooser.offer(record));
    const { choice } = chooser;
    // Writes that wait for the image should wait for a whole batch only if that saves flushes.
    return destager.isWriteThrough && !choice?.crossesBarrier ? undefined : choice;
  }

  private async withSteps(
    endSequence: number,
    passes: 1 | 2,
    work: (steps: BatchSteps) => Promise<void>,
  ): Promise<void> {
    const batch = await Batch.plan(this.env.clock, this.log, endSequence);
    try {
      await work((this.current = new BatchSteps(this.env, this.parts, this.destager, this.trials, batch, passes)));
    } finally {
      this.current = undefined;
      this.destager.governor.paidBytes = 0;
    }
  }

  private async journalAndApply(steps: BatchSteps, journal: Journal): Promise<void> {
    const { destager } = this;
    const witnesses = new Witnesses(this.parts.uncachedImage, steps.batch.calls);
    await journal.begin(steps.batch);
    // What a killed owner has left in the page cache must not pass for a witness's lasting contents.
    await destager.underLock(() => this.parts.uncachedImage.flush());
    await steps.run(
      'journal',
      (transfer, layout) =>
        destager.afterHooks(transfer, async () => {
          await journal.append(layout, transfer);
          await witnesses.look(layout.operations, transfer.blocks);
        }),
      // A step gets one attempt. Its success ends an earlier failure, under which no work would count as progress.
      (step) => destager.untilItWorks(step, () => true),
    );
    await destager.untilItWorks(() => destager.underLock(() => journal.commit(witnesses.chosen)));
    this.committedEndSequence = steps.batch.endSequence;
    await this.apply(steps);
    this.keepJournalUntilMs = this.env.clock.nowMs() + JOURNAL_KEPT_MS;
  }

  /** @param giveUp tells the failures after which rounds are to take over. Without it, the batch ends only when done. */
  private async apply(steps: BatchSteps, giveUp?: (error: unknown) => boolean): Promise<void> {
    const { destager } = this;
    const { batch } = steps;
    const write = destager.writeToImage.bind(destager);
    await steps.run('image', write, (step) => destager.untilItWorks(step, giveUp));
    await batch.forEachSlice((operations) => this.parts.backlog.release(operations, batch.last));
    await destager.untilItWorks(() => destager.finish(batch.last, batch.costBytes));
    for (const hook of destager.hooks) hook.advanced?.([]);
  }

  /** Rounds need no room for a journal, get as near to damage as can be, and report whatever stops them too. */
  private giveUp(error: unknown): void {
    const { clock, logger } = this.env;
    const forMs = clamp(2 * this.pause.forMs, PAUSE_MS.least, PAUSE_MS.most);
    this.pause = { forMs, untilMs: clock.nowMs() + forMs };
    this.keepJournalUntilMs = -Infinity;
    logger.warn({ cause: errorMessage(error) }, 'cannot coalesce; destaging in fifo order for now');
  }
}

function isUnreadable(error: unknown): boolean {
  return error instanceof UnreadableBatchError;
}
