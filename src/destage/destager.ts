/**
 * Moves a disk's log into its image, in rounds (`rounds.ts`) or in batches (`batches.ts`). This file has what they share: the
 * pace, the image's lock, the hooks and the retries. Whatever fails is retried for ever, since the log may hold the only copy.
 */
import type { Environment } from '../io/environment.js';
import type { Lock } from '../io/files.js';
import type { Log, PlacedRecord } from '../log/log.js';
import { MOST_PAYLOAD_BYTES, type LogRecord } from '../log/record.js';
import type { Outflow } from '../log/writer.js';
import { admissionRate } from '../rate/admission.js';
import { Governor, URGENT_FULLNESS } from '../rate/governor.js';
import { Pacer } from '../rate/pacer.js';
import type { RateSettings } from '../rate/plan.js';
import { Condition } from '../util/clock.js';
import { assert, errorMessage, ForebayError, ignoreUnlessBug, isOutOfSpace } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import { backoffMs, isWorthLogging, retry, type RetryOptions } from '../util/retry.js';
import { BackgroundTask } from '../util/task.js';
import { MiB } from '../util/units.js';
import { Batches } from './batches.js';
import type { DestagerParts, Destaging } from './destaging.js';
import { Drains, LockTakenError } from './drains.js';
import type { DestageHook } from './hook.js';
import type { DestageOrder } from './round.js';
import { Rounds } from './rounds.js';
import type { Transfer } from './transfer.js';

export interface DestageSettings extends RateSettings {
  readonly order: DestageOrder;
  readonly ioTimeoutMs: number;
  /** Locks the image for one round. It fails while an earlier owner, which may still be writing, has the lock. */
  readonly lockImage?: () => Promise<Lock>;
}

/** How often the pacer pays. `coalesce` saves up for longer, so that each step of a batch makes more of its seek. */
const TICK_MS = { fifo: 250, coalesce: 1000 };
/** The most data of a round or a step that is in memory. */
const MOST_READ_BYTES = 8 * MiB;
/** A drain fails once destaging has failed for this long. */
const DRAIN_PATIENCE_MS = 10_000;
/** The pacer's tick under write-through, where every write waits for its round. */
const WRITE_THROUGH_TICK_MS = 2;
/** A round is read from the pool in one call, so beside a disk of a higher priority it is limited to a few pieces. */
const PIECES_PER_ROUND = 4;

export class Destager implements Outflow, Destaging {
  readonly governor: Governor;
  readonly drains: Drains;
  hooks: readonly DestageHook[] = [];
  order!: DestageOrder;
  isWriteThrough = false;
  pacer!: Pacer;
  progressAtMs = 0;
  /** Why the last attempt failed, until one succeeds. */
  failure: string | undefined;
  /** When the first of those failed attempts ended. */
  failingSinceMs = 0;
  /** How many attempts have failed. */
  errors = 0;
  /** A request for the image's lock is under way. That includes the time for which `fenceCommand` runs. */
  isLocking = false;
  /** When it last found that another host has the image's lock. */
  lockTakenAtMs = -Infinity;

  private readonly log: Log;
  private readonly task: BackgroundTask;
  private readonly retryOptions: RetryOptions;
  /** Ends a wait for records or for credit. It does not end a back-off, which every write would then cut short. */
  private readonly wake: Condition;
  private readonly backOff: Condition;
  private readonly imageTurns = new Semaphore();
  private readonly rounds: Rounds;
  private readonly batches: Batches;
  /** What the hooks have written to the datastore since the last `noteCost`. */
  private hookBytes = 0;
  private outOfSpaceUntilMs = -Infinity;
  /** Set while attempts fail. It is `lock` only if every one of them has failed to get the image's lock. */
  private obstacle: 'lock' | 'storage' | undefined;
  private lastLockError: unknown;
  private isIdle = false;
  /** The commit time of the record that was last seen at the checkpoint. */
  private nextTimeMs = -Infinity;
  /** Other disks of its consistency group are waiting for the records before this commit time. */
  private wantedUntilMs = -Infinity;

