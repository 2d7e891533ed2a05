import type { Flow, FlowShare } from '../rate/flow.js';
import type { Load } from '../rate/governor.js';
import type { Priority } from '../rate/priority.js';
import { isDry, NO_RATE, shareRate, shareSpace, sum, type Allowance, type Demand, type Grant } from '../rate/share.js';
import { entryOf, type HostPlan, type Report } from './messages.js';
import { HELD_BACK, pickIndexed, type PlanSettings } from './plan-hosts.js';

const NO_SPACE = { mostBytes: 0, keepBytes: 0 };
/**
 * What a disk's share is computed from, as a multiple of its host's grant. So disks of low priority never get the last of
 * a pool, and disks of high priority may also use what the plan holds back.
 */
const GRANT_FACTOR: Record<Priority, number> = { low: 0.7, normal: 1, high: 1 / (1 - HELD_BACK) };

/** A host's arithmetic for the plan: it sums its flows up into one report, and divides its part of the plan among them. */
export class Pacing {
  report: Report = { datastores: {}, pools: {} };
  readonly pools: readonly string[];
  private readonly datastores: readonly string[];
  private flows: readonly Flow[] = [];

  constructor(private readonly settings: PlanSettings) {
    this.datastores = Object.keys(settings.maxRates);
    this.pools = Object.keys({ ...settings.capacities, ...settings.localCapacities });
  }

  measure(flows: readonly Flow[]): Report {
    this.flows = flows;
    const report: Report = { datastores: {}, pools: {} };
    for (const name of this.datastores) report.datastores[name] = this.demandOn(name);
    for (const name of this.pools) {
      const usedBytes = sum(flows, ({ pools, load }) => (pools.includes(name) ? load.usedBytes : 0));
      report.pools[name] = { usedBytes, recentBytes: [], dirtyBytes: {} };
    }
    return (this.report = report);
  }

  /** Returns a share for each of the flows that were last measured, in their order. */
  divide(plan: HostPlan): FlowShare[] {
    const grants = this.divideSpace(plan);
    const shares = grants.map((grant) => ({ allowances: new Map<string, Allowance>(), grant }));
    for (const name of this.datastores) {
      const { items: loads, indexes } = this.loadsOn(name);
      const total = entryOf(plan.datastores, name) ?? NO_RATE;
      const allowances = shareRate(total, loads, this.settings.planMs, this.othersOf(indexes));
      allowances.forEach((allowance, at) => shares[indexes[at]!]!.allowances.set(name, allowance));
    }
    return shares;
  }

  /** This host's space in a pool. A local pool is all its own. */
  grantOf(plan: HostPlan, pool: string): Grant {
    const ownBytes = entryOf(this.settings.localCapacities ?? {}, pool);
    return ownBytes ? { mostBytes: ownBytes, keepBytes: ownBytes } : (entryOf(plan.grants, pool) ?? NO_SPACE);
  }

  /** A replicated log takes the same space in each of its pools, so it gets the least that any of them grants. */
  private divideSpace(plan: HostPlan): (Grant | undefined)[] {
    const { flows } = this;
    const grants = flows.map(({ grants: given }) => (given?.length ? given.reduce(lesser) : undefined));
    for (const name of this.pools) {
      const inPool = ({ pools, load }: Flow): number | undefined => (pools.includes(name) ? load.usedBytes : undefined);
      const { items: usedBytes, indexes } = pickIndexed(flows, inPool);
      const total = this.grantOf(plan, name);
      const shares: Partial<Record<Priority, Grant[]>> = {};
      const share = (priority: Priority): Grant[] =>
        (shares[priority] ??= shareSpace(
          { ...total, mostBytes: total.mostBytes * GRANT_FACTOR[priority] },
          usedBytes,
          this.othersOf(indexes),
        ));
      indexes.forEach((index, at) => {
        const { priority = 'normal' } = flows[index]!;
        const grant = share(priority)[at]!;
        // A disk of low priority only aims at its smaller share. Its hard limit is that of a normal disk.
        const here = priority === 'low' ? { ...share('normal')[at]!, aimBytes: grant.mostBytes } : grant;
        grants[index] = grants[index] ? lesser(grants[index], here) : here;
      });
    }
    return grants.map((grant, at) => grant ?? (flows[at]!.grants ? undefined : NO_SPACE));
  }

  /** How many more disks the flows with these indexes stand for. */
  private othersOf(indexes: readonly number[]): number {
    return sum(indexes, (index) => this.flows[index]!.others ?? 0);
  }

  /** The loads on a datastore, and for each the index of its flow. */
  private loadsOn(name: string): { items: Load[]; indexes: number[] } {
    return pickIndexed(this.flows, ({ datastore, load, spanLoads }) =>
      spanLoads ? spanLoads.get(name) : datastore === name ? load : undefined,
    );
  }

  private demandOn(datastore: string): Demand {
    const loads = this.loadsOn(datastore).items;
    const dirtyBytes = sum(loads, (load) => load.dirtyBytes);
    const oldestAgeMs = loads.reduce((oldest, load) => Math.max(oldest, load.oldestDirtyAgeMs), 0);
    return {
      averageBytesPerSecond: sum(loads, (load) => load.averageBytesPerSecond),
      neededBytesPerSecond: sum(loads, (load) => load.neededBytesPerSecond),
      spaceBytesPerSecond: sum(loads, (load) => load.spaceBytesPerSecond ?? 0),
      dirtyBytes,
      dry: isDry(this.report.datastores[datastore]?.dry ?? true, dirtyBytes, oldestAgeMs, this.settings),
      urgent: loads.some((load) => load.urgent),
    };
  }
}

function lesser(a: Grant, b: Grant): Grant {
  return {
    mostBytes: Math.min(a.mostBytes, b.mostBytes),
    keepBytes: Math.min(a.keepBytes, b.keepBytes),
    aimBytes: Math.min(a.aimBytes ?? a.mostBytes, b.aimBytes ?? b.mostBytes),
    poolFullness: Math.max(a.poolFullness ?? 0, b.poolFullness ?? 0),
  };
}
