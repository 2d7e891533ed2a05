import type { BlockDevice } from '../io/block-device.js';
import { withAligned } from '../io/buffers.js';
import { backoffMs, Condition } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, ForebayError, ignore, isOutOfSpace } from '../util/errors.js';
import type { Lock } from '../io/files.js';
import { Semaphore } from '../util/parallel.js';
import { clamp, KiB, MiB } from '../util/units.js';
import type { Log } from '../log/log.js';
import type { IoPriority } from '../log/io-priority.js';
import { costBytes, endPosition, MOST_PAYLOAD_BYTES } from '../log/record.js';
import type { LogRecord } from '../log/record.js';
import type { Segment } from '../log/segment.js';
import type { Outflow } from '../log/writer.js';
import type { WriteHistory } from '../rate/history.js';
import { Governor, URGENT_FULLNESS } from '../rate/governor.js';
import { Pacer } from '../rate/pacer.js';
import type { RateSettings } from '../rate/plan.js';
import { sum } from '../rate/share.js';
import { Drains } from './drains.js';
import type { DestageHook } from './hook.js';
import type { Delegator } from './delegated-round.js';
import { chooseRecords, planOperations } from './round.js';
import type { DestageOrder, Operation } from './round.js';
import { Transfer } from './transfer.js';

export interface DestageSettings extends RateSettings {
  readonly order: DestageOrder;
  readonly ioTimeoutMs: number;
  /** For an image that an earlier owner may still be writing to. Fails while that is so. */
  readonly lockImage?: () => Promise<Lock>;
  readonly delegator?: Delegator;
}

/** `coalesce` gathers for longer and in larger rounds, since it saves only within one. */
const ROUNDS = {
  fifo: { tickMs: 250, aimMs: 250, mostBytes: 8 * MiB },
  coalesce: { tickMs: 4000, aimMs: 1000, mostBytes: 16 * MiB },
};
const SMALLEST_ROUND_BYTES = 256 * KiB;
/** How long a drain puts up with errors. */
const DRAIN_PATIENCE_MS = 10_000;
/** The pacer's tick while writers wait for their rounds. */
const PROMPT_TICK_MS = 2;
/** A round is read and checked in one go, so it too is kept small beside a disk of a higher priority. */
const PIECES_PER_ROUND = 4;
/** Rounds that follow each other this closely do not each store how far they reach. */
const QUICK_ROUNDS_MS = 100;

/** A round that covers less of its segment than this costs more to lend than to carry out. */
const LEAST_LENT_PART = 1 / 64;

/** Moves a log into its image in rounds: write, flush, store the checkpoint. What fails is tried for ever. */
export class Destager implements Outflow {
  readonly governor: Governor;
  readonly drains: Drains;
  readonly hooks = new Set<DestageHook>();
  delegator: Delegator | undefined;
  progressAtMs = 0;
  /** Why the last try failed, until one succeeds. */
  failure: string | undefined;
  stopped = false;
  errors = 0;

  private order!: DestageOrder;
  private pacer!: Pacer;
  /** Ends a wait for records or for credit. */
  private readonly wake: Condition;
  /** Ends a wait between tries. */
  private readonly retry: Condition;
  private running: Promise<void> | undefined;
  /** The last round that another host was asked to carry out. */
  private lent: { sequence: number; endSequence: number } | undefined;
  private failures = 0;
  private outOfSpaceUntilMs = -Infinity;
  private idle = false;
  private isPrompt = false;
  private lastRoundMs = -Infinity;
  /** The commit time of the record that was last seen at the checkpoint, and up to which others wait for this log. */
  private nextTimeMs = -Infinity;
  private wantedUntilMs = -Infinity;
  private readonly imageTurns = new Semaphore();

