/** When a cron pattern is due in a time zone. node-cron parses and matches; the rules for summer time are here. */
import type * as NodeCron from 'node-cron';
import { ignore } from '../util/errors.js';

const SECOND_MS = 1000;
const DAY_MS = 86_400_000;

/** It is loaded only once there is a schedule. Every import takes real time, which a simulated agent must not wait for. */
let nodeCron: typeof NodeCron | undefined;

/**
 * Summer time follows cron's rules. A job for given hours, such as 02:30, runs once. If the clocks skip its time, it
 * runs at the change, and if they show its time twice, it runs the first time. A job for every hour, or for every few
 * minutes, keeps its intervals.
 */
export class Timetable {
  private readonly zone: Intl.DateTimeFormat;

  private constructor(
    /** Takes a local time, counted as if it were UTC. */
    private readonly matchesLocal: (localMs: number) => boolean,
    private readonly isHourly: boolean,
    private readonly hasMinuteInterval: boolean,
    timeZone: string,
  ) {
    this.zone = new Intl.DateTimeFormat('en', { timeZone, timeZoneName: 'longOffset' });
  }

  static async of(pattern: string, timeZone: string): Promise<Timetable> {
    const cron = (nodeCron ??= await import('node-cron'));
    const { second, hour } = cron.parse(pattern);
    // The task is never started. Destroying it takes it out of node-cron's registry, and it still matches.
    const task = cron.createTask(pattern, ignore, { timezone: 'UTC' });
    await task.destroy();
    const matchesLocal = (localMs: number): boolean =>
      second.includes(new Date(localMs).getUTCSeconds()) && task.match(new Date(localMs));
    const hasMinuteInterval = fieldsOf(pattern).minute.startsWith('*');
    return new Timetable(matchesLocal, new Set(hour).size === 24, hasMinuteInterval, timeZone);
  }

  /** Whether the zone's clocks show a time that the pattern names. */
  matches(timeMs: number): boolean {
    return this.matchesLocal(timeMs + this.offsetMs(timeMs));
  }

  /** Whether a job starts at this whole second. */
  isDue(timeMs: number): boolean {
    if (this.isHourly) return this.matches(timeMs);
    if (this.matches(timeMs)) return this.hasMinuteInterval || !this.isRepeated(timeMs);
    const localMs = timeMs + this.offsetMs(timeMs);
    for (let skippedMs = timeMs + this.offsetMs(timeMs - SECOND_MS); skippedMs < localMs; skippedMs += SECOND_MS)
      if (this.matchesLocal(skippedMs)) return true;
    return false;
  }

  /** Whether the zone's clocks have shown this time already, before they were put back. */
  private isRepeated(timeMs: number): boolean {
    const earlierOffsetMs = this.offsetMs(timeMs - DAY_MS);
    const putBackMs = earlierOffsetMs - this.offsetMs(timeMs);
    return putBackMs > 0 && this.offsetMs(timeMs - putBackMs) === earlierOffsetMs;
  }

  private offsetMs(timeMs: number): number {
    const [, sign, hours = 0, minutes = 0] = /GMT([+-])(\d+):(\d+)/.exec(this.zone.format(timeMs)) ?? [];
    return (sign === '-' ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * 60 * SECOND_MS;
  }
}

/** One sentence for each schedule whose pattern is valid, but may not mean what its author expects. */
export function scheduleWarnings(schedules: readonly { readonly cron: string }[]): string[] {
  return schedules.flatMap(({ cron }, index) => {
    const { day, weekday } = fieldsOf(cron);
    if ([day, weekday].some((field) => field === '*' || field === '?')) return [];
    return (
      `schedules[${index}]: "${cron}" names both a day of the month and a weekday. Forebay needs both to match, ` +
      'where cron takes either. If you mean either, write two schedules.'
    );
  });
}

/** Fields are counted from the end, since a pattern may begin with seconds. A pattern like `@daily` has no fields. */
function fieldsOf(pattern: string): { minute: string; day: string; weekday: string } {
  const fields = pattern.trim().split(/\s+/);
  if (fields.length < 5) return { minute: '0', day: '*', weekday: '*' };
  return { minute: fields.at(-5)!, day: fields.at(-3)!, weekday: fields.at(-1)! };
}
