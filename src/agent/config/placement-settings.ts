/** The keys for placement, which a configuration and a scenario share. */
import { DEFAULT_RANK_SETTINGS } from '../../placement/rank.js';
import { UsageError } from '../../util/errors.js';
import { scalar, section } from './schema.js';

export type Copies = 1 | 2;

const parseAnyPercent = decimal(/^(\d+(?:\.\d+)?)\s*%?$/, 'a percentage from 0 to 100, like 90%');

export const placementSchema = section({
  threshold: scalar(parsePercent).default(DEFAULT_RANK_SETTINGS.threshold),
  skew: scalar(decimal(/^(\d+(?:\.\d+)?)$/, 'a number from 0 to 100, like 1.5')).default(DEFAULT_RANK_SETTINGS.skew),
  fullnessLimit: scalar(parseFullnessLimit).default(DEFAULT_RANK_SETTINGS.fullnessLimit),
}).prefault({});

export function parsePercent(text: string): number {
  const percent = parseAnyPercent(text);
  if (percent === 0 || percent >= 1 || text.includes('%')) return percent;
  throw new UsageError(`It could mean ${percent}% or ${Number((100 * percent).toFixed(6))}%. Write one of those.`);
}

export function parseCopies(text: string): Copies {
  const copies = ([1, 2] as const).find((it) => String(it) === text.trim());
  if (copies) return copies;
  throw new UsageError('A log has 1 or 2 copies.');
}

/** Refuses 0.9 that is meant as 90%: everything would then count as full, and the limit would have no effect. */
function parseFullnessLimit(text: string): number {
  const percent = parseAnyPercent(text);
  if (percent <= 1) throw new UsageError('It must be above 1%. Write nine tenths as 90%.');
  return percent;
}

function decimal(spelling: RegExp, wanted: string): (text: string) => number {
  return (text) => {
    const value = Number(spelling.exec(text.trim())?.[1]);
    if (value <= 100) return value;
    throw new UsageError(`Write ${wanted}.`);
  };
}
