/** Turns hosts' reports into their plans: for the coordinator, and for a host that has to do without one. */
import { addRecent, rateForSpace } from '../rate/plan.js';
import { NO_RATE, planTotal, shareRate, shareSpace, sum } from '../rate/share.js';
import type { RejoinSettings } from '../rate/share.js';
import { entryOf } from './messages.js';
import type { HostPlan, Report } from './messages.js';

type ByName = Readonly<Record<string, number>>;

export interface PlanSettings extends RejoinSettings {
  /** Bytes per second by datastore; infinite where there is no `maxRate`. */
  readonly maxRates: ByName;
  /** By pool. */
  readonly capacities: ByName;
  /** How long a plan is followed. */
  readonly planMs: number;
}

export interface Round {
  readonly reports: readonly Report[];
  /** How much of each rate and capacity these hosts have. The rest is for hosts that plan on their own. */
  readonly part: number;
  /** Totals that an operator has fixed, by datastore. */
  readonly setRates: ByName;
  /** By pool, as the last round gave them. */
  readonly spaceRates: ByName;
  /** For a host on its own: the grants that it has had until now. */
  readonly grants?: HostPlan['grants'];
}

/** The part of each pool that no grant covers, so that a takeover finds room. */
const HELD_BACK = 0.05;
/** A host that loses its coordinator keeps up to this many times what it uses, so that its guests notice nothing. */
const KEPT_FACTOR = 3;

export function planHosts(settings: PlanSettings, round: Round): { plans: HostPlan[]; spaceRates: ByName } {
  const { reports, part } = round;
  const plans: HostPlan[] = reports.map(() => ({ datastores: {}, grants: {} }));
  const spaceRates: Record<string, number> = {};
  const forSpace = new Map<string, number>();

  for (const [name, capacityBytes] of Object.entries(settings.capacities)) {
    const { items: uses, indexes } = reportedBy(reports, (report) => entryOf(report.pools, name));
    const usedBytes = uses.map((use) => use.usedBytes);
    const keptBytes = Math.min(entryOf(round.grants ?? {}, name)?.mostBytes ?? 0, KEPT_FACTOR * sum(usedBytes, Number));
    const bytes = Math.max(capacityBytes * (1 - HELD_BACK) * part, keptBytes);
    shareSpace({ mostBytes: bytes, keepBytes: bytes }, usedBytes).forEach(
      (grant, at) => (plans[indexes[at]!]!.grants[name] = grant),
    );
    // The pool is planned as a whole, since many modest bursts fill it as one large one does.
    const datastores = Object.keys(settings.maxRates);
    const dirtyBytes = datastores.map((datastore) => sum(uses, (use) => entryOf(use.dirtyBytes, datastore) ?? 0));
    const whole = {
      usedBytes: sum(usedBytes, Number),
      dirtyBytes: sum(dirtyBytes, Number),
      recentBytes: addRecent(uses),
    };
    const rate = rateForSpace(whole, bytes, settings.windowMs, entryOf(round.spaceRates, name) ?? 0);
    spaceRates[name] = rate;
    datastores.forEach((datastore, at) =>
      forSpace.set(datastore, (forSpace.get(datastore) ?? 0) + (rate * dirtyBytes[at]!) / (whole.dirtyBytes || 1)),
    );
  }

  for (const [name, maxRate] of Object.entries(settings.maxRates)) {
    const { items: demands, indexes } = reportedBy(reports, (report) => entryOf(report.datastores, name));
    const setRate = entryOf(round.setRates, name);
    const limit = Math.min(maxRate, setRate ?? Infinity) * part;
    const total =
      setRate === undefined
        ? planTotal(demands, forSpace.get(name) ?? 0, limit)
        : { ...NO_RATE, targetBytesPerSecond: limit, limitBytesPerSecond: limit };
    shareRate(total, demands, settings.planMs).forEach(
      (allowance, at) => (plans[indexes[at]!]!.datastores[name] = allowance),
    );
  }
  return { plans, spaceRates };
}

/** Hosts' configurations may differ while one is being changed. */
function reportedBy<T>(
  reports: readonly Report[],
  pick: (report: Report) => T | undefined,
): { items: T[]; indexes: number[] } {
  const found = { items: [] as T[], indexes: [] as number[] };
  reports.forEach((report, index) => {
    const item = pick(report);
    if (item === undefined) return;
    found.items.push(item);
    found.indexes.push(index);
  });
  return found;
}
