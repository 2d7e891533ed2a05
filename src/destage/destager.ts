/**
 * Moves a disk's log into its image, in rounds. A round reads records from the log, writes them to the image, flushes
 * the image and then stores the checkpoint. Whatever fails is retried for ever, since the log may hold the only copy.
 */
import type { BlockDevice } from '../io/block-device.js';
import { withAligned } from '../io/buffers.js';
import type { Lock } from '../io/files.js';
import type { IoPriority } from '../log/io-priority.js';
import type { Log } from '../log/log.js';
import { costBytes, endPosition, MOST_PAYLOAD_BYTES, type LogRecord } from '../log/record.js';
import type { Segment } from '../log/segment.js';
import type { Outflow } from '../log/writer.js';
import { Governor, URGENT_FULLNESS } from '../rate/governor.js';
import type { WriteHistory } from '../rate/history.js';
import { Pacer } from '../rate/pacer.js';
import type { RateSettings } from '../rate/plan.js';
import { sum } from '../rate/share.js';
import { Condition } from '../util/clock.js';
import { assert, errorMessage, ForebayError, ignoreUnlessBug, isOutOfSpace } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import { backoffMs, isWorthLogging, retry, type RetryOptions } from '../util/retry.js';
import { BackgroundTask, type TaskEnvironment } from '../util/task.js';
import { clamp, KiB, MiB } from '../util/units.js';
import type { Delegator } from './delegated-round.js';
import { Drains } from './drains.js';
import type { DestageHook } from './hook.js';
import { chooseRecords, planOperations, type DestageOrder, type Operation } from './round.js';
import { Transfer } from './transfer.js';

export interface DestageSettings extends RateSettings {
  readonly order: DestageOrder;
  readonly ioTimeoutMs: number;
  /** Locks the image for one round. It fails while an earlier owner, which may still be writing, has the lock. */
  readonly lockImage?: () => Promise<Lock>;
}

interface DestagerParts {
  readonly log: Log;
  readonly image: BlockDevice & { changedElsewhere(offset: number, length: number): Promise<void> };
  readonly backlog: {
    readonly history: WriteHistory;
    /** Called with records that are durable in the image, before their space in the log is freed. */
    release(segment: Segment, records: readonly LogRecord[]): void;
  };
  readonly ioPriority: IoPriority;
  /** `start` calls this once. It is a function because most hooks need the disk, which is built around the destager. */
  readonly hooks: () => readonly DestageHook[];
  readonly delegator: Delegator | undefined;
}

/** `coalesce` saves calls only within a round, so it waits longer and makes larger rounds. */
const ROUNDS = {
  fifo: { tickMs: 250, aimMs: 250, mostBytes: 8 * MiB },
  coalesce: { tickMs: 4000, aimMs: 1000, mostBytes: 16 * MiB },
};
const SMALLEST_ROUND_BYTES = 256 * KiB;
/** A drain fails once destaging has failed for this long. */
const DRAIN_PATIENCE_MS = 10_000;
/** The pacer's tick under write-through, where every write waits for its round. */
const WRITE_THROUGH_TICK_MS = 2;
/** A round is read from the pool in one call, so beside a disk of a higher priority it is limited to a few pieces. */
const PIECES_PER_ROUND = 4;
/** When rounds follow each other this closely, the issued mark is stored ahead, so that most need not store it. */
const QUICK_ROUNDS_MS = 100;
/** A round that covers less than this part of its segment costs more to delegate than to carry out. */
const LEAST_DELEGATED_PART = 1 / 64;

export class Destager implements Outflow {
  readonly governor: Governor;
  readonly drains: Drains;
  progressAtMs = 0;
  /** Why the last attempt failed, until one succeeds. */
  failure: string | undefined;
  /** How many attempts have failed. */
  errors = 0;

  private readonly log: Log;
  private readonly task: BackgroundTask;
  private readonly retryOptions: RetryOptions;
  /** Ends a wait for records or for credit. It does not end a back-off, which every write would then cut short. */
  private readonly wake: Condition;
  private readonly imageTurns = new Semaphore();
  private hooks: readonly DestageHook[] = [];
  private order!: DestageOrder;
  private pacer!: Pacer;
  /** The last round that another host was asked to carry out. */
  private delegated: { sequence: number; endSequence: number } | undefined;
  private outOfSpaceUntilMs = -Infinity;
  private isIdle = false;
  private isWriteThrough = false;
  private lastRoundMs = -Infinity;
  /** The commit time of the record that was last seen at the checkpoint. */
  private nextTimeMs = -Infinity;
  /** Other disks of its consistency group are waiting for the records before this commit time. */
  private wantedUntilMs = -Infinity;

