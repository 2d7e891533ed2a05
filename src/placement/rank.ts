/** Orders pools or datastores of unequal speed and fullness for the next disk. `docs/placement.md` gives the steps. */
import { sum } from '../rate/share.js';

export interface RankSettings {
  /** How many percentage points fuller than the emptiest a candidate may be, and still count as balanced. */
  readonly threshold: number;
  /** The percentage of its share that an unbalanced candidate gives up for each point that it is fuller. */
  readonly skew: number;
  /** A candidate that has used this percentage of its space, or more, is ranked last. */
  readonly fullnessLimit: number;
}

export const DEFAULT_RANK_SETTINGS: RankSettings = { threshold: 2, skew: 1, fullnessLimit: 90 };

export interface Candidate {
  /** The speed that it is capable of, not its present load. */
  readonly bytesPerSecond: number | undefined;
  /** If this is not known, the candidate counts as the emptiest. */
  readonly usedPercent: number | undefined;
  readonly streams: number;
}

/** The percentage of all streams that a candidate should have, and that it has. */
export interface Shares {
  readonly desiredPercent: number;
  readonly currentPercent: number;
}

/**
 * Sorts the candidates, best first, by how far each is below its share of the streams. Ties keep the given order.
 * While any candidate has no stream, the order is drawn at random instead, weighted by those shares.
 * @param draw returns a random fraction below 1, and is called at most once for each candidate
 */
export function rank<T extends Candidate>(
  candidates: readonly T[],
  draw: (candidate: T) => number,
  settings = DEFAULT_RANK_SETTINGS,
): (T & Shares)[] {
  const desired = desiredPercents(candidates, settings);
  const allStreams = sum(candidates, (it) => it.streams);
  const isDrawn = candidates.some((it) => it.streams === 0);
  return candidates
    .map((candidate, index) => {
      const desiredPercent = desired[index]!;
      const currentPercent = allStreams === 0 ? 0 : (100 * candidate.streams) / allStreams;
      return {
        ranked: { ...candidate, desiredPercent, currentPercent },
        isFull: (candidate.usedPercent ?? 0) >= settings.fullnessLimit,
        score: isDrawn ? weightedKey(desiredPercent, draw(candidate)) : desiredPercent - currentPercent,
      };
    })
    .sort((a, b) => Number(a.isFull) - Number(b.isFull) || b.score - a.score)
    .map(({ ranked }) => ranked);
}

/** Picks one pool for each replica: the best of each zone. It returns fewer if there are too few zones. */
export function firstApart<T extends { readonly zone: string }>(ranked: readonly T[], replicas: number): T[] {
  return ranked.filter(({ zone }, index) => ranked.findIndex((it) => it.zone === zone) === index).slice(0, replicas);
}

function desiredPercents(candidates: readonly Candidate[], { threshold, skew }: RankSettings): number[] {
  const areSpeedsKnown = candidates.every((it) => it.bytesPerSecond);
  const weightOf = (candidate: Candidate): number => (areSpeedsKnown ? candidate.bytesPerSecond! : 1);
  const allWeight = sum(candidates, weightOf);
  const leastPercent = Math.min(...candidates.map((it) => it.usedPercent ?? 100));
  const shares = candidates.map((candidate) => {
    const ideal = (100 * weightOf(candidate)) / allWeight;
    const points = (candidate.usedPercent ?? leastPercent) - leastPercent;
    const isBalanced = points <= threshold;
    return { ideal, isBalanced, givenUp: isBalanced ? 0 : (ideal * Math.min(points * skew, 100)) / 100 };
  });
  const gain = sum(shares, (it) => it.givenUp) / shares.filter((it) => it.isBalanced).length;
  return shares.map(({ ideal, isBalanced, givenUp }) => (isBalanced ? ideal + gain : ideal - givenUp));
}

/** Sorting by this key is the same as drawing one after another, each with a chance in proportion to its weight. */
function weightedKey(weight: number, fraction: number): number {
  return weight > 0 ? Math.log(1 - fraction) / weight : -Number.MAX_VALUE;
}
