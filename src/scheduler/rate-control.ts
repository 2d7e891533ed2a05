import { entryOf } from '../cluster/messages.js';
import { Pacing } from '../cluster/pacing.js';
import type { PlanSettings } from '../cluster/plan-hosts.js';
import { PLAN_INTERVAL_MS, Planner } from '../cluster/planner.js';
import type { LogUse } from '../log/log-pool.js';
import type { Flow } from '../rate/flow.js';
import { coalesce } from '../util/clock.js';
import { reportBug, type TaskGroup } from '../util/task.js';
import type { SchedulerParts } from './parts.js';
import { RestingDisks } from './resting-disks.js';
import { countStreams } from './storage-survey.js';

const PACE_EVERY_MS = 200;
/** Calls of `paceSoon` within this time share one walk over the disks. */
const PACE_REST_MS = 20;

type RateControlNeeds = Pick<
  SchedulerParts,
  'env' | 'storage' | 'membership' | 'election' | 'disks' | 'engine' | 'placement'
>;

/** This host's pacing loop. It reports the load of the host's disks, and gives each its share of the cluster's plan. */
export class RateControl {
  /** It is changed in place, because the planner and the pacing hold it. */
  readonly settings: PlanSettings;
  readonly planner: Planner;
  readonly pacing: Pacing;
  /** Paces after a command about one disk. Pacing walks all disks, so a burst of such commands shares the walks. */
  readonly paceSoon: () => void;
  private readonly resting: RestingDisks;

  /** @param readSettings gives the limits that the configuration and the schedules set now */
  constructor(
    private readonly needs: RateControlNeeds,
    private readonly readSettings: () => PlanSettings,
  ) {
    const { election, env, membership } = needs;
    this.settings = readSettings();
    this.planner = new Planner(env, membership, election, this.settings);
    this.pacing = new Pacing(this.settings);
    this.resting = new RestingDisks(env.clock);
    this.paceSoon = coalesce(env.clock, PACE_REST_MS, () => {
      if (membership.info.left) return;
      // A delayed run comes from a timer, where an error would end the process.
      try {
        countStreams(needs);
        this.pace();
      } catch (error) {
        reportBug(env, error, 'pace the disks');
      }
    });
  }

  addTasks(tasks: TaskGroup): void {
    tasks.repeat('follow the rate limits', PLAN_INTERVAL_MS, () => this.refreshSettings());
    tasks.repeat('pace the disks', PACE_EVERY_MS, () => this.pace());
  }

  /** Reports this host's load and its info, and passes its share of the plan on to its disks and its read caches. */
  pace(): void {
    const { disks, engine, membership, placement, storage } = this.needs;
    const { pacing, planner, resting } = this;
    const controls = disks.owned().map((disk) => disk.owned!.control);
    for (const control of controls) control.restIfIdle();
    const awake = controls.filter((control) => !control.isResting);
    const flows = awake.map((control) => control.flows());
    const restingFlows = resting.flows(controls.filter((control) => control.isResting));
    membership.info.disks = controls.length;
    const held = [...storage.heldPools].map(([pool, { space }]) => ({ pool, space, logs: space.all }));
    const heldFlows = held.flatMap(({ pool, logs }) => logs.map(([, use]) => flowOfReplica(pool, use)));
    const report = pacing.measure([...flows.flat(), ...heldFlows, ...restingFlows]);
    planner.report({ ...report, usage: placement.streams.usage });

    const shares = pacing.divide(planner.current).values();
    awake.forEach((control, at) => control.allow(flows[at]!.map(() => shares.next().value!)));
    for (const { logs, space } of held) space.allow(logs.map(([logId]) => [logId, shares.next().value!.grant]));
    resting.allow([...shares]);
    for (const pool of pacing.pools) {
      const forOthersBytes = storage.heldPools.get(pool)?.space.forOthers.bytes ?? 0;
      engine.setCacheBudget(pool, Math.max(pacing.grantOf(planner.current, pool).keepBytes - forOthersBytes, 0));
    }
  }

  refreshSettings(): void {
    Object.assign(this.settings, this.readSettings());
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

/** A replica in one of this host's local pools takes its share of that space. Its owner destages it, so it has no datastore. */
function flowOfReplica(pool: string, { usedBytes, priority }: LogUse): Flow {
  const idle = { averageBytesPerSecond: 0, neededBytesPerSecond: 0, dirtyBytes: 0, dry: true, urgent: false };
  return { datastore: '', pools: [pool], priority, load: { ...idle, usedBytes, oldestDirtyAgeMs: 0 } };
}