  constructor(
    private readonly env: TaskEnvironment,
    private readonly parts: DestagerParts,
    private readonly settings: DestageSettings,
  ) {
    const log = (this.log = parts.log);
    const retryNow = new Condition(env.clock);
    this.wake = new Condition(env.clock);
    this.drains = new Drains(env.clock, log, this, settings.ioTimeoutMs, (isFirst) => {
      this.wake.notify();
      if (isFirst) retryNow.notify();
    });
    const isDraining = (): boolean => this.oldestDirtyTimeMs < this.wantedUntilMs || this.drains.areWaiting;
    this.governor = new Governor(parts.backlog.history, log, settings, isDraining);
    this.task = new BackgroundTask(env, 'destage', () => this.untilItWorks(() => this.step()));
    this.retryOptions = { signal: this.task.signal, wake: retryNow, onFailure: this.noteFailure.bind(this) };
    this.setOrder(settings.order);
  }

  /** Collects the hooks and begins to destage. Call it once. */
  start(): void {
    this.hooks = [...this.parts.hooks()];
    this.task.start();
  }

  get stopped(): boolean {
    return this.task.signal.aborted;
  }

  get freedBytesPerSecond(): number {
    return this.governor.freedBytesPerSecond;
  }

  /** Whether lack of space is what holds destaging up. */
  get isOutOfSpace(): boolean {
    return this.env.clock.nowMs() < this.outOfSpaceUntilMs || this.hooks.some((it) => it.isOutOfSpace);
  }

  /** No dirty record has an earlier commit time than this. */
  get oldestDirtyTimeMs(): number {
    return this.log.isDrained ? Infinity : this.nextTimeMs;
  }

  /** Takes effect with the next round. */
  setOrder(order: DestageOrder, isWriteThrough = false): void {
    const tickMs = Math.min(ROUNDS[order].tickMs, this.settings.windowMs / 10, this.settings.maxAgeMs / 10);
    this.order = order;
    this.isWriteThrough = isWriteThrough;
    this.pacer = new Pacer(isWriteThrough ? WRITE_THROUGH_TICK_MS : tickMs, 2 * MOST_PAYLOAD_BYTES);
    this.pacer.restart(this.env.clock.nowMs());
  }

  /** Called after each commit. */
  logGrew(): void {
    if (this.isIdle || this.log.fullness >= URGENT_FULLNESS) this.wake.notify();
  }

  /** Has the destager look now whether a round is due, and not at the pacer's next tick. */
  hurry(): void {
    this.wake.notify();
  }

  /** Destages at full speed until no dirty record has an earlier commit time than this. */
  drainUntil(timeMs: number): void {
    if (timeMs <= this.wantedUntilMs) return;
    this.wantedUntilMs = timeMs;
    this.wake.notify();
  }

  /** Runs work between rounds, while no earlier or later owner can change the image. */
  underLock<T>(work: () => Promise<T>): Promise<T> {
    return this.imageTurns.take(async () => {
      this.refuseIfStopped();
      const lock = await this.settings.lockImage?.();
      try {
        // Check the lease under the lock: a successor writes to the image only after the lease, and with the lock.
        await this.log.lease.held();
        this.log.refuseIfHalted();
        const result = await work();
        this.noteWork();
        return result;
      } finally {
        await lock?.release();
      }
    });
  }

  /** Destages at full speed until all that is acknowledged now is in the image, or all that lies before `sequence`. */
  drain(sequence?: number): Promise<void> {
    const isOver = (): boolean => {
      this.refuseIfStopped();
      return false;
    };
    return this.drains.wait(isOver, Math.min(DRAIN_PATIENCE_MS, this.settings.ioTimeoutMs), sequence);
  }

  /** Resolves when the attempt that is under way, and any other work under the lock, has ended. */
  async stop(): Promise<void> {
    const stopping = this.task.stop();
    this.wake.notify();
    await stopping;
    await this.imageTurns.take(() => Promise.resolve());
  }

  private refuseIfStopped(): void {
    if (this.stopped) throw new ForebayError('the disk was closed');
  }

  /** Carries out one round, or else waits until one may be due. */
  private async step(): Promise<void> {
    const { clock } = this.env;
    if (this.log.hasSpentSegment) return this.log.storeCheckpoint();
    const segment = this.log.oldestDirtySegment();
    if (!segment) {
      if (!this.isWriteThrough) await this.log.issued.store(false).catch(ignoreUnlessBug);
      this.isIdle = true;
      if (this.log.isDrained && !this.stopped) await this.wake.wait();
      this.isIdle = false;
      return this.pacer.restart(clock.nowMs());
    }
    const records = await this.chooseRound(segment);
    if (records.length > 0) await this.destage(segment, records);
    else if (!this.stopped) await this.wake.wait(Math.max(this.pacer.untilNextTickMs(clock.nowMs()), 1));
  }