  constructor(
    private readonly env: Environment,
    private readonly parts: DestagerParts,
    private readonly settings: DestageSettings,
  ) {
    const log = (this.log = parts.log);
    this.backOff = new Condition(env.clock);
    this.wake = new Condition(env.clock);
    this.drains = new Drains(env.clock, log, this, settings.ioTimeoutMs, (isFirst) => {
      this.wake.notify();
      if (isFirst) this.retryNow();
    });
    this.rounds = new Rounds(env.clock, parts, this);
    this.batches = new Batches(env, parts, this);
    const isDraining = (): boolean =>
      this.oldestDirtyTimeMs < this.wantedUntilMs || this.drains.areWaiting || this.batches.isOverdue;
    this.governor = new Governor(parts.backlog.history, log, settings, isDraining);
    this.task = new BackgroundTask(env, 'destage', () => this.untilItWorks(() => this.step()));
    this.retryOptions = { signal: this.task.signal, wake: this.backOff, onFailure: this.noteFailure.bind(this) };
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

  get admittedBytesPerSecond(): number {
    const rate = admissionRate(this.log.fullness, this.governor.freedBytesPerSecond);
    return Math.min(rate, this.batches.current?.admittedBytesPerSecond ?? Infinity);
  }

  /** While a batch is under way, writers need all the headroom to get to its end. */
  get spareBytes(): number {
    return this.batches.current ? 0 : (1 - this.log.fullness) * this.log.usableBytes;
  }

  /** The bytes that were destaged, with the finished part of a batch. It falls if that batch is given up. */
  get doneBytes(): number {
    const steps = this.batches.current;
    return this.parts.backlog.history.destagedBytes + (steps ? steps.donePart * steps.batch.costBytes : 0);
  }

  get mostReadBytes(): number {
    return Math.min(MOST_READ_BYTES, PIECES_PER_ROUND * this.parts.ioPriority.pieceBytes);
  }

  /** Whether lack of space is what holds destaging up. */
  get isOutOfSpace(): boolean {
    return this.env.clock.nowMs() < this.outOfSpaceUntilMs || this.hooks.some((it) => it.isOutOfSpace);
  }

  /** No dirty record has an earlier commit time than this. */
  get oldestDirtyTimeMs(): number {
    return this.log.isDrained ? Infinity : this.nextTimeMs;
  }

  /** Takes effect with the next round, and so after a batch that is under way. */
  setOrder(order: DestageOrder, isWriteThrough = false): void {
    const spanMs = Math.min(this.settings.windowMs, this.settings.maxAgeMs);
    const tickMs = Math.min(TICK_MS[order], spanMs / 10);
    this.governor.batchMs = order === 'coalesce' ? spanMs / 4 : 0;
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

  /** Ends the pause after a failed attempt. */
  retryNow(): void {
    this.backOff.notify();
  }

  /** Starts the timeouts of writers and drains again. Call it only for a step towards room in the log, never for a retry. */
  noteProgress(): void {
    this.progressAtMs = this.env.clock.nowMs();
  }

  /** Any work that the datastore completes shows that it is slow and not hung. That does not count while rounds fail. */
  noteWork(): void {
    if (!this.failure) this.noteProgress();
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
      const lock = await this.lockImage();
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

  endOfWork(first: LogRecord): number {
    const { governor } = this;
    const nowMs = this.env.clock.nowMs();
    let endSequence = Infinity;
    this.nextTimeMs = first.timeMs;
    for (const hook of this.hooks) {
      const end = hook.endOfRound(first, governor.isUrgent(nowMs));
      if (end <= first.sequence) this.progressAtMs = Math.max(this.progressAtMs, hook.progressAtMs ?? 0);
      endSequence = Math.min(endSequence, end);
    }
    this.earnCredit(nowMs, !governor.isFlatOut(nowMs) && endSequence > first.sequence);
    return endSequence;
  }

  heldBack(): (record: LogRecord) => boolean {
    const heldBackMs = this.isWriteThrough ? 0 : this.governor.heldBackMs(this.env.clock.nowMs());
    return (record) => heldBackMs > 0 && this.log.timeline.ageMs(record) < heldBackMs;
  }

  async waitForTick(): Promise<void> {
    this.refuseIfStopped();
    await this.wake.wait(Math.max(this.pacer.untilNextTickMs(this.env.clock.nowMs()), 1));
  }

  async afterHooks(transfer: Transfer, write: () => Promise<void>): Promise<void> {
    const attempt = async (): Promise<boolean> => {
      if (!(await this.prepareHooks(transfer))) return false;
      this.log.refuseIfHalted();
      await write();
      return true;
    };
    while (!(await this.underLock(attempt))) await this.payDebt();
  }

  async writeToImage(transfer: Transfer): Promise<void> {
    if (this.isOutOfSpace) await this.parts.journal?.giveUpSpace().catch(ignoreUnlessBug);
    await this.afterHooks(transfer, async () => {
      await transfer.attempt(this.parts.image, () => this.noteProgress());
      this.noteWork();
      for (const hook of this.hooks) await hook.afterRound?.(transfer);
    });
  }

  noteCost(ownBytes: number, extraBytes = 0): void {
    this.governor.noteCost(ownBytes, extraBytes + this.hookBytes);
    this.hookBytes = 0;
    this.drains.wake();
  }

  async finish(through: PlacedRecord, costBytes: number): Promise<void> {
    const { backlog } = this.parts;
    backlog.checkReleased();
    await this.log.storeCheckpoint(through);
    this.noteProgress();
    backlog.history.destaged(costBytes);
    assert(!this.log.isDrained || backlog.history.dirtyBytes === 0, 'a drained log has no dirty bytes');
    this.drains.wake();
  }

  /** Resolves to 0, which is the task's rest between steps. */
  async untilItWorks(work: () => Promise<void>, giveUp?: (error: unknown) => boolean): Promise<0> {
    await retry(this.env.clock, work, { ...this.retryOptions, giveUp });
    if (this.obstacle && !this.stopped) this.env.logger.info({}, 'destaging works again');
    this.failure = this.obstacle = undefined;
    this.outOfSpaceUntilMs = -Infinity;
    return 0;
  }

  private refuseIfStopped(): void {
    if (this.stopped) throw new ForebayError('the disk was closed');
  }

  /**
   * If only the lock has held destaging up, then getting it ends the failure, whichever work asked for it. That counts as
   * progress, because the datastore has refused nothing, and the last holder may have been writing all along.
   */
  private async lockImage(): Promise<Lock | undefined> {
    this.isLocking = true;
    try {
      const lock = await this.settings.lockImage?.();
      if (this.failure && this.obstacle === 'lock') {
        this.failure = undefined;
        this.noteProgress();
        this.retryNow();
      }
      return lock;
    } catch (error) {
      this.lastLockError = error;
      if (error instanceof LockTakenError) this.lockTakenAtMs = this.env.clock.nowMs();
      throw error;
    } finally {
      this.isLocking = false;
    }
  }

  /** Carries out one round or batch, or else waits until one may be due. */
  private async step(): Promise<void> {
    const { batches, log, rounds } = this;
    if (log.hasSpentSegment) return log.storeCheckpoint();
    await batches.settleJournal();
    const segment = log.oldestDirtySegment();
    if (!segment) return this.rest();
    const sequence = log.checkpointSequence;
    const [first] = await segment.recordsFrom(sequence);
    if (first?.sequence !== sequence) {
      segment.descriptions = undefined;
      throw new ForebayError(`record ${sequence} is unreadable in ${segment.path}, and destaging cannot pass it`);
    }
    this.nextTimeMs = first.timeMs;
    if (rounds.mustRepeat || !(await batches.step(first))) await rounds.step(segment, first);
  }

  private async rest(): Promise<void> {
    if (!this.isWriteThrough) await this.log.issued.store(false).catch(ignoreUnlessBug);
    this.isIdle = true;
    // After a failure this returns at once, so that the failure is seen to be over.
    if (this.log.isDrained && !this.stopped && !this.obstacle) await this.wake.wait(this.batches.restMs);
    this.isIdle = false;
    this.pacer.restart(this.env.clock.nowMs());
  }

  /**
   * @param isWaitingForCredit only the rate holds the next round back. That counts as progress, so that writers and
   *   drains do not time out under a low limit, or before a plan has given this disk a share.
   */
  private earnCredit(nowMs: number, isWaitingForCredit: boolean): void {
    if (this.pacer.untilNextTickMs(nowMs) > 0) return;
    this.governor.followWrites(nowMs);
    this.pacer.pay(this.governor.pacedBytesPerSecond(nowMs), nowMs);
    if (isWaitingForCredit && !this.failure) this.progressAtMs = nowMs;
  }

  /** Gives false if a hook has more to do before the transfer may change the image. */
  private async prepareHooks(transfer: Transfer): Promise<boolean> {
    const { clock } = this.env;
    for (const hook of this.hooks) {
      const step = await hook.beforeRound?.(transfer);
      if (!step) continue;
      this.hookBytes += step.writtenBytes;
      if (step.writtenBytes > 0) this.noteWork();
      if (!this.governor.isFlatOut(clock.nowMs())) this.pacer.owe(step.writtenBytes);
      if (step.isDone) continue;
      this.noteProgress();
      return false;
    }
    return true;
  }

  /** Waits until the rate has paid for what the hooks wrote. */
  private async payDebt(): Promise<void> {
    const { clock } = this.env;
    while (this.pacer.creditBytes < 0 && !this.governor.isFlatOut(clock.nowMs())) {
      await this.waitForTick();
      this.earnCredit(clock.nowMs(), true);
    }
  }

  private noteFailure(error: unknown, failures: number): void {
    const { clock, logger } = this.env;
    if (!this.failure) this.failingSinceMs = clock.nowMs();
    this.failure = errorMessage(error);
    this.obstacle = error === this.lastLockError && this.obstacle !== 'storage' ? 'lock' : 'storage';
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
