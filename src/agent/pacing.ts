/** A host's side of the plan: what it reports of its disks, and how it passes its share on to them. */
import type { HostPlan, Report } from '../cluster/messages.js';
import type { DiskStatus } from '../disk/staged-disk.js';
import { isDry, shareRate, shareSpace, sum } from '../rate/share.js';
import type { Demand, Grant } from '../rate/share.js';
import type { Config } from './config.js';
import type { Tenure } from './tenure.js';

interface Load {
  readonly tenure: Tenure;
  readonly status: DiskStatus;
}

const NO_SPACE = { mostBytes: 0, keepBytes: 0 };
const NO_RATE = { targetBytesPerSecond: 0, limitBytesPerSecond: 0 };

export class Pacing {
  report: Report = { datastores: {}, pools: {} };
  plan: HostPlan = { datastores: {}, grants: {} };

  constructor(private readonly config: Config) {}

  /** @param planFor turns this host's report into its plan */
  step(tenures: readonly Tenure[], planFor: (report: Report) => HostPlan): void {
    const loads = tenures.map((tenure) => ({ tenure, status: tenure.disk.status() }));
    const on = (kind: 'datastore' | 'pool', name: string): Load[] =>
      loads.filter(({ tenure }) => tenure.entry.record.shared[kind] === name);
    const datastores = Object.keys(this.config.datastores);
    const pools = Object.keys(this.config.pools);
    this.report = {
      datastores: Object.fromEntries(datastores.map((name) => [name, this.demandOn(name, on('datastore', name))])),
      pools: Object.fromEntries(pools.map((name) => [name, { usedBytes: sum(on('pool', name), usedBytes) }])),
    };
    this.plan = planFor(this.report);

    const grants = new Map<Load, Grant>();
    for (const name of pools) {
      const users = on('pool', name);
      shareSpace(this.plan.grants[name] ?? NO_SPACE, users.map(usedBytes)).forEach((grant, index) =>
        grants.set(users[index]!, grant),
      );
    }
    for (const name of datastores) {
      const users = on('datastore', name);
      const demands = users.map(({ status }) => status);
      shareRate(this.plan.datastores[name] ?? NO_RATE, demands).forEach((allowance, index) => {
        const load = users[index]!;
        load.tenure.disk.allow(allowance, grants.get(load));
      });
    }
  }

  private demandOn(datastore: string, loads: readonly Load[]): Demand {
    const statuses = loads.map((load) => load.status);
    const dirtyBytes = sum(statuses, (status) => status.dirtyBytes);
    const oldestAgeMs = Math.max(0, ...statuses.map((status) => status.oldestDirtyAgeMs));
    return {
      averageBytesPerSecond: sum(statuses, (status) => status.averageBytesPerSecond),
      neededBytesPerSecond: sum(statuses, (status) => status.neededBytesPerSecond),
      dirtyBytes,
      dry: isDry(this.report.datastores[datastore]?.dry ?? true, dirtyBytes, oldestAgeMs, this.config.destage),
      urgent: statuses.some((status) => status.urgent),
    };
  }
}

function usedBytes({ status }: Load): number {
  return status.logUsedBytes;
}
