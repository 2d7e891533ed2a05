/** Made-up workloads, and repeated traces. Each is a formula, so a disk costs a few numbers however long the run is. */
import { clamp } from '../../util/units.js';
import type { Random } from '../random.js';
import type { Trace } from '../trace/timeline.js';
import type { Workload } from '../trace/workload.js';

/** An even rate, and on top of it one burst in each period. Every made-up workload is a case of this. */
export interface Pattern {
  readonly writeBytes: number;
  readonly bytesPerSecond: number;
  readonly burstBytes: number;
  readonly burstSeconds: number;
  readonly periodSeconds: number;
  /** When the first period starts. Without it, each disk is at a seeded point of a period when the run starts. */
  readonly atSeconds?: number;
  /** A burst starts at a seeded time up to this far into its period. It must still end within the period. */
  readonly spreadSeconds: number;
}

/**
 * Makes disks that follow a pattern, each scaled at random. The busiest writes up to three times as much as the
 * quietest, and their mean is the pattern's.
 */
export function patternDisks(pattern: Pattern, count: number, durationSeconds: number, random: Random): Workload[] {
  const weights = Array.from({ length: count }, () => 0.5 + random.fraction());
  const mean = weights.reduce((sum, weight) => sum + weight) / count;
  return weights.map((weight) => new Patterned(pattern, weight / mean, durationSeconds, random));
}

/**
 * Repeats a trace's disks. The first copy is as recorded. Each other starts at a random point, and wraps around at the
 * end, so that it writes as much.
 */
export function traceDisks({ disks, durationSeconds }: Trace, copies: number, random: Random): Workload[] {
  const rotated = Array.from({ length: copies - 1 }, () => {
    const offsetSeconds = random.below(durationSeconds);
    return disks.map((disk) => new Rotated(disk, offsetSeconds, durationSeconds));
  });
  return [...disks, ...rotated.flat()];
}

class Patterned implements Workload {
  readonly writeBytes: number;
  private readonly bytesPerSecond: number;
  private readonly burstBytes: number;
  private readonly atSeconds: number;
  private readonly seed: number;
  private readonly bytesBeforeRun: number;

  constructor(
    private readonly pattern: Pattern,
    scale: number,
    private readonly durationSeconds: number,
    random: Random,
  ) {
    this.writeBytes = pattern.writeBytes;
    this.bytesPerSecond = pattern.bytesPerSecond * scale;
    this.burstBytes = Math.round(pattern.burstBytes * scale);
    this.atSeconds = pattern.atSeconds ?? -random.fraction() * pattern.periodSeconds;
    this.seed = random.below(2 ** 30);
    this.bytesBeforeRun = this.burstBytesBefore(0);
  }

  bytesBefore(seconds: number): number {
    const time = clamp(seconds, 0, this.durationSeconds);
    return Math.floor(this.bytesPerSecond * time) + (this.burstBytesBefore(time) - this.bytesBeforeRun);
  }

  private burstBytesBefore(seconds: number): number {
    if (this.burstBytes === 0 || seconds <= this.atSeconds) return 0;
    const { periodSeconds, spreadSeconds, burstSeconds } = this.pattern;
    const period = Math.floor((seconds - this.atSeconds) / periodSeconds);
    const start = this.atSeconds + period * periodSeconds + scatter(this.seed + period) * spreadSeconds;
    return period * this.burstBytes + Math.floor(this.burstBytes * clamp((seconds - start) / burstSeconds, 0, 1));
  }
}

/** Hashes a number to a fraction. Unlike a generator it has no state, so several runs can read one workload. */
function scatter(value: number): number {
  const once = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return ((twice ^ (twice >>> 16)) >>> 0) / 2 ** 32;
}

class Rotated implements Workload {
  readonly writeBytes: number;
  private readonly skippedBytes: number;
  private readonly totalBytes: number;

  constructor(
    private readonly disk: Workload,
    private readonly offsetSeconds: number,
    private readonly durationSeconds: number,
  ) {
    this.writeBytes = disk.writeBytes;
    this.skippedBytes = disk.bytesBefore(offsetSeconds);
    this.totalBytes = disk.bytesBefore(durationSeconds);
  }

  bytesBefore(seconds: number): number {
    const time = clamp(seconds, 0, this.durationSeconds) + this.offsetSeconds;
    if (time <= this.durationSeconds) return this.disk.bytesBefore(time) - this.skippedBytes;
    return this.totalBytes - this.skippedBytes + this.disk.bytesBefore(time - this.durationSeconds);
  }
}
