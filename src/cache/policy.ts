/**
 * A cached block has a standing, which its use changes, and each standing has a weight. The block to go is the one whose
 * time since its last use, divided by its weight and its disk's, is the highest.
 */
import type { Priority } from '../rate/priority.js';

export const CACHE_POLICIES = ['blend', 'lru', 'lfu', 'none'] as const;
export type CachePolicy = (typeof CACHE_POLICIES)[number];

export interface Rules {
  /** By standing. */
  readonly weights: readonly number[];
  /** The standing of a block that a read missed. */
  readonly missed: number;
  readonly afterHit: readonly number[];
  /** A block that was not cached counts as having standing 0. */
  readonly afterWrite: readonly number[];
}

export const RULES: Record<Exclude<CachePolicy, 'none'>, Rules> = {
  lru: { weights: [1], missed: 0, afterHit: [0], afterWrite: [0] },
  // The standing counts hits. Age still tells in the end, so that what was popular once does not stay for ever.
  lfu: {
    weights: [1, 32, 32 ** 2, 32 ** 3, 32 ** 4],
    missed: 0,
    afterHit: [1, 2, 3, 4, 4],
    afterWrite: [0, 1, 2, 3, 4],
  },
  // Written, written and read back, read once, read twice, read more. Data that was read back is seldom read again.
  blend: { weights: [1, 0.5, 1, 2, 16], missed: 2, afterHit: [1, 3, 3, 4, 4], afterWrite: [0, 0, 0, 0, 0] },
};

export const PRIORITY_WEIGHTS: Record<Priority, number> = { low: 1 / 4, normal: 1, high: 4 };
