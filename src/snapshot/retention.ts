/** Which of a schedule's snapshots to keep. */

export interface Retention {
  /** The newest so many. */
  readonly last: number;
  /** The newest of each of the last so many hours, and days, that have one. */
  readonly hourly: number;
  readonly daily: number;
}

/** Gives those that no rule keeps. The newest is always kept. */
export function findExpired<T extends { timeMs: number }>(
  snapshots: readonly T[],
  keep: Retention,
  timeZone: string,
): T[] {
  const newestFirst = snapshots.toReversed().sort((a, b) => b.timeMs - a.timeMs);
  const days = new Intl.DateTimeFormat('en', { timeZone, dateStyle: 'short' });
  // With the zone's offset, the hour that is repeated in autumn is two.
  const hours = new Intl.DateTimeFormat('en', { timeZone, hour: 'numeric', timeZoneName: 'longOffset' });
  const newestOfEach = (periodOf: (timeMs: number) => string, count: number): T[] =>
    newestFirst
      .filter((it, at) => at === 0 || periodOf(it.timeMs) !== periodOf(newestFirst[at - 1]!.timeMs))
      .slice(0, count);
  const kept = new Set([
    ...newestFirst.slice(0, Math.max(keep.last, 1)),
    ...newestOfEach((timeMs) => `${days.format(timeMs)} ${hours.format(timeMs)}`, keep.hourly),
    ...newestOfEach((timeMs) => days.format(timeMs), keep.daily),
  ]);
  return snapshots.filter((it) => !kept.has(it));
}
