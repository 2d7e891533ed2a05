import type { WriteStep } from './history.js';

export interface RateSettings {
  /** The span of the moving average. */
  readonly windowMs: number;
  /** The longest that data should stay dirty. */
  readonly maxAgeMs: number;
}

export interface Backlog {
  /** Oldest first. Destaging is in order, so the dirty bytes are the newest of these. */
  readonly steps: readonly WriteStep[];
  readonly dirtyBytes: number;
  /** The part of the log's space that the dirty bytes take, from 0 to 1. */
  readonly fullness: number;
}

export interface RatePlan {
  readonly averageBytesPerSecond: number;
  /** `Infinity` means as fast as the datastore goes. */
  readonly targetBytesPerSecond: number;
  /** The least that keeps the limits on space and age. */
  readonly neededBytesPerSecond: number;
  /** What sets the target. */
  readonly reason: 'average' | 'age' | 'space';
}

/** From here on pacing stops, so that it is never the reason why a writer is slowed. */
export const URGENT_FULLNESS = 0.7;
/** The part of the space that a burst may take before the rate rises for it. */
const BURST_SHARE = 0.5;
/** Destaging aims at this part of the age limit, which leaves time for the last round. */
const AGE_MARGIN = 0.9;

/** The lowest rate, at or above the moving average, that keeps the log from filling and dirty data from growing old. */
export function planRate(backlog: Backlog, settings: RateSettings): RatePlan {
  const recent = backlog.steps.filter((step) => step.ageMs <= settings.windowMs);
  const average = perSecond(sumBytes(recent), settings.windowMs);
  const forAge = rateForAge(backlog, settings.maxAgeMs * AGE_MARGIN);
  const forSpace = rateForSpace(backlog, recent);
  const target = Math.max(average, forAge, forSpace);
  const reason = target === average ? 'average' : target === forSpace ? 'space' : 'age';
  return {
    averageBytesPerSecond: average,
    targetBytesPerSecond: target,
    neededBytesPerSecond: Math.max(forAge, forSpace),
    reason,
  };
}

/** Each dirty step must be out by its deadline, and so must everything ahead of it. */
function rateForAge({ steps, dirtyBytes }: Backlog, limitMs: number): number {
  let dueBytes = dirtyBytes - sumBytes(steps);
  let rate = 0;
  for (const step of steps) {
    dueBytes += step.bytes;
    if (dueBytes > 0) rate = Math.max(rate, perSecond(dueBytes, limitMs - step.ageMs));
  }
  return rate;
}

/** The rate that would have kept the writes of any recent span within their share of the space. */
function rateForSpace({ dirtyBytes, fullness }: Backlog, recent: readonly WriteStep[]): number {
  if (fullness >= URGENT_FULLNESS) return Infinity;
  if (dirtyBytes === 0 || fullness === 0) return 0;
  // Small writes take more log than they have bytes, so the space is counted in what it holds of this workload.
  const burstBytes = (dirtyBytes / fullness) * BURST_SHARE;
  let sinceBytes = sumBytes(recent);
  let rate = 0;
  for (const step of recent) {
    if (sinceBytes > burstBytes) rate = Math.max(rate, perSecond(sinceBytes - burstBytes, step.ageMs));
    sinceBytes -= step.bytes;
  }
  return rate;
}

function sumBytes(steps: readonly WriteStep[]): number {
  return steps.reduce((sum, step) => sum + step.bytes, 0);
}

function perSecond(bytes: number, spanMs: number): number {
  return spanMs > 0 ? (bytes * 1000) / spanMs : Infinity;
}
