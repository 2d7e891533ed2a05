import { highest } from './results.js';

const HALVINGS = 40;

/**
 * The lowest peak that any schedule could have, even one that knows the future. No schedule with a given peak destages
 * sooner than one that always sends at that rate while there is a backlog. So it is enough to search for the lowest
 * constant rate that keeps within the pool and the window.
 */
export function optimumPeak(
  series: readonly number[],
  stepSeconds: number,
  poolBytes: number,
  windowSeconds: number,
): number {
  const isEnough = (bytesPerSecond: number): boolean => {
    const mostBytes = Math.min(poolBytes, bytesPerSecond * windowSeconds);
    let dirtyBytes = 0;
    return series.every(
      (bytes) => (dirtyBytes = Math.max(dirtyBytes + bytes - bytesPerSecond * stepSeconds, 0)) <= mostBytes,
    );
  };
  let [low, high] = [0, highest(series) / stepSeconds];
  for (let left = HALVINGS; left > 0; left--) {
    const middle = (low + high) / 2;
    if (isEnough(middle)) high = middle;
    else low = middle;
  }
  return high;
}
