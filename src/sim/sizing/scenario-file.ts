/** The keys of a scenario file, each checked on its own. `docs/scenarios.md` explains them. */
import { z } from 'zod';
import { balanceSchema } from '../../agent/config/balance-settings.js';
import { MOST_DATASTORES, MOST_POOLS, PLAN_KEYS } from '../../agent/config/config.js';
import { parseCopies, parsePercent, placementSchema } from '../../agent/config/placement-settings.js';
import { named, scalar, section } from '../../agent/config/schema.js';
import { DEFAULT_SETTINGS } from '../../engine/locked-disk.js';
import { UsageError } from '../../util/errors.js';
import { parseName } from '../../util/names.js';
import {
  formatSize,
  GiB,
  KiB,
  MiB,
  parseDuration,
  parseRate,
  parseRateLimit,
  parseSize,
  wholeNumber,
  within,
} from '../../util/units.js';
import { MOST_SECONDS } from '../trace/workload.js';
import { MOST_DISKS, MOST_EVENTS, parseHosts, parsePoolSize, parseSeed } from './limits.js';
import type { Pattern } from './workloads.js';

const PARAMETERS = {
  rate: scalar(parseRate).optional(),
  writeSize: scalar(within(parseSize, formatSize, 512, 32 * MiB)).optional(),
  size: scalar(parseSize).optional(),
  at: seconds(0).optional(),
  for: seconds(1).optional(),
  every: seconds(1).optional(),
  spread: seconds(0).optional(),
};
type Parameter = keyof typeof PARAMETERS;

/** The parameters that each workload takes, with their defaults. */
const WORKLOADS = {
  steady: { rate: 256 * KiB, writeSize: 16 * KiB },
  bursts: { rate: 0, writeSize: 64 * KiB, size: 256 * MiB, for: 30, every: 900 },
  bootStorm: { rate: 0, writeSize: 32 * KiB, size: 256 * MiB, at: 0, for: 60, spread: 120 },
  nightlyBackup: { rate: 0, writeSize: MiB, size: 4 * GiB, at: 0, for: 1800, every: 86_400, spread: 600 },
  trace: {},
} satisfies Record<string, Partial<Record<Parameter, number>>>;
type WorkloadName = keyof typeof WORKLOADS;

const group = section({
  count: scalar(wholeNumber(1, MOST_DISKS)).optional(),
  host: scalar(String).optional(),
  datastore: scalar(String).optional(),
  workload: scalar(parseWorkload).optional(),
  trace: z.preprocess((value) => [value].flat(), z.array(scalar(String)).min(1, 'name a file.')).optional(),
  ...PARAMETERS,
}).transform(({ count, host, datastore, trace, workload = trace ? 'trace' : 'steady', ...given }, context) => {
  const refuse = (key: string, message: string): void => context.addIssue({ code: 'custom', path: [key], message });
  const values: Partial<Record<Parameter, number>> = { ...WORKLOADS[workload] };
  const takes = Object.keys(values).join(', ') || 'only count, host and datastore';
  for (const [key, value] of Object.entries(given)) {
    if (value === undefined) continue;
    if (key in values) values[key as Parameter] = value;
    else refuse(key, `the workload ${workload} has no such key. It takes ${takes}.`);
  }
  if (trace && workload !== 'trace') refuse('trace', 'a group has one workload. Give the trace a group of its own.');
  if (!trace && workload === 'trace') refuse('workload', 'name the file too, like trace: vm.csv.');

  // A workload that does not repeat gets a period that outlasts any run.
  const { rate = 0, writeSize = 0, size = 0, at, for: length = 1, every = 3 * MOST_SECONDS, spread } = values;
  if (length + (spread ?? 0) > every)
    refuse('every', `it must be at least ${length + (spread ?? 0)}s, so that one burst ends before the next begins.`);
  const pattern: Pattern = {
    writeBytes: writeSize,
    bytesPerSecond: rate,
    burstBytes: size,
    burstSeconds: length,
    periodSeconds: every,
    atSeconds: at,
    spreadSeconds: spread ?? every - length,
  };
  return { count, host, datastore, trace, pattern };
});

const speed = scalar(parseRateLimit).default(Infinity);
const datastore = section({ maxRate: speed, speed });

const pool = section({
  speed: scalar(parseRateLimit),
  capacity: scalar(parsePoolSize).default(DEFAULT_SETTINGS.capacityBytes),
  used: scalar(parsePercent).default(0),
  zone: scalar(parseName).optional(),
});

export const SCENARIO_FILE = section({
  name: scalar(String).optional(),
  seed: scalar(parseSeed).default(1),
  hosts: scalar(parseHosts).default(1),
  duration: seconds(1).optional(),
  stagingSize: scalar(parsePoolSize).optional(),
  pools: named(pool, 2, MOST_POOLS, 'For one pool, give stagingSize.').optional(),
  copies: scalar(parseCopies).default(1),
  placement: placementSchema,
  balance: balanceSchema.optional(),
  destage: section(PLAN_KEYS).prefault({}),
  datastores: named(datastore, 1, MOST_DATASTORES, 'Write one without limits like sata: {}.').prefault({ main: {} }),
  disks: z.array(group).default([]),
  events: z
    .array(section({ at: seconds(0), fail: scalar(String), for: seconds(1).default(Infinity) }))
    .max(MOST_EVENTS, `list up to ${MOST_EVENTS}.`)
    .default([]),
});

export type ScenarioFile = z.output<typeof SCENARIO_FILE>;

/** Reports a mistake at the line of a key. */
export type Refuse = (keys: (string | number)[], message: string) => void;

function seconds(least: number): z.ZodType<number, string> {
  return scalar((text) => {
    const value = text.trim() === '0' ? 0 : parseDuration(text) / 1000;
    if (value < least || value > MOST_SECONDS) throw new UsageError(`It must be from ${least}s to 366d.`);
    return value;
  });
}

function parseWorkload(text: string): WorkloadName {
  const names = Object.keys(WORKLOADS) as WorkloadName[];
  const name = names.find((it) => it.toLowerCase() === text.toLowerCase().replace(/[\s_-]/g, ''));
  if (name) return name;
  throw new UsageError(`"${text}" is not a workload. Write one of: ${names.join(', ')}.`);
}
