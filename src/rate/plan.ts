/** The rates that age and space call for. `npm run bench -- rate` shows what a change to the constants does. */
import { SPANS, type WriteHistory } from './history.js';

export interface RateSettings {
  /** The span of the moving average. */
  readonly windowMs: number;
  /** The longest that data should stay dirty. */
  readonly maxAgeMs: number;
}

/** How one log, or all the logs in a pool together, use their space. */
export interface SpaceUse {
  readonly usedBytes: number;
  readonly dirtyBytes: number;
  /** The bytes written within each of the `SPANS`. */
  readonly recentBytes: readonly number[];
}

/** The part of the space that a burst may take before the rate rises for it. */
const BURST_SHARE = 0.44;
/** How much of the backlog from before a burst counts against that share. */
const STANDING_WEIGHT = 2 / 3;
/** A burst's excess is spread over its span and this part of the window more, so that one spike does not set the peak. */
const GRACE = 1 / 50;
/** Destaging aims at this part of the age limit, which leaves time for the last round. */
const AGE_AIM = 0.9;
/** Data that is nearly due is still spread over this part of the age limit. */
const LEAST_TIME_LEFT = 0.02;

export function addRecent(uses: readonly Pick<SpaceUse, 'recentBytes'>[]): number[] {
  return SPANS.map((_, span) => uses.reduce((bytes, use) => bytes + (use.recentBytes[span] ?? 0), 0));
}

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
 * The rate that would have kept the writes of any recent span within their share of the space. While more than that
 * share is used, the rate does not fall: the datastore has seen this peak already, and the burst may only be pausing.
 * @param lastBytesPerSecond the result of the last call
 */
export function rateForSpace(
  { usedBytes, dirtyBytes, recentBytes }: SpaceUse,
  capacityBytes: number,
  windowMs: number,
  lastBytesPerSecond: number,
): number {
  if (dirtyBytes === 0 || usedBytes === 0) return 0;
  const shareBytes = capacityBytes * BURST_SHARE;
  // Small writes take more space in the log than they have bytes, so convert the share into dirty bytes of this workload.
  const burstBytes = (shareBytes * dirtyBytes) / usedBytes;
  let rate = usedBytes > shareBytes ? lastBytesPerSecond : 0;
  SPANS.forEach((span, index) => {
    const bytes = recentBytes[index] ?? 0;
    const excessBytes = bytes + STANDING_WEIGHT * Math.max(dirtyBytes - bytes, 0) - burstBytes;
    rate = Math.max(rate, (excessBytes * 1000) / ((span + GRACE) * windowMs));
  });
  return rate;
}