  /** Gives the records of the next round. There are none while the rate, a hook or the rewind window holds them back. */
  private async chooseRound(segment: Segment): Promise<LogRecord[]> {
    const { order, governor } = this;
    const sequence = this.log.checkpointSequence;
    const [next] = await segment.recordsFrom(sequence);
    if (next?.sequence !== sequence) {
      segment.descriptions = undefined;
      throw new ForebayError(`record ${sequence} is unreadable in ${segment.path}, and destaging cannot pass it`);
    }
    this.nextTimeMs = next.timeMs;
    const records = await segment.recordsFrom(sequence);
    // A helper that did not answer may still write its round. This round must be the same one, because the late write
    // would overwrite the newer data of a longer round.
    const { delegated } = this;
    if (delegated?.sequence === sequence) return [...records].filter((it) => it.sequence < delegated.endSequence);
    const nowMs = this.env.clock.nowMs();
    const isFlatOut = governor.isFlatOut(nowMs);
    let endSequence = Infinity;
    for (const hook of this.hooks) {
      const end = hook.endOfRound(next, governor.isUrgent(nowMs));
      if (end <= sequence) this.progressAtMs = Math.max(this.progressAtMs, hook.progressAtMs ?? 0);
      endSequence = Math.min(endSequence, end);
    }
    this.earnCredit(nowMs, !isFlatOut && endSequence > sequence);
    const heldBackMs = this.isWriteThrough ? 0 : governor.heldBackMs(nowMs);
    const isHeldBack = (record: LogRecord): boolean => heldBackMs > 0 && this.log.timeline.ageMs(record) < heldBackMs;
    const { aimMs } = ROUNDS[order];
    const mostBytes = Math.min(ROUNDS[order].mostBytes, PIECES_PER_ROUND * this.parts.ioPriority.pieceBytes);
    const spanBytes = clamp((governor.speedBytesPerSecond * aimMs) / 1000, SMALLEST_ROUND_BYTES, mostBytes);
    const creditBytes = isFlatOut ? Infinity : this.pacer.creditBytes;
    const chosen = chooseRecords(records, { order, creditBytes, spanBytes, endSequence, isHeldBack });
    // Nothing is awaited between asking the hooks and this, so no snapshot can be placed inside the round.
    if (chosen.length > 0) this.log.issued.advance(chosen.at(-1)!);
    return chosen;
  }

  /**
   * @param isWaitingForCredit only the rate holds the next round back. That counts as progress, so that writers and
   *   drains do not time out under a low limit, or before a plan has given this disk a share.
   */
  private earnCredit(nowMs: number, isWaitingForCredit: boolean): void {
    if (this.pacer.untilNextTickMs(nowMs) > 0) return;
    this.pacer.pay(this.governor.pacedBytesPerSecond(nowMs), nowMs);
    if (isWaitingForCredit && !this.failure) this.progressAtMs = nowMs;
  }

  private async destage(segment: Segment, records: readonly LogRecord[]): Promise<void> {
    const { log } = this;
    const [first, last] = [records[0]!, records.at(-1)!];
    assert(first.sequence === log.checkpointSequence, 'a round begins at the checkpoint');
    assert(last.sequence < log.issued.mark.sequence, 'the issued mark covers the round');
    const startedMs = this.env.clock.nowMs();
    const isQuick = this.isWriteThrough || startedMs - this.lastRoundMs < QUICK_ROUNDS_MS;
    const storeIssuedMark = (): Promise<void> =>
      log.issued.store(isQuick && (this.isWriteThrough || this.governor.rewindMs === 0));
    this.lastRoundMs = startedMs;
    // Spend before the hooks add their cost. Their debt would otherwise be paid from this round's credit.
    this.pacer.spend(sum(records, costBytes));
    const helper = this.findHelper(segment, records);
    if (helper && (await storeIssuedMark().then(helper))) return this.finishDelegated(segment, records, startedMs);
    await withAligned(endPosition(last) - first.position, async (blocks) => {
      const verify = (): Transfer => new Transfer(segment, records, blocks, this.order);
      const transfer = await segment.readBlocks(blocks, first.position, verify);
      let extraBytes = 0;
      await this.untilItWorks(async () => {
        await storeIssuedMark();
        while (!(await this.underLock(() => this.issue(transfer, (bytes) => (extraBytes += bytes)))))
          await this.payDebt();
        await this.finish(segment, transfer, startedMs, extraBytes);
      });
    });
  }

