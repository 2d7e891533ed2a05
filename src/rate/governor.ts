import { MiB } from '../util/units.js';
import type { WriteHistory } from './history.js';
import { rateForAge, rateForSpace, type RateSettings } from './plan.js';
import { planTotal, type Allowance, type Demand } from './share.js';

/** From here on pacing stops, so that it is never the reason why a writer is slowed. */
export const URGENT_FULLNESS = 0.85;
/** Pacing also stops for data that has reached this part of the age limit. */
const URGENT_AGE = 0.95;
/** From this fullness on, records are no longer held back for the rewind window. That leaves room for pacing. */
const REWIND_FULLNESS = 0.7;
/** Journals, and saving for snapshots, add writes. The rate is raised for that by at most this factor. */
const MOST_AMPLIFICATION = 16;

export interface LogSpace {
  readonly usedBytes: number;
  /** From 0 to 1. */
  readonly fullness: number;
}

/** What a plan needs to know of one log. */
export interface Load extends Demand {
  readonly usedBytes: number;
  readonly oldestDirtyAgeMs: number;
}

/** Decides how fast one log is emptied. */
export class Governor {
  /** The log's part of a plan for its whole datastore. Without one it plans for itself. */
  allowance: Allowance | undefined;
  /** How fast rounds go while they run. */
  speedBytesPerSecond = MiB;
  /** How long records are held back while there is room. The limit on age begins after that. */
  rewindMs = 0;
  /** How long a batch takes. Its records stay dirty until its end, so the age limit has to aim that much earlier. */
  batchMs = 0;
  /** The dirty bytes that the steps of the batch under way have been paid for already. */
  paidBytes = 0;
  /** How full the plan says that the log's pool is. Many logs can fill a pool while each of them still has room. */
  poolFullness = 0;
  /** The rate for space that was found at the pacer's last tick, with the time and the total written at that tick. */
  private lastTick: { spaceBytesPerSecond: number; atMs: number; writtenBytes: number } | undefined;
  /** Moving averages of a round's own bytes, and of what its hooks wrote besides. */
  private readonly recent = { ownBytes: 0, extraBytes: 0 };

  constructor(
    private readonly history: WriteHistory,
    private readonly log: LogSpace,
    private readonly settings: RateSettings,
    private readonly isDraining: () => boolean,
  ) {}

  get limitBytesPerSecond(): number {
    return this.allowance?.limitBytesPerSecond ?? Infinity;
  }

  /** How fast log space comes back when destaging runs at full speed. */
  get freedBytesPerSecond(): number {
    return Math.min(this.speedBytesPerSecond, this.limitBytesPerSecond);
  }

  /** How many bytes the datastore gets for each one that is destaged. */
  get amplification(): number {
    return Math.min(1 + this.recent.extraBytes / (this.recent.ownBytes || 1), MOST_AMPLIFICATION);
  }

  private get spaceBytesPerSecond(): number {
    if (!this.lastTick || this.history.dirtyBytes === 0) return 0;
    return Math.min(this.amplification * this.lastTick.spaceBytesPerSecond, this.limitBytesPerSecond);
  }

  /** Records this young stay in the log for now. */
  heldBackMs(nowMs: number): number {
    return this.log.fullness >= REWIND_FULLNESS || this.isUrgent(nowMs) ? 0 : this.rewindMs;
  }

  /** Whether the log is overdue, nearly full or being drained, and so should be destaged as fast as the limit allows. */
  isUrgent(nowMs: number): boolean {
    const isOld = this.history.oldestDirtyAgeMs(nowMs) - this.rewindMs >= this.settings.maxAgeMs * URGENT_AGE;
    return isOld || this.log.fullness >= URGENT_FULLNESS || this.isDraining();
  }

  load(nowMs: number): Load {
    const { amplification, history, settings } = this;
    return {
      averageBytesPerSecond: (amplification * history.bytesInWindow(nowMs) * 1000) / settings.windowMs,
      neededBytesPerSecond: amplification * this.rateForAge(nowMs),
      spaceBytesPerSecond: this.spaceBytesPerSecond,
      dirtyBytes: history.dirtyBytes,
      dry: history.dirtyBytes === 0,
      urgent: this.isUrgent(nowMs),
      usedBytes: this.log.usedBytes,
      oldestDirtyAgeMs: history.oldestDirtyAgeMs(nowMs),
    };
  }

  /** The log follows its rate for space by itself, since the next plan would come too late for a burst. */
  plan(nowMs: number): Allowance {
    const planned = this.allowance ?? planTotal([this.load(nowMs)], Infinity);
    const forSpace = this.spaceBytesPerSecond;
    return forSpace > planned.targetBytesPerSecond
      ? { ...planned, reason: 'space', targetBytesPerSecond: forSpace }
      : planned;
  }

  /** Whether rounds follow each other with no regard to the pacer. */
  isFlatOut(nowMs: number): boolean {
    return this.limitBytesPerSecond === Infinity && this.isUrgent(nowMs);
  }

  /** The rate at which the pacer earns credit. */
  pacedBytesPerSecond(nowMs: number): number {
    const { targetBytesPerSecond, limitBytesPerSecond } = this.plan(nowMs);
    return limitBytesPerSecond < Infinity && this.isUrgent(nowMs) ? limitBytesPerSecond : targetBytesPerSecond;
  }

  /** Sets the rate for space from the writes that have come in since the last call. Call it at each tick of the pacer. */
  followWrites(nowMs: number): void {
    const { writtenBytes } = this.history;
    const last = this.lastTick;
    if (last && nowMs <= last.atMs) return;
    const incoming = last ? ((writtenBytes - last.writtenBytes) * 1000) / (nowMs - last.atMs) : 0;
    const spaceBytesPerSecond = rateForSpace(Math.max(this.log.fullness, this.poolFullness), incoming);
    this.lastTick = { spaceBytesPerSecond, atMs: nowMs, writtenBytes };
  }

  private rateForAge(nowMs: number): number {
    const { dirtySteps, destagedBytes } = this.history;
    const unpaid = { dirtySteps, destagedBytes: destagedBytes + this.paidBytes };
    return rateForAge(unpaid, this.settings.maxAgeMs, nowMs - this.rewindMs + this.batchMs);
  }

  noteCost(ownBytes: number, extraBytes: number): void {
    this.recent.ownBytes += (ownBytes - this.recent.ownBytes) / 16;
    this.recent.extraBytes += (extraBytes - this.recent.extraBytes) / 16;
  }

  noteRound(freedBytes: number, tookMs: number): void {
    this.speedBytesPerSecond += ((freedBytes * 1000) / Math.max(tookMs, 1) - this.speedBytesPerSecond) / 4;
  }
}
