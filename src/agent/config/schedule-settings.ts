/** The `schedules` of a configuration. `docs/configuration.md` explains them. */
import { z } from 'zod';
import { MOST_SNAPSHOTS } from '../../catalog/snapshots.js';
import type { Schedule } from '../../scheduler/schedule.js';
import type { Retention } from '../../snapshot/retention.js';
import { ignore, UsageError } from '../../util/errors.js';
import { parseName } from '../../util/names.js';
import { parseRateLimit } from '../../util/units.js';
import { scalar, section } from './schema.js';

const MOST_SCHEDULES = 64;
/** Leaves room for the time, which is appended to the name of each snapshot. */
const LONGEST_NAME = 40;

export function parseTimeZone(text: string): string {
  try {
    return new Intl.DateTimeFormat('en', { timeZone: text }).resolvedOptions().timeZone;
  } catch {
    throw new UsageError(`"${text}" is not a time zone. Write it like Europe/Berlin or UTC.`);
  }
}

function parseCount(text: string): number {
  if (/^\d{1,3}$/.test(text.trim())) return Number(text);
  throw new UsageError(`"${text}" is not a number of snapshots. Write it like 24.`);
}

function checkSnapshotJob(name: string, keep: Retention | undefined): [message: string, key: string] | undefined {
  const keptCount = keep ? keep.last + keep.hourly + keep.daily : 0;
  if (name.length > LONGEST_NAME) return [`use up to ${LONGEST_NAME} characters.`, 'name'];
  if (keptCount === 0) return ['say how many to keep, like keep: { last: 4, hourly: 24, daily: 7 }.', 'keep'];
  return keptCount < MOST_SNAPSHOTS ? undefined : [`keep fewer than ${MOST_SNAPSHOTS} in all.`, 'keep'];
}

export function schedulesSchema(): z.ZodType<Schedule[]> {
  const disks = z
    .preprocess((value) => [value].flat(), z.array(scalar(parseName)).min(1, 'name disks, or all.'))
    .optional();
  const count = scalar(parseCount).default(0);
  const entry = section({
    at: scalar(String).optional(),
    during: scalar(String).optional(),
    timeZone: scalar(parseTimeZone).optional(),
    datastore: scalar(parseName).optional(),
    maxRate: scalar((text) => (/^(none|unlimited)$/i.test(text) ? Infinity : parseRateLimit(text))).optional(),
    drain: disks,
    scrub: disks,
    snapshot: disks,
    name: scalar(parseName).optional(),
    keep: section({ last: count, hourly: count, daily: count }).optional(),
  }).transform(async (given, context): Promise<Schedule> => {
    const { at, during, timeZone, datastore, maxRate, drain, scrub, snapshot, name = 'auto', keep } = given;
    const refuse = (message: string, ...path: string[]): never => {
      context.addIssue({ code: 'custom', message, path });
      return z.NEVER;
    };
    if ([maxRate, drain, scrub, snapshot].filter((it) => it !== undefined).length !== 1)
      return refuse('give one of maxRate, drain, scrub and snapshot.');
    if (!snapshot && (given.name ?? keep) !== undefined) return refuse('only a snapshot schedule has name and keep.');
    const flaw = snapshot && checkSnapshotJob(name, keep);
    if (flaw) return refuse(...flaw);
    const isCeiling = maxRate !== undefined;
    const [key, cron, other] = isCeiling ? ['during', during, at] : ['at', at, during];
    if (cron === undefined || other !== undefined)
      return refuse(
        isCeiling
          ? 'say when maxRate holds, like during: "* 8-17 * * mon-fri".'
          : 'say when to start, like at: "30 0 * * *".',
      );
    // Loaded only here, since most commands have no use for it.
    const { valid, fields, errors } = (await import('node-cron')).validateDetailed(cron);
    if (!valid)
      return refuse(`${errors[0]?.message}. Write minute, hour, day, month and weekday, like "30 0 * * *".`, key);
    if (!isCeiling) {
      const named = drain ?? scrub ?? snapshot!;
      const common = { cron, timeZone, datastore, disks: /^all$/i.test(named.join()) ? undefined : named };
      return snapshot
        ? { ...common, job: 'snapshot', name, keep: keep! }
        : { ...common, job: drain ? 'drain' : 'scrub' };
    }
    if (fields?.minute.length === 1)
      return refuse(
        'this holds for one minute. Name all the minutes and hours, like "* 8-17 * * *" for 08:00 to 17:59.',
        key,
      );
    return datastore
      ? { job: 'ceiling', cron, timeZone, datastore, maxRate }
      : refuse('name the datastore that maxRate is for.');
  });
  const hasOwnNames = (all: Schedule[]): boolean => {
    const names = all.flatMap((it) => (it.job === 'snapshot' ? it.name : []));
    return new Set(names).size === names.length;
  };
  return z
    .array(entry)
    .max(MOST_SCHEDULES, `list up to ${MOST_SCHEDULES}.`)
    .refine(hasOwnNames, "give each snapshot schedule its own name, or one would delete the other's snapshots.");
}

/** Says why node-cron cannot keep a schedule that is well formed, such as one for a day that never comes. */
export async function findFault({ cron, timeZone }: Schedule, defaultZone: string): Promise<string | undefined> {
  const task = (await import('node-cron')).createTask(cron, ignore, { timezone: timeZone ?? defaultZone });
  try {
    task.getNextRuns(1);
    return undefined;
  } catch {
    return 'no coming time matches this. Check the day, the weekday and the time zone.';
  } finally {
    await task.destroy();
  }
}
