/**
 * The eviction policies. Each cached block is in a tier, which hits and writes change, and each tier has a weight. The
 * block that is evicted has the highest time since its last use, divided by the weights of its tier and its disk.
 */
import type { Priority } from '../rate/priority.js';

export const CACHE_POLICIES = ['blend', 'lru', 'lfu', 'none'] as const;
export type CachePolicy = (typeof CACHE_POLICIES)[number];

export interface Rules {
  /** By tier. */
  readonly weights: readonly number[];
  /** The tier of a block that a read missed. */
  readonly missed: number;
  /** A block's next tier, by its present one. */
  readonly afterHit: readonly number[];
  /** A block that was not cached counts as having tier 0. */
  readonly afterWrite: readonly number[];
}

export const RULES: Record<Exclude<CachePolicy, 'none'>, Rules> = {
  lru: { weights: [1], missed: 0, afterHit: [0], afterWrite: [0] },
  // The tier counts hits. Age still wins in the end, so that what was popular once does not stay for ever.
  lfu: {
    weights: [1, 32, 32 ** 2, 32 ** 3, 32 ** 4],
    missed: 0,
    afterHit: [1, 2, 3, 4, 4],
    afterWrite: [0, 1, 2, 3, 4],
  },
  // The tiers are: written, written and read back, read once, read twice, read more often. Data that was read back once
  // is seldom read again, so that tier weighs least.
  blend: { weights: [1, 0.5, 1, 2, 16], missed: 2, afterHit: [1, 3, 3, 4, 4], afterWrite: [0, 0, 0, 0, 0] },
};

export const PRIORITY_WEIGHTS: Record<Priority, number> = { low: 1 / 4, normal: 1, high: 4 };
