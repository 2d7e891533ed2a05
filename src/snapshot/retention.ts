/** Decides which of a schedule's snapshots to keep. */
import { MOST_SNAPSHOTS } from '../catalog/snapshots.js';

export interface Retention {
  /** How many of the newest snapshots are kept. */
  readonly last: number;
  /** For how many hours, and how many days, the newest snapshot of each is kept. Those without one do not count. */
  readonly hourly: number;
  readonly daily: number;
}

/**
 * Returns the snapshots that no rule keeps. The newest is always kept.
 *
 * "Newest" goes by the order in which they were taken, since a clock may have been wrong. If a snapshot is dated after
 * a newer one, then one of the two dates is wrong, and nothing says which. So such a snapshot is not deleted at once.
 * It expires in its turn, and meanwhile it does not use up one of the hours or days that are kept.
 *
 * @param snapshots in the order in which they were taken
 */
export function findExpired<T extends { timeMs: number }>(
  snapshots: readonly T[],
  keep: Retention,
  timeZone: string,
): T[] {
  const days = new Intl.DateTimeFormat('en', { timeZone, dateStyle: 'medium' });
  // The zone's offset tells apart the two hours that have the same name when summer time ends.
  const hours = new Intl.DateTimeFormat('en', { timeZone, hour: 'numeric', timeZoneName: 'longOffset' });
  const keptAmong = (list: readonly T[]): T[] => [
    ...firstOfEach(list, ({ timeMs }) => `${days.format(timeMs)} ${hours.format(timeMs)}`).slice(0, keep.hourly),
    ...firstOfEach(list, ({ timeMs }) => days.format(timeMs)).slice(0, keep.daily),
  ];
  const newestFirst = snapshots.toReversed();
  const inOrder: T[] = [];
  for (const it of newestFirst) if (it.timeMs <= (inOrder.at(-1)?.timeMs ?? Infinity)) inOrder.push(it);
  const kept = new Set([...newestFirst.slice(0, Math.max(keep.last, 1)), ...keptAmong(inOrder)]);
  // The ones with doubtful dates come on top of what was asked for, so they must leave room for the next snapshot.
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
