/**
 * A log's times under a wall clock that can be set at any moment.
 *
 * A record has two times. Its commit time orders it among the records of its consistency group, and so never falls. Its
 * date is what the wall clock showed. The two are the same until the clock is put back: after a step from 12:00 to 11:00,
 * the next record has the commit time 12:00 and a lead of an hour, which gives the date 11:00. The dates from before
 * the step were then wrong, and `Timeline` corrects them if the clock was set while the disk was open.
 */
import type { Clock } from '../util/clock.js';
import type { Mark } from './layout.js';
import { dateOf, MOST_LEAD_SECONDS, type LogRecord } from './record.js';

/** Hosts' clocks may differ by this much, so a smaller step is not taken for the setting of a clock. */
export const CLOCK_TOLERANCE_MS = 2000;

export type CommitTime = Pick<LogRecord, 'timeMs' | 'leadSeconds'>;

/** A step back within the tolerance gives no lead. Dates stand still until the clock has caught up. */
export function nextCommitTime(last: CommitTime, wallMs: number, notBeforeMs = 0): CommitTime {
  const timeMs = Math.max(wallMs, last.timeMs, notBeforeMs);
  if (timeMs - wallMs <= (last.leadSeconds ? 0 : CLOCK_TOLERANCE_MS)) return { timeMs };
  const leadSeconds = Math.min(Math.ceil((timeMs - wallMs) / 1000), MOST_LEAD_SECONDS);
  return { timeMs: Math.max(timeMs, wallMs + leadSeconds * 1000), leadSeconds };
}

/** A run of records that this owner committed with no step of the clock between them. */
interface Stretch {
  readonly firstSequence: number;
  /** How far their dates are ahead of the clock as it was when the disk was opened. */
  readonly aheadMs: number;
  /** The last time that the clock can have shown before it was set. */
  shownUntilMs: number;
}

/** Says when a record was committed, by the wall clock as it is now. It finds steps by comparing with the monotonic one. */
export class Timeline {
  private readonly stretches: Stretch[] = [];
  private readonly firstWallMs: number;
  private seen: { wallMs: number; nowMs: number };
  /** The sum of all steps since the disk was opened. */
  private steppedMs = 0;

  /** @param inherited where earlier owners left the log. Nothing is known of their clocks. */
  constructor(
    private readonly clock: Clock,
    readonly inherited: Mark,
  ) {
    this.seen = { wallMs: clock.wallMs(), nowMs: clock.nowMs() };
    this.firstWallMs = this.seen.wallMs;
  }

  /** When the disk was opened. All inherited records were committed by then, whatever their dates say. */
  get openedMs(): number {
    this.readClock();
    return this.firstWallMs + this.steppedMs;
  }

  /** Gives the wall clock's time, and takes note of any step since the last call. */
  readClock(): number {
    const seen = { wallMs: this.clock.wallMs(), nowMs: this.clock.nowMs() };
    const stepMs = Math.round(seen.wallMs - this.seen.wallMs - (seen.nowMs - this.seen.nowMs));
    this.seen = seen;
    if (Math.abs(stepMs) <= CLOCK_TOLERANCE_MS) return seen.wallMs;
    this.steppedMs += stepMs;
    const last = this.stretches.at(-1);
    if (last) last.shownUntilMs = Math.min(last.shownUntilMs, seen.wallMs - stepMs);
    return seen.wallMs;
  }

  /**
   * Takes note of a record's time, which must come from the last call of `readClock`.
   * @param checkpointSequence what is known of the records before the last destaged one is forgotten
   */
  noteCommit(sequence: number, time: CommitTime, checkpointSequence: number): void {
    const { stretches } = this;
    const aheadMs = this.steppedMs + beyondTolerance(dateOf(time) - this.seen.wallMs);
    const last = stretches.at(-1);
    if (last && beyondTolerance(aheadMs - last.aheadMs) === 0) return void (last.shownUntilMs = Infinity);
    stretches.push({ firstSequence: sequence, aheadMs, shownUntilMs: Infinity });
    while (stretches.length > 1 && stretches[1]!.firstSequence < checkpointSequence) stretches.shift();
  }

  /**
   * Corrects a record's date for a clock that was put back since. A step forward is not corrected for: the monotonic clock
   * stands still while a host is suspended, so that time may really have passed.
   */
  timeOf(sequence: number, dateMs: number): number {
    if (sequence < this.inherited.sequence) return Math.min(dateMs, this.openedMs);
    return dateMs + Math.min(this.shiftMs(sequence), 0);
  }

  /** No step of the clock makes a record older or younger. An inherited one from the future is as old as the opening. */
  ageMs(record: LogRecord): number {
    const wallMs = this.readClock();
    if (record.sequence >= this.inherited.sequence) return wallMs - dateOf(record) - this.shiftMs(record.sequence);
    return wallMs - Math.min(dateOf(record) + Math.max(this.steppedMs, 0), this.openedMs);
  }

  /** If the clock jumped over `atMs`, and the record may lie on either side of it, gives the last time before the jump. */
  jumpedFromMs(sequence: number, dateMs: number, atMs: number): number | undefined {
    const shiftMs = this.shiftMs(sequence);
    const shownUntilMs = this.stretchOf(sequence)?.shownUntilMs ?? Infinity;
    return shownUntilMs < atMs && dateMs <= atMs && atMs < dateMs + shiftMs ? shownUntilMs : undefined;
  }

  private shiftMs(sequence: number): number {
    this.readClock();
    return beyondTolerance(this.steppedMs - (this.stretchOf(sequence)?.aheadMs ?? this.steppedMs));
  }

  private stretchOf(sequence: number): Stretch | undefined {
    return this.stretches.findLast(({ firstSequence }) => firstSequence <= sequence);
  }
}

function beyondTolerance(spanMs: number): number {
  return Math.abs(spanMs) > CLOCK_TOLERANCE_MS ? spanMs : 0;
}