  /** @param onDestaged told of records that the image now holds durably, before their space is freed */
  constructor(
    private readonly env: Environment,
    private readonly log: Log,
    private readonly image: BlockDevice & { changedElsewhere(offset: number, length: number): Promise<void> },
    private readonly history: WriteHistory,
    private readonly settings: DestageSettings,
    private readonly ioPriority: IoPriority,
    private readonly onDestaged: (segment: Segment, records: readonly LogRecord[]) => void,
    private readonly makeHooks: () => readonly DestageHook[],
  ) {
    this.drains = new Drains(env.clock, log, this, settings.ioTimeoutMs, (isFirst) => {
      this.wake.notify();
      if (isFirst) this.retry.notify();
    });
    const isDraining = (): boolean => this.oldestDirtyTimeMs < this.wantedUntilMs || this.drains.areWaiting;
    this.governor = new Governor(history, log, settings, isDraining);
    this.setOrder(settings.order);
    this.wake = new Condition(env.clock);
    this.retry = new Condition(env.clock);
    this.delegator = settings.delegator;
  }

  start(): void {
    if (this.running) return;
    for (const hook of this.makeHooks()) this.hooks.add(hook);
    this.running = this.run();
  }

  get freedBytesPerSecond(): number {
    return this.governor.freedBytesPerSecond;
  }

  /** Whether it is lack of space that keeps destaging from going on. */
  get isOutOfSpace(): boolean {
    return this.env.clock.nowMs() < this.outOfSpaceUntilMs || [...this.hooks].some((it) => it.isOutOfSpace);
  }

  /** No dirty record is older than this. */
  get oldestDirtyTimeMs(): number {
    return this.log.isDrained ? Infinity : this.nextTimeMs;
  }

  /** Takes effect with the next round. */
  setOrder(order: DestageOrder, isPrompt = false): void {
    const tickMs = Math.min(ROUNDS[order].tickMs, this.settings.windowMs / 10, this.settings.maxAgeMs / 10);
    this.order = order;
    this.isPrompt = isPrompt;
    this.pacer = new Pacer(isPrompt ? PROMPT_TICK_MS : tickMs, 2 * MOST_PAYLOAD_BYTES);
    this.pacer.restart(this.env.clock.nowMs());
  }

  /** Called after each commit. */
  logGrew(): void {
    if (this.idle || this.log.fullness >= URGENT_FULLNESS) this.wake.notify();
  }

  hurry(): void {
    this.wake.notify();
  }

  /** Destages flat out up to the records of a commit time. */
  drainUntil(timeMs: number): void {
    if (timeMs <= this.wantedUntilMs) return;
    this.wantedUntilMs = timeMs;
    this.wake.notify();
  }

  /** Runs work between rounds, while no earlier or later owner can change the image. */
  underLock<T>(work: () => Promise<T>): Promise<T> {
    return this.imageTurns.take(async () => {
      if (this.stopped) throw new ForebayError('the disk was closed');
      const lock = await this.settings.lockImage?.();
      try {
        // Checked under the lock: a successor writes to the image only once this lease is over and the lock is free.
        await this.log.lease.held();
        const result = await work();
        this.noteWork();
        return result;
      } finally {
        await lock?.release();
      }
    });
  }

  /** Destages flat out until all that is acknowledged now, or all before a record, is in the image. */
  drain(sequence?: number): Promise<void> {
    const isOver = (): boolean => {
      if (this.stopped) throw new ForebayError('the disk was closed');
      return false;
    };
    return this.drains.wait(isOver, Math.min(DRAIN_PATIENCE_MS, this.settings.ioTimeoutMs), sequence);
  }

  /** Lets the try that is under way end. */
  async stop(): Promise<void> {
    this.stopped = true;
    this.wake.notify();
    this.retry.notify();
    await this.running;
    await this.imageTurns.take(() => Promise.resolve());
  }

  private async run(): Promise<void> {
    while (!this.stopped) await this.untilItWorks(() => this.step());
  }

