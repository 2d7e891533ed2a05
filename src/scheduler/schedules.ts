import type { DiskControl } from '../engine/control.js';
import { errorMessage, ignore } from '../util/errors.js';
import { BackgroundTask, type RestMs } from '../util/task.js';
import { clamp, roundDown } from '../util/units.js';
import type { Schedule } from './schedule.js';
import { takeScheduled, type ScheduleNeeds } from './scheduled-snapshots.js';
import { scheduleWarnings, Timetable } from './timetable.js';

const SECOND_MS = 1000;
/**
 * A job starts at most this late. If the host was paused or its clock was set forward by more, earlier runs are
 * skipped.
 */
const LATEST_START_MS = 60_000;
/** When the clock is put back over a job's last run, the job is not run again unless that run was this long ago. */
const SAME_RUN_MS = 3_600_000;

interface Entry {
  readonly schedule: Schedule;
  readonly timetable: Timetable;
  isRunning: boolean;
  /** `dueMs` is by the wall clock, and `startedMs` by the monotonic one. */
  lastRun?: { readonly dueMs: number; readonly startedMs: number };
}

/**
 * Runs the configuration's schedules. Every host does so itself: it starts jobs on the disks that it owns, and it reads
 * rate ceilings off its own clock. So each disk's job runs once in the cluster, and neither a restart nor the loss of
 * Redis or of the coordinator changes that.
 *
 * It looks at the wall clock every second and never sleeps until a date, since the clock may be set at any time.
 */
export class Schedules {
  private entries: Entry[] = [];
  /** The last whole second of the wall clock that was looked at. It is undefined while there are no schedules. */
  private checkedMs: number | undefined;
  private readonly ticking: BackgroundTask;

  constructor(private readonly needs: ScheduleNeeds) {
    this.ticking = new BackgroundTask(needs.env, 'keep the schedules', () => this.tick());
  }

  /** Replaces the schedules with those of the configuration, and starts keeping them. Jobs that are running go on. */
  async load(): Promise<void> {
    const { config, env } = this.needs;
    for (const warning of scheduleWarnings(config.schedules)) env.logger.warn({}, warning);
    this.entries = await Promise.all(
      config.schedules.map(async (schedule) => ({
        schedule,
        timetable: await Timetable.of(schedule.cron, schedule.timeZone ?? config.timeZone),
        isRunning: false,
      })),
    );
    this.ticking.start().wake();
  }

  /** Starts no more jobs. Those that are running go on. */
  stop(): void {
    void this.ticking.stop();
  }

  /** The lowest rate ceiling that a schedule puts on this datastore now, if any does. */
  ceilingOf(datastore: string): number | undefined {
    const minuteMs = roundDown(this.needs.env.clock.wallMs(), 60 * SECOND_MS);
    const rates = this.entries.flatMap(({ schedule, timetable }) =>
      schedule.job === 'ceiling' && schedule.datastore === datastore && timetable.matches(minuteMs)
        ? schedule.maxRate
        : [],
    );
    return rates.length > 0 ? Math.min(...rates) : undefined;
  }

  /** Starts each job that came due since the last tick. A job that came due several times starts once. */
  private tick(): RestMs {
    if (this.entries.length === 0) return (this.checkedMs = undefined);
    const { clock, logger } = this.needs.env;
    const secondMs = roundDown(clock.wallMs(), SECOND_MS);
    const { checkedMs = secondMs } = this;
    this.checkedMs = secondMs;
    if (Math.abs(secondMs - checkedMs) > LATEST_START_MS) {
      const [from, to] = [checkedMs, secondMs].map((timeMs) => new Date(timeMs).toISOString());
      logger.warn({ from, to }, 'the clock was set, or this host was held up; schedules go on from the new time');
    }
    const afterMs = Math.max(checkedMs, secondMs - LATEST_START_MS);
    for (const entry of this.entries.filter(({ schedule }) => schedule.job !== 'ceiling')) {
      let dueMs = secondMs;
      while (dueMs > afterMs && !entry.timetable.isDue(dueMs)) dueMs -= SECOND_MS;
      if (dueMs > afterMs) this.start(entry, dueMs);
    }
    return clamp(secondMs + SECOND_MS - clock.wallMs(), 0, SECOND_MS);
  }

  private start(entry: Entry, dueMs: number): void {
    const { clock, logger } = this.needs.env;
    const warn = (cause: string): void => logger.warn({ at: entry.schedule.cron, cause }, 'a schedule was not kept');
    if (entry.lastRun?.dueMs === dueMs && clock.nowMs() - entry.lastRun.startedMs < SAME_RUN_MS) return;
    if (entry.isRunning) return warn('its last run has not ended');
    entry.isRunning = true;
    entry.lastRun = { dueMs, startedMs: clock.nowMs() };
    void this.run(entry.schedule, new Date(dueMs))
      .catch((error: unknown) => warn(errorMessage(error)))
      .finally(() => (entry.isRunning = false));
  }

  private async run(schedule: Schedule, due: Date): Promise<void> {
    if (schedule.job === 'ceiling') return;
    const { job, disks, datastore } = schedule;
    const chosen = this.needs.disks
      .owned()
      .map((disk) => disk.owned!)
      .filter(({ control }) => disks?.includes(control.name) ?? true)
      .filter(({ control }) => datastore === undefined || control.datastore === datastore);
    for (const disk of disks ?? []) this.warnIfUnknown(disk).catch(ignore);
    if (schedule.job === 'snapshot') await takeScheduled(this.needs, schedule, chosen, due);
    else if (job === 'drain') await Promise.all(chosen.map(({ control }) => this.drain(control.name)));
    else for (const { control } of chosen) await this.scrub(control);
  }

  private async warnIfUnknown(disk: string): Promise<void> {
    const { env, storage } = this.needs;
    if (!(await storage.findDisk(disk))) env.logger.warn({ disk }, 'a schedule names a disk that does not exist');
  }

  private async drain(disk: string): Promise<void> {
    const { logger } = this.needs.env;
    await this.needs.peers.here({ command: 'drain', disk }).then(
      (drainedBytes) => logger.info({ disk, drainedBytes }, 'drained on schedule'),
      (error: unknown) => logger.error({ disk, cause: errorMessage(error) }, 'a scheduled drain failed'),
    );
  }

  private async scrub(control: DiskControl): Promise<void> {
    const { logger } = this.needs.env;
    const disk = control.name;
    const { checkedBytes, problems, problem: cause } = await control.scrub();
    if (problems === 0) logger.info({ disk, checkedBytes }, 'scrubbed on schedule');
    else logger.error({ disk, problems, cause }, 'a scrub found damaged staged data; see forebay log verify');
  }
}
