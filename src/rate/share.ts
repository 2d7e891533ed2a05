/** Shares a datastore's rate and a pool's space: among hosts, and then on each host among its disks. */
import { clamp } from '../util/units.js';

/** What one disk, or one host's disks together, ask of a datastore. */
export interface Demand {
  readonly averageBytesPerSecond: number;
  /** The lowest rate at which no dirty data passes the age limit. */
  readonly neededBytesPerSecond: number;
  /** The rate at which it destages for lack of space, whatever its share is. Hosts of older releases do not report it. */
  readonly spaceBytesPerSecond?: number;
  readonly dirtyBytes: number;
  /** It has too little dirty data to use a share. */
  readonly dry: boolean;
  /** It is draining, nearly full or overdue, and would take all that it may. */
  readonly urgent: boolean;
}

export const RATE_REASONS = ['average', 'age', 'space'] as const;

/** A share of a datastore's rate. */
export interface Allowance {
  /** What sets the rate. */
  readonly reason: (typeof RATE_REASONS)[number];
  readonly targetBytesPerSecond: number;
  /** The most that its holder may take when it becomes urgent. These limits add up to the datastore's. */
  readonly limitBytesPerSecond: number;
}

/** A share of a pool's space. */
export interface Grant {
  /** What a log may grow to. These may add up to more than the capacity, but shrink to the use as the pool fills. */
  readonly mostBytes: number;
  /** A smaller size that the log should shrink to. Its writers are slowed for that, but never stopped. */
  readonly aimBytes?: number;
  /** What it may hold, files that wait to be recycled included. These add up to the capacity. */
  readonly keepBytes: number;
  /** How full the whole pool is, where 1 is all that may be granted. Coordinators of older releases do not say. */
  readonly poolFullness?: number;
}

export interface RejoinSettings {
  readonly rejoinBytes: number;
  readonly windowMs: number;
  readonly maxAgeMs: number;
}

export const NO_RATE: Allowance = { reason: 'average', targetBytesPerSecond: 0, limitBytesPerSecond: 0 };

/** In sharing the spare rate, a demand with no backlog has this weight and the others 1. It lasts until the next plan. */
const IDLE_WEIGHT = 0.05;
/** However little a log uses now, it may take this part of the free space, so that a burst fits until the next plan. */
const BURST_PART = 1 / 4;

export function sum<T>(items: readonly T[], value: (item: T) => number): number {
  return items.reduce((total, item) => total + value(item), 0);
}

/** A host that ran dry stays so until it has a useful amount, or until the little that it has grows old. */
export function isDry(wasDry: boolean, dirtyBytes: number, oldestAgeMs: number, settings: RejoinSettings): boolean {
  const oldMs = Math.min(settings.windowMs, settings.maxAgeMs) / 4;
  return dirtyBytes === 0 || (wasDry && dirtyBytes < settings.rejoinBytes && oldestAgeMs < oldMs);
}

/**
 * A datastore's total: the sum of the averages, raised only as far as age requires. The rates for space do not raise
 * it. They follow the writes, so a plan would keep them up after a burst has ended.
 */
export function planTotal(demands: readonly Demand[], limitBytesPerSecond: number): Allowance {
  const average = sum(demands, (demand) => demand.averageBytesPerSecond);
  const highest = Math.max(
    average,
    sum(demands, (demand) => demand.neededBytesPerSecond),
  );
  const needed = sum(demands, (demand) => need(demand, limitBytesPerSecond));
  return {
    reason: highest === average ? 'average' : 'age',
    targetBytesPerSecond: Math.min(Math.max(highest, needed), limitBytesPerSecond),
    limitBytesPerSecond,
  };
}

/**
 * Splits a total evenly, except that each gets at least what it needs, and at most what would empty it before the next
 * plan. The total is only the average rate of writing, so any share that went unused would leave a lasting backlog.
 * What is destaged for space comes out of the total first, so that it does not come on top of the others' even shares.
 * @param unlisted how many more demands there are, none of which has a backlog
 */
export function shareRate(total: Allowance, demands: readonly Demand[], planMs: number, unlisted = 0): Allowance[] {
  const limit = total.limitBytesPerSecond;
  const needed = sum(demands, (demand) => need(demand, limit));
  const forSpace = (demand: Demand): number => Math.max((demand.spaceBytesPerSecond ?? 0) - need(demand, limit), 0);
  const coveredPart = clamp((total.targetBytesPerSecond - needed) / (sum(demands, forSpace) || 1), 0, 1);
  const bounds = demands.map((demand) => {
    const least = need(demand, limit) + coveredPart * forSpace(demand);
    const usable = demand.dry ? 0 : (demand.dirtyBytes * 1000) / planMs;
    return needed > limit ? { least: 0, most: least } : { least, most: Math.max(least, usable) };
  });
  const targets = levelOut(Math.max(total.targetBytesPerSecond, Math.min(needed, limit)), bounds);
  const spare = Math.max(limit - sum(targets, Number), 0);
  const weights = demands.map((demand) => (demand.dirtyBytes > 0 ? 1 : IDLE_WEIGHT));
  const allWeight = sum(weights, Number) + unlisted * IDLE_WEIGHT;
  return targets.map((target, index) => ({
    reason: total.reason,
    targetBytesPerSecond: target,
    limitBytesPerSecond: target + (spare * weights[index]!) / allWeight,
  }));
}

/**
 * Each may take a fixed part of the free space, and of the rest the part that it has of the used space. So a pool fills
 * as one, and the log that uses the most is the fullest: its writers are slowed first, and destaging makes it less full.
 * @param unlisted how many more logs there are, all of them empty
 */
export function shareSpace(total: Grant, usedBytes: readonly number[], unlisted = 0): Grant[] {
  const allUsed = sum(usedBytes, Number);
  const evenPart = 1 / (usedBytes.length + unlisted);
  const least = Math.max(BURST_PART, evenPart);
  return usedBytes.map((used) => {
    const within = (bytes: number, part: number): number =>
      allUsed > bytes ? (used * bytes) / allUsed : used + (bytes - allUsed) * part;
    return {
      mostBytes: within(total.mostBytes, least + ((1 - least) * used) / (allUsed || 1)),
      keepBytes: within(total.keepBytes, evenPart),
      poolFullness: total.poolFullness,
    };
  });
}

function need(demand: Demand, limitBytesPerSecond: number): number {
  return demand.urgent && limitBytesPerSecond < Infinity ? limitBytesPerSecond : demand.neededBytesPerSecond;
}

/** Raises one level until the shares, each held within its bounds, add up to the total. */
function levelOut(total: number, bounds: readonly { least: number; most: number }[]): number[] {
  const edges: { level: number; joining: number }[] = [];
  for (const { least, most } of bounds) edges.push({ level: least, joining: 1 }, { level: most, joining: -1 });
  let [level, rising, left] = [0, 0, total - sum(bounds, (bound) => bound.least)];
  for (const edge of edges.sort((a, b) => a.level - b.level)) {
    const cost = (edge.level - level) * rising;
    if (cost > left) {
      level += left / Math.max(rising, 1);
      break;
    }
    [level, rising, left] = [edge.level, rising + edge.joining, left - cost];
  }
  return bounds.map(({ least, most }) => Math.min(Math.max(level, least), most));
}
