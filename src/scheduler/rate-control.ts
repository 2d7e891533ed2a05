import type { Election } from '../cluster/election.js';
import { entryOf, type Usage } from '../cluster/messages.js';
import { Pacing } from '../cluster/pacing.js';
import type { PlanSettings } from '../cluster/plan-hosts.js';
import { PLAN_INTERVAL_MS, Planner, type PlannerMembership } from '../cluster/planner.js';
import type { Engine } from '../engine/engine.js';
import type { HostDisks } from '../host/host-disks.js';
import type { Environment } from '../io/environment.js';
import { coalesce } from '../util/clock.js';
import type { TaskGroup } from '../util/task.js';

const PACE_EVERY_MS = 200;
/** Calls of `paceSoon` within this time share one walk over the disks. */
const PACE_REST_MS = 20;

interface RateControlNeeds {
  readonly env: Environment;
  readonly membership: PlannerMembership;
  readonly election: Election;
  readonly disks: Pick<HostDisks, 'owned'>;
  readonly engine: Pick<Engine, 'setCacheBudget'>;
  readonly placement: { readonly streams: { readonly usage: Usage } };
  /** Brings `placement.streams` up to date with the disks that are open now. */
  countStreams(): void;
  /** The limits that the configuration and the schedules set now. */
  readSettings(): PlanSettings;
}

/** This host's pacing loop. It reports the load of the host's disks, and gives each its share of the cluster's plan. */
export class RateControl {
  /** It is changed in place, because the planner and the pacing hold it. */
  readonly settings: PlanSettings;
  readonly planner: Planner;
  readonly pacing: Pacing;
  /** Paces after a command about one disk. Pacing walks all disks, so a burst of such commands shares the walks. */
  readonly paceSoon: () => void;

  constructor(private readonly needs: RateControlNeeds) {
    const { election, env, membership } = needs;
    this.settings = needs.readSettings();
    this.planner = new Planner(env, membership, election, this.settings);
    this.pacing = new Pacing(this.settings);
    this.paceSoon = coalesce(env.clock, PACE_REST_MS, () => {
      if (membership.info.left) return;
      needs.countStreams();
      this.pace();
    });
  }

  addTasks(tasks: TaskGroup): void {
    tasks.repeat('follow the rate limits', PLAN_INTERVAL_MS, () => this.refreshSettings());
    tasks.repeat('pace the disks', PACE_EVERY_MS, () => this.pace());
  }

  /** Reports this host's load and its info, and passes its share of the plan on to its disks and its read caches. */
  pace(): void {
    const { disks, engine, membership, placement } = this.needs;
    const { pacing, planner } = this;
    const controls = disks.owned().map((disk) => disk.owned!.control);
    const flows = controls.map((control) => control.flows());
    membership.info.disks = controls.length;
    planner.report({ ...pacing.measure(flows.flat()), usage: placement.streams.usage });

    const shares = pacing.divide(planner.current).values();
    controls.forEach((control, at) => control.allow(flows[at]!.map(() => shares.next().value!)));
    for (const pool of pacing.pools) engine.setCacheBudget(pool, pacing.grantOf(planner.current, pool).keepBytes);
  }

  refreshSettings(): void {
    Object.assign(this.settings, this.needs.readSettings());
  }

  /** On the coordinator: fixes a datastore's total rate. Null goes back to the planned rate. */
  setRate(datastore: string, bytesPerSecond: number | null): void {
    this.planner.setRate(datastore, bytesPerSecond);
    this.pace();
  }

  /** The limit on a datastore's rate that is in force: its `maxRate` or a schedule's, or a lower one set by an operator. */
  ceilingOf(datastore: string): number {
    return Math.min(this.settings.maxRates[datastore]!, entryOf(this.planner.setRates, datastore) ?? Infinity);
  }
}
