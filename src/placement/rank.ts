/** Orders pools or datastores of unequal speed and fullness for the next disk. `docs/placement.md` gives the steps. */
import { sum } from '../rate/share.js';

export interface RankSettings {
  /** How many percentage points fuller than the emptiest a candidate may be, and still count as balanced. */
  readonly threshold: number;
  /** The percentage of its share that an unbalanced one gives up for each such point. */
  readonly skew: number;
  /** From this percentage used, a candidate comes last. */
  readonly fullnessLimit: number;
}

export const DEFAULT_RANK_SETTINGS: RankSettings = { threshold: 2, skew: 1, fullnessLimit: 90 };

export interface Candidate {
  /** What it can reach, and not its present load. */
  readonly bytesPerSecond: number | undefined;
  /** One that is not known counts as the emptiest. */
  readonly usedPercent: number | undefined;
  readonly streams: number;
}

export interface Shares {
  readonly desiredPercent: number;
  readonly currentPercent: number;
}

/**
 * Best first. Of two that are level, the one that was given first.
 * @param draw gives a random fraction below 1, and is called at most once for each candidate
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

/** The first of each zone, for as many zones as there are copies. Fewer if the zones run out. */
export function firstApart<T extends { readonly zone: string }>(ranked: readonly T[], copies: number): T[] {
  return ranked.filter(({ zone }, index) => ranked.findIndex((it) => it.zone === zone) === index).slice(0, copies);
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