  private async step(): Promise<void> {
    if (this.log.hasSpentSegment) return this.log.storeCheckpoint();
    const segment = this.log.oldestDirtySegment();
    if (!segment) {
      if (!this.isPrompt) await this.log.issued.store(false).catch(ignore);
      this.idle = true;
      if (this.log.isDrained && !this.stopped) await this.wake.wait();
      this.idle = false;
      return this.pacer.restart(this.env.clock.nowMs());
    }
    const records = await this.chooseRound(segment);
    const nowMs = this.env.clock.nowMs();
    if (records.length > 0) await this.destage(segment, records);
    else if (!this.stopped) await this.wake.wait(Math.max(this.pacer.untilNextTickMs(nowMs), 1));
  }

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
    // That host may yet write its round, which must then lie over nothing newer.
    const { lent } = this;
    if (lent?.sequence === sequence) return [...records].filter((record) => record.sequence < lent.endSequence);
    const nowMs = this.env.clock.nowMs();
    const isFlatOut = governor.isFlatOut(nowMs);
    let endSequence = Infinity;
    for (const hook of this.hooks) {
      const end = hook.endOfRound(next, governor.isUrgent(nowMs));
      if (end <= sequence) this.progressAtMs = Math.max(this.progressAtMs, hook.progressAtMs ?? 0);
      endSequence = Math.min(endSequence, end);
    }
    this.pay(nowMs, !isFlatOut && endSequence > sequence);
    const heldBackMs = this.isPrompt ? 0 : governor.heldBackMs(nowMs);
    const isHeldBack = (record: LogRecord): boolean => heldBackMs > 0 && this.log.timeline.ageMs(record) < heldBackMs;
    const { aimMs } = ROUNDS[order];
    const mostBytes = Math.min(ROUNDS[order].mostBytes, PIECES_PER_ROUND * this.ioPriority.pieceBytes);
    const spanBytes = clamp((governor.speedBytesPerSecond * aimMs) / 1000, SMALLEST_ROUND_BYTES, mostBytes);
    const creditBytes = isFlatOut ? Infinity : this.pacer.creditBytes;
    const chosen = chooseRecords(records, { order, creditBytes, spanBytes, endSequence, isHeldBack });
    // In the same step as the escorts were asked, so that no snapshot is placed within the round.
    if (chosen.length > 0) this.log.issued.advance(chosen.at(-1)!);
    return chosen;
  }

  /** @param isSaving saving up under a limit is no stall, and neither is waiting for a plan that gives this disk a share */
  private pay(nowMs: number, isSaving: boolean): void {
    if (this.pacer.untilNextTickMs(nowMs) > 0) return;
    this.pacer.pay(this.governor.pacedBytesPerSecond(nowMs), nowMs);
    if (isSaving && !this.failure) this.progressAtMs = nowMs;
  }

  private async destage(segment: Segment, records: readonly LogRecord[]): Promise<void> {
    const startedMs = this.env.clock.nowMs();
    const start = records[0]!.position;
    const isQuick = this.isPrompt || startedMs - this.lastRoundMs < QUICK_ROUNDS_MS;
    const announce = (): Promise<void> =>
      this.log.issued.store(isQuick && (this.isPrompt || this.governor.rewindMs === 0));
    this.lastRoundMs = startedMs;
    // Before escorts run up a debt, or they would use this round's credit for nothing.
    this.pacer.spend(sum(records, costBytes));
    const helper = this.findHelper(segment, records);
    if (helper && (await announce().then(helper))) return this.adopt(segment, records, startedMs);
    await withAligned(endPosition(records.at(-1)!) - start, async (blocks) => {
      const transfer = await segment.readBlocks(
        blocks,
        start,
        () => new Transfer(segment, records, blocks, this.order),
      );
      let extraBytes = 0;
      await this.untilItWorks(async () => {
        await announce();
        while (!(await this.underLock(() => this.issue(transfer, (bytes) => (extraBytes += bytes)))))
          await this.payDebt();
        await this.finish(segment, transfer, startedMs, extraBytes);
      });
    });
  }

  /** What it gives resolves to whether the image has the round. If not, this host must carry out the very same one. */
  private findHelper(segment: Segment, records: readonly LogRecord[]): (() => Promise<boolean>) | undefined {
    const { log, order } = this;
    const [first, last] = [records[0]!, records.at(-1)!];
    const isFree = (): boolean => ![...this.hooks].some((hook) => hook.needsRounds);
    const isLarge = endPosition(last) - first.position >= LEAST_LENT_PART * segment.sizeBytes;
    const helper =
      isLarge &&
      !this.isPrompt &&
      log.delegatedSequence !== first.sequence &&
      isFree() &&
      this.delegator?.helperFor(segment, log.dirtySegments().length);
    if (!helper) return undefined;
    const where = { owner: log.epochKey, epoch: segment.epoch.number, segment: segment.number };
    return async () => {
      this.lent = { sequence: (log.delegatedSequence = first.sequence), endSequence: last.sequence + 1 };
      const isDone = await helper({ ...where, ...this.lent, order });
      // Taking the lock has a shared file system drop this host's cached pages. A mirror may have come meanwhile.
      return isDone && this.underLock(() => Promise.resolve(isFree())).catch(() => false);
    };
  }

  private async adopt(segment: Segment, records: readonly LogRecord[], startedMs: number): Promise<void> {
    const operations = planOperations(records, this.order);
    await Promise.all(operations.map(({ offset, length }) => this.image.changedElsewhere(offset, length)));
    await this.untilItWorks(() => this.finish(segment, { records, operations }, startedMs, 0));
  }

  private async finish(
    segment: Segment,
    { records, operations }: { records: readonly LogRecord[]; operations: readonly Operation[] },
    startedMs: number,
    extraBytes: number,
  ): Promise<void> {
    const record = records.at(-1)!;
    const bytes = sum(records, costBytes);
    this.onDestaged(segment, records);
    await this.log.storeCheckpoint({ segment, record });
    this.progressAtMs = this.env.clock.nowMs();
    this.history.destaged(bytes);
    this.governor.noteRound(endPosition(record) - records[0]!.position, this.progressAtMs - startedMs);
    this.governor.noteCost(bytes, extraBytes);
    this.drains.wake();
    for (const hook of this.hooks) hook.advanced?.(operations);
  }

  /** Gives false if an escort has more to do first. */
  private async issue(transfer: Transfer, onExtra: (bytes: number) => void): Promise<boolean> {
    const { clock } = this.env;
    for (const hook of this.hooks) {
      const step = await hook.beforeRound?.(transfer);
      if (!step) continue;
      onExtra(step.writtenBytes);
      if (step.writtenBytes > 0) this.noteWork();
      if (!this.governor.isFlatOut(clock.nowMs())) this.pacer.owe(step.writtenBytes);
      if (step.isDone) continue;
      this.progressAtMs = clock.nowMs();
      return false;
    }
    await transfer.attempt(this.image, () => (this.progressAtMs = clock.nowMs()));
    this.noteWork();
    for (const hook of this.hooks) await hook.afterRound?.(transfer);
    return true;
  }

  /** A datastore that takes anything is only slow, unless it fails the rounds. */
  private noteWork(): void {
    if (!this.failure) this.progressAtMs = this.env.clock.nowMs();
  }

  private async payDebt(): Promise<void> {
    const { clock } = this.env;
    while (this.pacer.creditBytes < 0 && !this.governor.isFlatOut(clock.nowMs()) && !this.stopped) {
      await this.wake.wait(Math.max(this.pacer.untilNextTickMs(clock.nowMs()), 1));
      this.pay(clock.nowMs(), true);
    }
  }

  private async untilItWorks(work: () => Promise<void>): Promise<void> {
    const { clock, logger } = this.env;
    while (!this.stopped) {
      try {
        await work();
        if (this.failure && !this.stopped) logger.info({}, 'destaging works again');
        this.failure = undefined;
        this.failures = 0;
        this.outOfSpaceUntilMs = -Infinity;
        return;
      } catch (error) {
        if (this.stopped) return;
        this.failure = errorMessage(error);
        this.errors++;
        const restMs = backoffMs(this.failures);
        if (isOutOfSpace(error)) {
          // For some time, and not only until the next try: the flush after a write that found no space fails with EIO.
          this.outOfSpaceUntilMs = clock.nowMs() + Math.max(this.settings.ioTimeoutMs, 2 * restMs);
          this.log.supply.shed();
        }
        if (this.failures++ % 30 === 0)
          logger.error({ cause: this.failure }, 'cannot destage; retrying, and the log is kept');
        await this.retry.wait(restMs);
      }
    }
  }
}
