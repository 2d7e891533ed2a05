/**
 * Turns hosts' reports into their plans, with no I/O. The coordinator uses it, and so does a host that has no fresh
 * plan.
 */
import { addRecent, rateForSpace } from '../rate/plan.js';
import { NO_RATE, planTotal, shareRate, shareSpace, sum, type RejoinSettings } from '../rate/share.js';
import { clamp } from '../util/units.js';
import { entryOf, type HostPlan, type Report } from './messages.js';

type ByName = Readonly<Record<string, number>>;

export interface PlanSettings extends RejoinSettings {
  /** Bytes per second by datastore; infinite where there is no `maxRate`. */
  readonly maxRates: ByName;
  /** Bytes by pool, for the pools that the hosts share. */
  readonly capacities: ByName;
  /** Bytes by pool, for the pools that each host has to itself. */
  readonly localCapacities?: ByName;
  /** How long a plan is followed. */
  readonly planMs: number;
}

export interface PlanInput {
  readonly reports: readonly Report[];
  /**
   * The fraction of each rate and capacity that these hosts may use. The rest is left to hosts that plan on their own.
   */
  readonly part: number;
  /** Totals that an operator has fixed, by datastore. */
  readonly setRates: ByName;
  /** The rate for space of each pool, as the last plan gave it. */
  readonly spaceRates: ByName;
  /** The space in each pool that these hosts have had together until now. */
  readonly grants: HostPlan['grants'];
}

/** The fraction of each pool that is granted to nobody, so that a takeover finds space. */
export const HELD_BACK = 0.05;
/**
 * Hosts that lose touch with the others keep their grant, up to this many times what they use, so that no guest is
 * slowed.
 */
const KEPT_FACTOR = 2;

export function planHosts(
  settings: PlanSettings,
  input: PlanInput,
): Pick<PlanInput, 'spaceRates' | 'grants'> & { plans: HostPlan[] } {
  const { reports, part } = input;
  const plans: HostPlan[] = reports.map(() => ({ datastores: {}, grants: {} }));
  const spaceRates: Record<string, number> = {};
  const grants: HostPlan['grants'] = {};
  /** For each pool that is short of space: the fraction of its dirty bytes that must be destaged each second. */
  const pressures: [pool: string, pressure: number][] = [];

  for (const [name, capacityBytes] of Object.entries(settings.capacities)) {
    // While a configuration is being changed, some hosts may not know a pool or a datastore.
    const { items: uses, indexes } = pickIndexed(reports, (report) => entryOf(report.pools, name));
    const usedBytes = uses.map((use) => use.usedBytes);
    // The pool is planned as a whole, since many modest bursts fill it as one large one does.
    const whole = {
      usedBytes: sum(usedBytes, Number),
      dirtyBytes: sum(uses, (use) => sum(Object.values(use.dirtyBytes), Number)),
      recentBytes: addRecent(uses),
    };
    const keptBytes = Math.min(entryOf(input.grants, name)?.mostBytes ?? 0, KEPT_FACTOR * whole.usedBytes);
    const bytes = clamp(keptBytes, capacityBytes * (1 - HELD_BACK) * part, capacityBytes * (1 - HELD_BACK));
    const total = (grants[name] = { mostBytes: bytes, keepBytes: bytes });
    shareSpace(total, usedBytes).forEach((grant, at) => (plans[indexes[at]!]!.grants[name] = grant));
    const rate = (spaceRates[name] = rateForSpace(
      whole,
      bytes,
      settings.windowMs,
      entryOf(input.spaceRates, name) ?? 0,
    ));
    if (rate > 0) pressures.push([name, rate / whole.dirtyBytes]);
  }

  for (const [name, maxRate] of Object.entries(settings.maxRates)) {
    const { items: demands, indexes } = pickIndexed(reports, (report) => entryOf(report.datastores, name));
    const highest = Math.max(0, ...pressures.map(([, pressure]) => pressure));
    const forSpace = indexes.map((index, at) => {
      const dirtyIn = (pool: string): number =>
        entryOf(entryOf(reports[index]!.pools, pool)?.dirtyBytes ?? {}, name) ?? 0;
      // A replicated log counts in two pools, but destaging a byte frees it in both. So the sum is capped.
      return Math.min(
        sum(pressures, ([pool, pressure]) => pressure * dirtyIn(pool)),
        highest * demands[at]!.dirtyBytes,
      );
    });
    const setRate = entryOf(input.setRates, name);
    const limit = Math.min(maxRate, setRate ?? Infinity) * part;
    const total =
      setRate === undefined
        ? planTotal(demands, sum(forSpace, Number), limit)
        : { ...NO_RATE, targetBytesPerSecond: limit, limitBytesPerSecond: limit };
    // With several pools, an even split would give the extra rate to hosts whose pool has space. So the rate for space
    // becomes a need of the hosts that use the full pool.
    const needs =
      pressures.length === 0 || Object.keys(grants).length === 1
        ? demands
        : demands.map((demand, at) => ({
            ...demand,
            neededBytesPerSecond: Math.max(demand.neededBytesPerSecond, forSpace[at]!),
          }));
    shareRate(total, needs, settings.planMs).forEach(
      (allowance, at) => (plans[indexes[at]!]!.datastores[name] = allowance),
    );
  }
  return { plans, spaceRates, grants };
}

/** Picks a value from each element that has one, and notes the index of that element. */
export function pickIndexed<Element, T>(
  all: readonly Element[],
  pick: (element: Element) => T | undefined,
): { items: T[]; indexes: number[] } {
  const found = { items: [] as T[], indexes: [] as number[] };
  for (let index = 0; index < all.length; index++) {
    const item = pick(all[index]!);
    if (item === undefined) continue;
    found.items.push(item);
    found.indexes.push(index);
  }
  return found;
}
