/** The `schedules` of a configuration. `config/forebay.yaml` explains them. */
import { z } from 'zod';
import { ignore, UsageError } from '../io/errors.js';
import { parseRateLimit } from '../io/units.js';
import { scalar, section } from './config-file.js';

export type Schedule = { readonly cron: string; readonly timeZone?: string; readonly datastore?: string } & (
  | { readonly job: 'ceiling'; readonly datastore: string; readonly maxRate: number }
  /** With no disks named, all of them. */
  | { readonly job: 'drain' | 'scrub'; readonly disks?: readonly string[] }
);

const MOST_SCHEDULES = 64;

export function parseTimeZone(text: string): string {
  try {
    return new Intl.DateTimeFormat('en', { timeZone: text }).resolvedOptions().timeZone;
  } catch {
    throw new UsageError(`"${text}" is not a time zone. Write it like Europe/Berlin or UTC.`);
  }
}

export function schedulesSchema(parseName: (text: string) => string): z.ZodType<Schedule[]> {
  const disks = z
    .preprocess((value) => [value].flat(), z.array(scalar(parseName)).min(1, 'name disks, or all.'))
    .optional();
  const entry = section({
    at: scalar(String).optional(),
    during: scalar(String).optional(),
    timeZone: scalar(parseTimeZone).optional(),
    datastore: scalar(parseName).optional(),
    maxRate: scalar((text) => (/^(none|unlimited)$/i.test(text) ? Infinity : parseRateLimit(text))).optional(),
    drain: disks,
    scrub: disks,
  }).transform(async ({ at, during, timeZone, datastore, maxRate, drain, scrub }, context): Promise<Schedule> => {
    const refuse = (message: string, ...path: string[]): never => {
      context.addIssue({ code: 'custom', message, path });
      return z.NEVER;
    };
    if ([maxRate, drain, scrub].filter((it) => it !== undefined).length !== 1)
      return refuse('give one of maxRate, drain and scrub.');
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
      const named = drain ?? scrub!;
      return {
        job: drain ? 'drain' : 'scrub',
        cron,
        timeZone,
        datastore,
        disks: /^all$/i.test(named.join()) ? undefined : named,
      };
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
  return z.array(entry).max(MOST_SCHEDULES, `list up to ${MOST_SCHEDULES}.`);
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
