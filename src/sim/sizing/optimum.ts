const HALVINGS = 40;

/**
 * The least peak that any schedule could have, knowing the future. Sending at a rate whenever there is a backlog does
 * all that a schedule with that peak can do, so it is enough to look for the lowest such rate that keeps both limits.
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
  let [low, high] = [0, series.reduce((a, b) => Math.max(a, b), 0) / stepSeconds];
  for (let left = HALVINGS; left > 0; left--) {
    const middle = (low + high) / 2;
    if (isEnough(middle)) high = middle;
    else low = middle;
  }
  return high;
}
