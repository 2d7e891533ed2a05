/** A host's side of the plan: what it reports of its disks, and how it passes its share on to them. */
import type { PacedDisk, Span } from '../rate/flow.js';
import type { Load } from '../rate/governor.js';
import { addRecent } from '../rate/plan.js';
import type { Priority } from '../rate/priority.js';
import { isDry, NO_RATE, shareRate, shareSpace, sum } from '../rate/share.js';
import type { Allowance, Demand, Grant } from '../rate/share.js';
import { entryOf } from './messages.js';
import type { HostPlan, Report } from './messages.js';
import { HELD_BACK } from './plan-hosts.js';
import type { PlanSettings } from './plan-hosts.js';

export type { PacedDisk, Span };

interface Loaded {
  readonly paced: PacedDisk;
  readonly load: Load;
  readonly span?: { loads: ReadonlyMap<string, Load>; allowances: Map<string, Allowance> };
  grant: Grant | undefined;
}

const NO_SPACE = { mostBytes: 0, keepBytes: 0 };
/** How much of its host's grant a disk sees. So the last of a pool is kept from low ones, and high ones get the reserve. */
const ROOM: Record<Priority, number> = { low: 0.7, normal: 1, high: 1 / (1 - HELD_BACK) };

export class Pacing {
  report: Report = { datastores: {}, pools: {} };
  private loaded: Loaded[] = [];
  private readonly datastores: readonly string[];
  private readonly pools: readonly string[];

  constructor(private readonly settings: PlanSettings) {
    this.datastores = Object.keys(settings.maxRates);
    this.pools = Object.keys({ ...settings.capacities, ...settings.localCapacities });
  }

  gather(disks: readonly PacedDisk[]): Report {
    this.loaded = disks.map((paced) => {
      const load = paced.disk.load();
      const span = paced.span && { loads: paced.span.split(load), allowances: new Map() };
      return { paced, load, span, grant: undefined };
    });
    const report: Report = { datastores: {}, pools: {} };
    for (const name of this.datastores) report.datastores[name] = this.demandOn(name, this.onDatastore(name));
    for (const name of this.pools) report.pools[name] = useOf(this.inPool(name));
    return (this.report = report);
  }

  /** Shares a plan among the disks that were last gathered. */
  apply(plan: HostPlan): void {
    for (const user of this.loaded) user.grant = undefined;
    for (const name of this.pools) {
      const users = this.inPool(name);
      const usedBytes = users.map(({ load }) => load.usedBytes);
      const { mostBytes, keepBytes } = this.grantOf(plan, name);
      const shares: Partial<Record<Priority, Grant[]>> = {};
      const share = (priority: Priority): Grant[] =>
        (shares[priority] ??= shareSpace({ mostBytes: mostBytes * ROOM[priority], keepBytes }, usedBytes));
      users.forEach((user, at) => {
        const { priority = 'normal' } = user.paced;
        const grant = share(priority)[at]!;
        const here = priority === 'low' ? { ...share('normal')[at]!, aimBytes: grant.mostBytes } : grant;
        user.grant = user.grant ? lesser(user.grant, here) : here;
      });
    }
    for (const name of this.datastores) {
      const users = this.onDatastore(name);
      const demands = users.map(({ load }) => load);
      shareRate(entryOf(plan.datastores, name) ?? NO_RATE, demands, this.settings.planMs).forEach((allowance, at) => {
        const { paced, span, grant } = users[at]!;
        if (span) span.allowances.set(name, allowance);
        else paced.disk.allow(allowance, grant ?? NO_SPACE);
      });
    }
    for (const { paced, span, grant } of this.loaded)
      if (span) paced.disk.allow(paced.span!.join(span.allowances), grant ?? NO_SPACE);
  }

  grantOf(plan: HostPlan, pool: string): Grant {
    const ownBytes = entryOf(this.settings.localCapacities ?? {}, pool);
    return ownBytes ? { mostBytes: ownBytes, keepBytes: ownBytes } : (entryOf(plan.grants, pool) ?? NO_SPACE);
  }

  private onDatastore(name: string): Loaded[] {
    return this.loaded
      .filter(({ paced, span }) => span?.loads.has(name) ?? paced.datastore === name)
      .map((user) => (user.span ? { ...user, load: user.span.loads.get(name)! } : user));
  }

  private inPool(name: string): Loaded[] {
    return this.loaded.filter(({ paced }) => paced.pools.includes(name));
  }

  private demandOn(datastore: string, users: readonly Loaded[]): Demand {
    const dirtyBytes = sum(users, ({ load }) => load.dirtyBytes);
    const oldestAgeMs = users.reduce((oldest, { load }) => Math.max(oldest, load.oldestDirtyAgeMs), 0);
    return {
      averageBytesPerSecond: sum(users, ({ load }) => load.averageBytesPerSecond),
      neededBytesPerSecond: sum(users, ({ load }) => load.neededBytesPerSecond),
      dirtyBytes,
      dry: isDry(this.report.datastores[datastore]?.dry ?? true, dirtyBytes, oldestAgeMs, this.settings),
      urgent: users.some(({ load }) => load.urgent),
    };
  }
}

function lesser(a: Grant, b: Grant): Grant {
  return {
    mostBytes: Math.min(a.mostBytes, b.mostBytes),
    keepBytes: Math.min(a.keepBytes, b.keepBytes),
    aimBytes: Math.min(a.aimBytes ?? a.mostBytes, b.aimBytes ?? b.mostBytes),
  };
}

function useOf(users: readonly Loaded[]): Report['pools'][string] {
  const dirtyBytes: Record<string, number> = {};
  const add = (load: Load, datastore: string): void =>
    void (dirtyBytes[datastore] = (entryOf(dirtyBytes, datastore) ?? 0) + load.dirtyBytes);
  for (const { paced, load, span } of users) {
    if (span) span.loads.forEach(add);
    else add(load, paced.datastore);
  }
  return {
    usedBytes: sum(users, ({ load }) => load.usedBytes),
    recentBytes: addRecent(users.map(({ load }) => load)),
    dirtyBytes,
  };
}
