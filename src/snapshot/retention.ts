/** Which of a schedule's snapshots to keep. */
import { MOST_SNAPSHOTS } from '../catalog/snapshots.js';

export interface Retention {
  /** The newest so many. */
  readonly last: number;
  /** The newest of each of the last so many hours, and days, that have one. */
  readonly hourly: number;
  readonly daily: number;
}

/**
 * Gives those that no rule keeps. The newest is always kept.
 *
 * "Newest" goes by the order in which they were taken, since a clock may have been wrong. A snapshot that is dated after
 * a newer one shows that it was, but not which of the two has the wrong date. So such a snapshot is not deleted at once:
 * it grows old like any other, and meanwhile takes no hour or day from the rest.
 *
 * @param snapshots in the order in which they were taken
 */
export function findExpired<T extends { timeMs: number }>(
  snapshots: readonly T[],
  keep: Retention,
  timeZone: string,
): T[] {
  const days = new Intl.DateTimeFormat('en', { timeZone, dateStyle: 'medium' });
  // With the zone's offset, the hour that is repeated in autumn is two.
  const hours = new Intl.DateTimeFormat('en', { timeZone, hour: 'numeric', timeZoneName: 'longOffset' });
  const keptAmong = (list: readonly T[]): T[] => [
    ...firstOfEach(list, ({ timeMs }) => `${days.format(timeMs)} ${hours.format(timeMs)}`).slice(0, keep.hourly),
    ...firstOfEach(list, ({ timeMs }) => days.format(timeMs)).slice(0, keep.daily),
  ];
  const newestFirst = snapshots.toReversed();
  const inOrder: T[] = [];
  for (const it of newestFirst) if (it.timeMs <= (inOrder.at(-1)?.timeMs ?? Infinity)) inOrder.push(it);
  const kept = new Set([...newestFirst.slice(0, Math.max(keep.last, 1)), ...keptAmong(inOrder)]);
  // These come on top of what was asked for, and must leave room for the next snapshot.
  for (const it of keptAmong(newestFirst)) if (kept.size < MOST_SNAPSHOTS - 1) kept.add(it);
  return snapshots.filter((it) => !kept.has(it));
}

function firstOfEach<T>(list: readonly T[], periodOf: (item: T) => string): T[] {
  const firsts = new Map<string, T>();
  for (const item of list) {
    const period = periodOf(item);
    if (!firsts.has(period)) firsts.set(period, item);
  }
  return [...firsts.values()];
}
