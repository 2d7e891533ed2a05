/** What `forebay simulate` finds. This is the JSON that it prints. */

/** One value for each step, from the start of the run on. A trace starts with its first request. */
export type Series = readonly number[];

/** Unlike `Math.max(...values)`, it takes a series of any length. */
export function highest(values: Series): number {
  return values.reduce((most, value) => Math.max(most, value), 0);
}

/** How one way of writing to the datastores fares. Rates are taken over a step, for all datastores together. */
export interface Outcome {
  readonly peakBytesPerSecond: number;
  /** The standard deviation of the rate, over the steps in which guests may write. */
  readonly deviationBytesPerSecond: number;
  readonly maxDirtyBytes: number;
  readonly oldestDirtySeconds: number;
  /** Writes that waited for room in the pool or, when written directly, for the datastore. */
  readonly delayedWrites: number;
  /** Bytes per step, until nothing is dirty. */
  readonly destagedSeries: Series;
  /** The dirty bytes at the end of each of those steps. */
  readonly dirtySeries: Series;
  readonly datastores: readonly { readonly name: string; readonly peakBytesPerSecond: number }[];
}

/** The coordinated plan with one size of pool. */
export interface SizingPoint {
  readonly poolBytes: number;
  readonly peakBytesPerSecond: number;
  readonly optimumPeakBytesPerSecond: number;
  readonly delayedWrites: number;
}

/** How the pools stand once every disk has been placed in one way. */
export interface PoolBalance {
  /** The percentage of all writes that would have to change pools for each to take a part in proportion to its speed. */
  readonly loadGapPercent: number;
  /** The fullest pool's percentage used, less the emptiest's. */
  readonly fullnessGapPercent: number;
  readonly pools: readonly {
    readonly name: string;
    readonly disks: number;
    readonly writtenBytesPerSecond: number;
    /** Above 100 where the logs would not fit. */
    readonly usedPercent: number;
  }[];
}

export interface Results {
  readonly scenario: {
    readonly name: string;
    readonly seed: number;
    readonly hosts: number;
    readonly disks: number;
    readonly durationSeconds: number;
    readonly poolBytes: number;
    readonly windowSeconds: number;
    readonly maxAgeSeconds: number;
    /**
     * `what` is like `host3`, `the coordinator`, `Redis` or `datastore sata`. `untilSeconds` is null if it never
     * returns.
     */
    readonly outages: readonly {
      readonly what: string;
      readonly atSeconds: number;
      readonly untilSeconds: number | null;
    }[];
  };
  readonly stepSeconds: number;
  /** How often the simulated agents plan. Real ones do so every second. */
  readonly tickSeconds: number;
  readonly writtenBytes: number;
  /** Bytes per step, as the guests issue them. */
  readonly incomingSeries: Series;
  /** The least peak of any schedule that keeps within the pool and leaves nothing dirty for more than a window. */
  readonly optimumPeakBytesPerSecond: number;
  readonly policies: { readonly direct: Outcome; readonly perHost: Outcome; readonly coordinated: Outcome };
  /** Bytes destaged per step under the coordinated plan: by the eight busiest hosts, and then by `others`, if any. */
  readonly hostShares: readonly { readonly id: string; readonly destagedSeries: Series }[];
  /** The sizes of pool that were tried, smallest first. The scenario's own is among them. */
  readonly sizing: readonly SizingPoint[];
  /**
   * The smallest of those sizes from which every larger one delays the fewest writes and has a peak within a quarter of
   * the lowest.
   */
  readonly recommendedPoolBytes: number;
  /** What the SSD needs on top of that, for the segments that each disk keeps ready. */
  readonly spareBytes: number;
  /** How slow each datastore may be with that pool, without more writes being delayed or more data growing too old. */
  readonly leastSpeeds: readonly { readonly name: string; readonly bytesPerSecond: number }[];
  /** Sentences on why the advice may not hold. */
  readonly cautions: readonly string[];
  /** Only for a scenario with `pools`. */
  readonly placement?: { readonly ranking: PoolBalance; readonly roundRobin: PoolBalance };
  /**
   * Only for a scenario with `balance`. Each load is a mean over the whole run: "before" with the disks on their first
   * owners, and "after" on their last.
   */
  readonly balance?: {
    readonly unevennessBeforePercent: number;
    readonly unevennessAfterPercent: number;
    readonly hosts: readonly { readonly id: string; readonly loadBefore: number; readonly loadAfter: number }[];
    /** Disks count from 1, in the scenario's order. */
    readonly moves: readonly {
      readonly atSeconds: number;
      readonly disk: number;
      readonly from: string;
      readonly to: string;
    }[];
  };
}
