import { errorMessage, ignore } from '../util/errors.js';
import { clamp, roundDown } from '../util/units.js';
import type { ClusterAgent } from '../agent/agent.js';
import { drain } from '../agent/commands/drain.js';
import type { Schedule } from '../agent/config/schedule-settings.js';
import { takeScheduled } from './scheduled-snapshots.js';
import type { OwnedDisk } from '../engine/owned-disk.js';
import { scheduleWarnings, Timetable } from './timetable.js';

const SECOND_MS = 1000;
/** A host that was held up for longer than this, or whose clock stepped further, passes over what came due meanwhile. */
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
 * Every host keeps the schedules itself: it starts jobs on the disks that it owns, and reads ceilings off the clock. So
 * each disk's job runs once in the cluster, and neither a restart nor the loss of Redis or a coordinator changes that.
 *
 * It looks at the wall clock every second and never waits for a date, since the clock may be set at any time.
 */
export class Schedules {
  private entries: Entry[] = [];
  private cancelTick: (() => void) | undefined;

  constructor(private readonly agent: ClusterAgent) {}

  /** Replaces them with those of the configuration. Jobs that are running go on. */
  async load(): Promise<void> {
    const { config, env } = this.agent.host;
    for (const warning of scheduleWarnings(config.schedules)) env.logger.warn({}, warning);
    this.entries = await Promise.all(
      config.schedules.map(async (schedule) => ({
        schedule,
        timetable: await Timetable.of(schedule.cron, schedule.timeZone ?? config.timeZone),
        isRunning: false,
      })),
    );
    if (this.entries.length === 0 || this.agent.isStopping) this.stop();
    else if (!this.cancelTick) this.tick(roundDown(env.clock.wallMs(), SECOND_MS));
  }

  stop(): void {
    this.cancelTick?.();
    this.cancelTick = undefined;
  }

  /** The lowest that holds now, if any does. */
  ceilingOf(datastore: string): number | undefined {
    const minuteMs = roundDown(this.agent.host.env.clock.wallMs(), 60 * SECOND_MS);
    const rates = this.entries.flatMap(({ schedule, timetable }) =>
      schedule.job === 'ceiling' && schedule.datastore === datastore && timetable.matches(minuteMs)
        ? schedule.maxRate
        : [],
    );
    return rates.length > 0 ? Math.min(...rates) : undefined;
  }

  /** Starts each job that came due after `checkedMs`, once however often it did. */
  private tick(checkedMs: number): void {
    const { clock, logger } = this.agent.host.env;
    const secondMs = roundDown(clock.wallMs(), SECOND_MS);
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
    this.cancelTick = clock.after(clamp(secondMs + SECOND_MS - clock.wallMs(), 0, SECOND_MS), () =>
      this.tick(secondMs),
    );
  }

  private start(entry: Entry, dueMs: number): void {
    const { clock, logger } = this.agent.host.env;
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
    const ownedDisks = this.agent
      .ownDisks()
      .map((disk) => disk.owned!)
      .filter((it) => (disks?.includes(it.entry.name) ?? true) && it.datastore === (datastore ?? it.datastore));
    for (const disk of disks ?? []) void this.warnIfUnknown(disk).catch(ignore);
    if (schedule.job === 'snapshot') await takeScheduled(this.agent, schedule, ownedDisks, due);
    else if (job === 'drain') await Promise.all(ownedDisks.map((owned) => this.drain(owned)));
    else for (const owned of ownedDisks) await this.scrub(owned);
  }

  private async warnIfUnknown(disk: string): Promise<void> {
    const { env, storage } = this.agent.host;
    if (!(await storage.findDisk(disk))) env.logger.warn({ disk }, 'a schedule names a disk that does not exist');
  }

  private async drain({ entry: { name: disk } }: OwnedDisk): Promise<void> {
    const { logger } = this.agent.host.env;
    await drain(this.agent, { command: 'drain', disk }, ignore).then(
      (drainedBytes) => logger.info({ disk, drainedBytes }, 'drained on schedule'),
      (error: unknown) => logger.error({ disk, cause: errorMessage(error) }, 'a scheduled drain failed'),
    );
  }

  private async scrub(owned: OwnedDisk): Promise<void> {
    const { logger } = this.agent.host.env;
    const disk = owned.entry.name;
    const { checkedBytes, problems, problem: cause } = await owned.disk.scrub();
    if (problems === 0) logger.info({ disk, checkedBytes }, 'scrubbed on schedule');
    else logger.error({ disk, problems, cause }, 'a scrub found damaged staged data; see forebay log verify');
  }
}
