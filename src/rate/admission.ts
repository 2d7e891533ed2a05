import { MiB } from '../util/units.js';

/** Writers are slowed from this fullness on, and stopped at 1. */
export const THROTTLE_FULLNESS = 0.9;
/** At this fullness writers get two thirds of the rate at which the log is emptied, so the log shrinks. */
export const SHRINKING_FULLNESS = 0.96;

/**
 * The rate at which writers may fill a log that is being emptied at `freedBytesPerSecond`. It falls steadily from no
 * limit at 90% full to zero at 100%. The two rates are equal at 95%, so a steady flood settles there and is never stopped.
 */
export function admissionRate(fullness: number, freedBytesPerSecond: number): number {
  if (fullness <= THROTTLE_FULLNESS) return Infinity;
  if (fullness >= 1) return 0;
  return (freedBytesPerSecond * (1 - fullness)) / (fullness - THROTTLE_FULLNESS);
}

/** A write that has waited this long is overdue. */
const OVERDUE_MS = 1000;
/** Writes are overdue all the time in a flood, which must not use the headroom up. A burst comes after this much calm. */
const CALM_MS = 10_000;
const BURST = { partOfHeadroom: 0.75, mostBytes: 64 * MiB };

/**
 * A log that is full of small writes empties at a low rate in bytes, so a few large writes would wait for many seconds
 * although there is room for them. This lets such a burst use most of the headroom at once.
 */
export class BurstAllowance {
  private leftBytes = 0;
  private overdueAtMs = -Infinity;

  /** Whether the next record may go without waiting, given how long its first change has waited. */
  admits(waitedMs: number, nowMs: number, headroomBytes: number): boolean {
    if (waitedMs < OVERDUE_MS) return false;
    if (nowMs - this.overdueAtMs >= CALM_MS)
      this.leftBytes = Math.min(BURST.partOfHeadroom * headroomBytes, BURST.mostBytes);
    this.overdueAtMs = nowMs;
    return this.leftBytes > 0 && headroomBytes > 0;
  }

  spend(bytes: number): void {
    this.leftBytes -= bytes;
  }
}
