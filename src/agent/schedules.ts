import type { ScheduledTask } from 'node-cron';
import { errorMessage, ignore } from '../io/errors.js';
import type { ClusterAgent } from './cluster-agent.js';
import { drain } from './disks/drain.js';
import type { Schedule } from './config/schedule-settings.js';
import { takeScheduled } from './snapshots/scheduled.js';
import type { Tenure } from './ownership/tenure.js';

/** A host that was held up for longer than this passes over what came due meanwhile. */
const LATEST_START_MS = 60_000;

/**
 * Every host keeps the schedules itself: it starts jobs on the disks that it owns, and reads ceilings off the clock. So
 * each disk's job runs once in the cluster, and neither a restart nor the loss of Redis or a coordinator changes that.
 */
export class Schedules {
  private tasks: { schedule: Schedule; task: ScheduledTask }[] = [];

  constructor(private readonly agent: ClusterAgent) {}

  /** Replaces them with those of the configuration. Jobs that are running go on. */
  async load(): Promise<void> {
    const { config, env } = this.agent.host;
    const cron = config.schedules.length > 0 ? await import('node-cron') : undefined;
    this.stop();
    const warn = (cause: unknown): void => env.logger.warn({ cause: errorMessage(cause) }, 'a schedule was not kept');
    const logger = { debug: ignore, info: ignore, warn, error: warn };
    this.tasks = config.schedules.map((schedule) => {
      const timezone = schedule.timeZone ?? config.timeZone;
      const options = { timezone, logger, noOverlap: true, missedExecutionTolerance: LATEST_START_MS };
      const task = cron!.createTask(schedule.cron, ({ date }) => this.run(schedule, date), options);
      if (schedule.job !== 'ceiling' && !this.agent.isStopping) void task.start();
      return { schedule, task };
    });
  }

  stop(): void {
    for (const { task } of this.tasks.splice(0)) void task.destroy();
  }

  /** The lowest that holds now, if any does. */
  ceilingOf(datastore: string): number | undefined {
    const minute = new Date(this.agent.host.env.clock.wallMs());
    minute.setUTCSeconds(0, 0);
    const rates = this.tasks.flatMap(({ schedule, task }) =>
      schedule.job === 'ceiling' && schedule.datastore === datastore && task.match(minute) ? schedule.maxRate : [],
    );
    return rates.length > 0 ? Math.min(...rates) : undefined;
  }

  private async run(schedule: Schedule, due: Date): Promise<void> {
    if (schedule.job === 'ceiling') return;
    const { job, disks, datastore } = schedule;
    const tenures = this.agent
      .ownDisks()
      .map((disk) => disk.tenure!)
      .filter((it) => (disks?.includes(it.entry.name) ?? true) && it.datastore === (datastore ?? it.datastore));
    for (const disk of disks ?? []) void this.warnIfUnknown(disk).catch(ignore);
    if (schedule.job === 'snapshot') await takeScheduled(this.agent, schedule, tenures, due);
    else if (job === 'drain') await Promise.all(tenures.map((tenure) => this.drain(tenure)));
    else for (const tenure of tenures) await this.scrub(tenure);
  }

  private async warnIfUnknown(disk: string): Promise<void> {
    const { env, storage } = this.agent.host;
    if (!(await storage.findDisk(disk))) env.logger.warn({ disk }, 'a schedule names a disk that does not exist');
  }

  private async drain({ entry: { name: disk } }: Tenure): Promise<void> {
    const { logger } = this.agent.host.env;
    await drain(this.agent, { command: 'drain', disk }, ignore).then(
      (drainedBytes) => logger.info({ disk, drainedBytes }, 'drained on schedule'),
      (error: unknown) => logger.error({ disk, cause: errorMessage(error) }, 'a scheduled drain failed'),
    );
  }

  private async scrub(tenure: Tenure): Promise<void> {
    const { logger } = this.agent.host.env;
    const disk = tenure.entry.name;
    const { checkedBytes, problems, problem: cause } = await tenure.disk.scrub();
    if (problems === 0) logger.info({ disk, checkedBytes }, 'scrubbed on schedule');
    else logger.error({ disk, problems, cause }, 'a scrub found damaged staged data; see forebay log verify');
  }
}
