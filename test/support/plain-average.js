/**
 * The yardstick for the rate plan: the peak of the moving average, forced up only when the pool is full.
 * @param usablePart how much of the pool it may fill with data
 */
export function plainAveragePeak(
  { poolBytes, destage },
  { bytes: incoming, ticks, tickSeconds, stepSeconds },
  usablePart = 1,
) {
  const windowTicks = Math.round(destage.windowMs / 1000 / tickSeconds);
  const series = [];
  let [dirtyBytes, windowBytes] = [0, 0];
  for (let tick = 0; tick < ticks + windowTicks; tick++) {
    dirtyBytes += incoming[tick] ?? 0;
    const bytes = Math.max(Math.min(windowBytes / windowTicks, dirtyBytes), dirtyBytes - poolBytes * usablePart);
    dirtyBytes -= bytes;
    windowBytes += (incoming[tick] ?? 0) - (incoming[tick - windowTicks] ?? 0);
    const step = Math.floor((tick * tickSeconds) / stepSeconds);
    series[step] = (series[step] ?? 0) + bytes;
  }
  return series.reduce((a, b) => Math.max(a, b)) / stepSeconds;
}
