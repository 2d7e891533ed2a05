/** Writers are slowed from this fullness on, and stopped at 1. */
export const THROTTLE_FULLNESS = 0.9;
/** Here they go at two thirds of the rate at which the log is emptied. */
export const SHRINKING_FULLNESS = 0.96;

/**
 * The rate at which writers may fill a log that is being emptied at `freedBytesPerSecond`. It falls steadily from no
 * limit to zero, and the two rates meet halfway, so a steady flood settles there and no write meets a wall.
 */
export function admissionRate(fullness: number, freedBytesPerSecond: number): number {
  if (fullness <= THROTTLE_FULLNESS) return Infinity;
  if (fullness >= 1) return 0;
  return (freedBytesPerSecond * (1 - fullness)) / (fullness - THROTTLE_FULLNESS);
}
