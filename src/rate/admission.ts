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
