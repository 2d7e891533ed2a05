/** Searches for the size of pool to recommend, and for the slowest datastores that are enough with that pool. */
import { LEAST_CAPACITY_BYTES } from '../../log/layout.js';
import type { SizingPoint } from './results.js';

const MOST_HALVINGS = 6;
const LEAST_HALVINGS = 3;
/** A pool is large enough when its peak is within this factor of the lowest. */
const NEAR_ENOUGH = 1.25;
const SPEED_TRIES = 3;
/** One more size is tried between two halvings. This is its fraction of the larger one. */
const BETWEEN = 0.75;

/**
 * Tries sizes of pool: it halves the size until the pool no longer helps, and then tries one just below the best.
 * @param ampleBytes a size beyond which nothing changes
 * @param uselessPeak the peak with no pool
 */
export async function sweepPools(
  ampleBytes: number,
  uselessPeak: number,
  tryPool: (poolBytes: number) => Promise<SizingPoint>,
): Promise<SizingPoint[]> {
  const points: SizingPoint[] = [];
  const add = async (poolBytes: number): Promise<SizingPoint> => {
    const point = await tryPool(poolBytes);
    points.push(point);
    points.sort((a, b) => a.poolBytes - b.poolBytes);
    return point;
  };
  const largest = 2 ** Math.ceil(Math.log2(Math.max(ampleBytes, LEAST_CAPACITY_BYTES * 2 ** LEAST_HALVINGS)));
  for (let halvings = 0; halvings <= MOST_HALVINGS && largest / 2 ** halvings >= LEAST_CAPACITY_BYTES; halvings++) {
    const { peakBytesPerSecond, delayedWrites } = await add(largest / 2 ** halvings);
    const isUseless = delayedWrites > 0 || peakBytesPerSecond >= uselessPeak * 0.9;
    if (halvings >= LEAST_HALVINGS && isUseless && recommend(points) > largest / 2 ** halvings) break;
  }
  const best = recommend(points);
  if (best > points[0]!.poolBytes) await add(best * BETWEEN);
  return points;
}

/** The sizes that delay the fewest writes and have a peak near enough to the lowest. */
function goodAmong(points: readonly SizingPoint[]): SizingPoint[] {
  const fewestDelays = Math.min(...points.map((point) => point.delayedWrites));
  const candidates = points.filter((point) => point.delayedWrites === fewestDelays);
  const lowestPeak = Math.min(...candidates.map((point) => point.peakBytesPerSecond));
  return candidates.filter((point) => point.peakBytesPerSecond <= lowestPeak * NEAR_ENOUGH);
}

/** The smallest size from which every larger pool is near enough to the best. The points must be sorted by size. */
export function recommend(points: readonly SizingPoint[]): number {
  const good = goodAmong(points);
  let at = points.indexOf(good.at(-1)!);
  while (at > 0 && good.includes(points[at - 1]!)) at--;
  return points[at]!.poolBytes;
}

/**
 * Searches for each datastore's least speed. It lies between the mean rate, below which the datastore never catches up,
 * and the peak.
 * @param isEnough whether these speeds do as well as the peaks
 */
export async function findLeastSpeeds(
  means: readonly number[],
  peaks: readonly number[],
  isEnough: (speeds: number[]) => Promise<boolean>,
): Promise<number[]> {
  const speedsAt = (part: number): number[] =>
    means.map((mean, index) => Math.ceil(mean * Math.max(peaks[index]! / (mean || 1), 1) ** part));
  let [low, high] = [0, 1];
  for (let left = SPEED_TRIES; left > 0 && means.some((mean, index) => peaks[index]! > mean * 1.1); left--) {
    const middle = (low + high) / 2;
    if (await isEnough(speedsAt(middle))) high = middle;
    else low = middle;
  }
  return speedsAt(high);
}
