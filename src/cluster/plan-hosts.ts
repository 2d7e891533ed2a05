/**
 * Turns hosts' reports into their plans, with no I/O. The coordinator uses it, and so does a host that has no fresh
 * plan.
 */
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

export function planHosts(settings: PlanSettings, input: PlanInput): Pick<PlanInput, 'grants'> & { plans: HostPlan[] } {
  const { reports, part } = input;
  const plans: HostPlan[] = reports.map(() => ({ datastores: {}, grants: {} }));
  const grants: HostPlan['grants'] = {};

  for (const [name, capacityBytes] of Object.entries(settings.capacities)) {
    // While a configuration is being changed, some hosts may not know a pool or a datastore.
    const { items: uses, indexes } = pickIndexed(reports, (report) => entryOf(report.pools, name));
    const usedBytes = uses.map((use) => use.usedBytes);
    const allUsed = sum(usedBytes, Number);
    const keptBytes = Math.min(entryOf(input.grants, name)?.mostBytes ?? 0, KEPT_FACTOR * allUsed);
    const bytes = clamp(keptBytes, capacityBytes * (1 - HELD_BACK) * part, capacityBytes * (1 - HELD_BACK));
    const total = (grants[name] = { mostBytes: bytes, keepBytes: bytes, poolFullness: allUsed / (bytes || 1) });
    shareSpace(total, usedBytes).forEach((grant, at) => (plans[indexes[at]!]!.grants[name] = grant));
  }

  for (const [name, maxRate] of Object.entries(settings.maxRates)) {
    const { items: demands, indexes } = pickIndexed(reports, (report) => entryOf(report.datastores, name));
    const setRate = entryOf(input.setRates, name);
    const limit = Math.min(maxRate, setRate ?? Infinity) * part;
    const total =
      setRate === undefined
        ? planTotal(demands, limit)
        : { ...NO_RATE, targetBytesPerSecond: limit, limitBytesPerSecond: limit };
    shareRate(total, demands, settings.planMs).forEach(
      (allowance, at) => (plans[indexes[at]!]!.datastores[name] = allowance),
    );
  }
  return { plans, grants };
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
