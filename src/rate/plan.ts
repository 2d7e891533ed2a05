/** The rates that age and space call for. `npm run bench -- rate` shows what a change to the constants does. */
import { clamp } from '../util/units.js';
import type { WriteHistory } from './history.js';

export interface RateSettings {
  /** The span of the moving average. */
  readonly windowMs: number;
  /** The longest that data should stay dirty. */
  readonly maxAgeMs: number;
}

/**
 * Below this fullness the moving average is left alone. Some of a pool is held back for takeovers and some is lost to
 * partly used segments, so this is about three quarters of the pool.
 */
const RISING_FULLNESS = 0.8;
/** At this fullness the log stops growing. It lies below `URGENT_FULLNESS`, so a steady load is still paced evenly. */
const LEVEL_FULLNESS = 0.84;
/** Destaging aims at this part of the age limit, which leaves time for the last round. */
const AGE_AIM = 0.9;
/** Data that is nearly due is still spread over this part of the age limit. */
const LEAST_TIME_LEFT = 0.02;

/** Each dirty step must be out by its deadline, and so must everything ahead of it. */
export function rateForAge(
  { dirtySteps, destagedBytes }: Pick<WriteHistory, 'dirtySteps' | 'destagedBytes'>,
  maxAgeMs: number,
  nowMs: number,
): number {
  let bytesPerMs = 0;
  for (const { startMs, writtenBytes } of dirtySteps) {
    const leftMs = Math.max(startMs + maxAgeMs * AGE_AIM - nowMs, maxAgeMs * LEAST_TIME_LEFT);
    bytesPerMs = Math.max(bytesPerMs, (writtenBytes - destagedBytes) / leftMs);
  }
  return bytesPerMs * 1000;
}

/**
 * A part of the rate at which writes come in. The part grows from none at `RISING_FULLNESS` to all at
 * `LEVEL_FULLNESS`. It is never more, because the datastore would then see a higher peak
 * than it would without Forebay.
 */
export function rateForSpace(fullness: number, incomingBytesPerSecond: number): number {
  return incomingBytesPerSecond * clamp((fullness - RISING_FULLNESS) / (LEVEL_FULLNESS - RISING_FULLNESS), 0, 1);
}
