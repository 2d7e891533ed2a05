/** Which parts of the configuration can change while an agent runs. */
import { isDeepStrictEqual } from 'node:util';
import type { Config } from './config.js';

/** Configuration keys, as the file spells them. */
export interface Reloaded {
  readonly changed: string[];
  readonly needRestart: string[];
}

const RELOADABLE_KEYS = [
  'schedules',
  'timeZone',
  'fenceCommand',
  'onHostFailure',
  'copies',
  'placement',
  'balance',
] as const;
/** The fields of `Config` that the file spells differently. */
const SPELLINGS: Record<string, string> = {
  ioTimeoutMs: 'ioTimeout',
  timeoutMs: 'timeout',
  windowMs: 'window',
  maxAgeMs: 'maxAge',
  rejoinBytes: 'rejoinSize',
  sizeBytes: 'size',
  isLocal: 'local',
  isAutomatic: 'auto',
  everyMs: 'every',
  mostMoves: 'moves',
  slowMs: 'slowLatency',
  sharesDestaging: 'shareDestaging',
};

/** Copies the reloadable values of `next` into `config`, in place, so that every part of the agent sees them. */
export function reloadConfig(config: Config, next: Config): Reloaded {
  const before = differences(config, next);
  for (const key of RELOADABLE_KEYS) Object.assign(config, { [key]: next[key] });
  for (const [name, { maxRate, speed }] of Object.entries(next.datastores))
    if (Object.hasOwn(config.datastores, name)) Object.assign(config.datastores[name]!, { maxRate, speed });
  for (const [name, { capacity, speed }] of Object.entries(next.pools))
    if (Object.hasOwn(config.pools, name)) Object.assign(config.pools[name]!, { capacity, speed });
  const needRestart = differences(config, next);
  return { changed: before.filter((key) => !needRestart.includes(key)), needRestart };
}

/** Gives only the keys that differ, since their values may be secret. */
function differences(a: unknown, b: unknown, path: readonly string[] = []): string[] {
  if (isDeepStrictEqual(a, b)) return [];
  if (!isSection(a) || !isSection(b) || path[0] === 'redis') return [path.join('.')];
  return Object.keys({ ...a, ...b }).flatMap((key) =>
    differences(a[key], b[key], [...path, Object.hasOwn(SPELLINGS, key) ? SPELLINGS[key]! : key]),
  );
}

function isSection(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