  /**
   * If another host can take this round, gives a function that delegates it and resolves to whether the image has it.
   * If the image does not, this host must carry out the very same round.
   */
  private findHelper(segment: Segment, records: readonly LogRecord[]): (() => Promise<boolean>) | undefined {
    const { log, order } = this;
    const [first, last] = [records[0]!, records.at(-1)!];
    const hooksAllow = (): boolean => !this.hooks.some((hook) => hook.needsRounds);
    const isLarge = endPosition(last) - first.position >= LEAST_DELEGATED_PART * segment.sizeBytes;
    const mayDelegate = isLarge && !this.isWriteThrough && log.delegatedSequence !== first.sequence && hooksAllow();
    const helper = mayDelegate && this.parts.delegator?.helperFor(segment, log.dirtySegments().length);
    if (!helper) return undefined;
    const where = { owner: log.epochKey, epoch: segment.epoch.number, segment: segment.number };
    return async () => {
      log.refuseIfHalted();
      this.delegated = { sequence: (log.delegatedSequence = first.sequence), endSequence: last.sequence + 1 };
      if (!(await helper({ ...where, ...this.delegated, order }))) return false;
      // Taking the lock makes a shared file system drop the pages that this host has cached. The hooks are asked again,
      // because a mirror may have been added meanwhile.
      return (await this.underLock(() => Promise.resolve(hooksAllow())).catch(ignoreUnlessBug)) ?? false;
    };
  }

  private async finishDelegated(segment: Segment, records: readonly LogRecord[], startedMs: number): Promise<void> {
    const operations = planOperations(records, this.order);
    await Promise.all(operations.map(({ offset, length }) => this.parts.image.changedElsewhere(offset, length)));
    await this.untilItWorks(() => this.finish(segment, { records, operations }, startedMs, 0));
  }

  /** Ends a round that is durable in the image. */
  private async finish(
    segment: Segment,
    { records, operations }: { records: readonly LogRecord[]; operations: readonly Operation[] },
    startedMs: number,
    extraBytes: number,
  ): Promise<void> {
    const { backlog } = this.parts;
    const record = records.at(-1)!;
    const bytes = sum(records, costBytes);
    backlog.release(segment, records);
    await this.log.storeCheckpoint({ segment, record });
    this.progressAtMs = this.env.clock.nowMs();
    backlog.history.destaged(bytes);
    assert(!this.log.isDrained || backlog.history.dirtyBytes === 0, 'a drained log has no dirty bytes');
    this.governor.noteRound(endPosition(record) - records[0]!.position, this.progressAtMs - startedMs);
    this.governor.noteCost(bytes, extraBytes);
    this.drains.wake();
    for (const hook of this.hooks) hook.advanced?.(operations);
  }

  /** Writes a round to the image. Gives false, with the image untouched, if a hook has more to do first. */
  private async issue(transfer: Transfer, onHookWrote: (bytes: number) => void): Promise<boolean> {
    const { clock } = this.env;
    for (const hook of this.hooks) {
      const step = await hook.beforeRound?.(transfer);
      if (!step) continue;
      onHookWrote(step.writtenBytes);
      if (step.writtenBytes > 0) this.noteWork();
      if (!this.governor.isFlatOut(clock.nowMs())) this.pacer.owe(step.writtenBytes);
      if (step.isDone) continue;
      this.progressAtMs = clock.nowMs();
      return false;
    }
    this.log.refuseIfHalted();
    await transfer.attempt(this.parts.image, () => (this.progressAtMs = clock.nowMs()));
    this.noteWork();
    for (const hook of this.hooks) await hook.afterRound?.(transfer);
    return true;
  }

  /** Any work that the datastore completes shows that it is slow and not hung. That does not count while rounds fail. */
  private noteWork(): void {
    if (!this.failure) this.progressAtMs = this.env.clock.nowMs();
  }

  /** Waits until the rate has paid for what the hooks wrote. */
  private async payDebt(): Promise<void> {
    const { clock } = this.env;
    while (this.pacer.creditBytes < 0 && !this.governor.isFlatOut(clock.nowMs()) && !this.stopped) {
      await this.wake.wait(Math.max(this.pacer.untilNextTickMs(clock.nowMs()), 1));
      this.earnCredit(clock.nowMs(), true);
    }
  }

  /** Resolves to 0, which is the task's rest between steps. It fails only after a bug or a stop. */
  private async untilItWorks(work: () => Promise<void>): Promise<0> {
    await retry(this.env.clock, work, this.retryOptions);
    if (this.failure && !this.stopped) this.env.logger.info({}, 'destaging works again');
    this.failure = undefined;
    this.outOfSpaceUntilMs = -Infinity;
    return 0;
  }

  private noteFailure(error: unknown, failures: number): void {
    const { clock, logger } = this.env;
    this.failure = errorMessage(error);
    this.errors++;
    if (isOutOfSpace(error)) {
      // Remember this beyond the next attempt, because the flush after a write that found no space fails with EIO.
      this.outOfSpaceUntilMs = clock.nowMs() + Math.max(this.settings.ioTimeoutMs, 2 * backoffMs(failures));
      this.log.supply.shed();
    }
    if (isWorthLogging(failures))
      logger.error({ cause: this.failure }, 'cannot destage; retrying, and the log is kept');
  }
}
