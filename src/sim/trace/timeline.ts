/** Turns the rows that were read into workloads, on one time axis that starts at 0. */
import { UsageError } from '../../util/errors.js';
import { clamp, KiB } from '../../util/units.js';
import type { DiskBins, Tally } from './tally.js';
import { MOST_SECONDS, type Workload } from './workload.js';

export interface Trace {
  readonly durationSeconds: number;
  readonly disks: readonly Workload[];
}

interface Interval {
  start: number;
  end: number;
}

/**
 * Files that lie further apart than this and share no disk are taken to be timed by different clocks. Each is then
 * moved to start at 0.
 */
const LONGEST_GAP_SECONDS = 3600;
/** How long a sample is taken to cover if no disk has a second one. */
const DEFAULT_SAMPLE_SECONDS = 60;
/** Samples do not count requests, so their writes are taken to have this size. */
const SAMPLED_WRITE_BYTES = 64 * KiB;

export function layOut({ disks: named, files, binSeconds }: Tally): Trace {
  // The disks are sorted by name, so that the order of the rows does not decide which host a disk is on.
  const disks = [...named.keys()].sort().map((name) => named.get(name)!);
  const gaps = disks.flatMap((it) => (it.isSampled && it.second < Infinity ? [it.second - it.first] : []));
  const usualGap = gaps.sort((a, b) => a - b)[gaps.length >> 1] ?? DEFAULT_SAMPLE_SECONDS;
  const intervals = disks.map(({ isSampled, first, second, last }): Interval => {
    if (!isSampled) return { start: first, end: last + 1 };
    return { start: first - (second < Infinity ? second - first : usualGap), end: last };
  });
  const recordings = join([...intervals, ...files.map(({ first, last }) => ({ start: first, end: last }))]);
  const durationSeconds = Math.ceil(Math.max(...recordings.map(({ start, end }) => end - start)));
  if (durationSeconds > MOST_SECONDS) throw new UsageError('the trace covers more than 366 days. Use a part of it.');
  return {
    durationSeconds,
    disks: disks.map((disk, index) => {
      const interval = intervals[index]!;
      return new Recorded(disk, interval, binSeconds, recordings.find(({ end }) => interval.end <= end)!.start);
    }),
  };
}

/** Merges the intervals that overlap or lie close together. */
function join(intervals: Interval[]): Interval[] {
  const joined: Interval[] = [];
  for (const interval of intervals.filter(({ start, end }) => start <= end).sort((a, b) => a.start - b.start)) {
    const last = joined.at(-1);
    if (last && interval.start - last.end <= LONGEST_GAP_SECONDS) last.end = Math.max(last.end, interval.end);
    else joined.push({ ...interval });
  }
  return joined;
}

/** A recorded disk, kept as running totals at the edges of its bins. Within a bin, its writes are taken to be even. */
class Recorded implements Workload {
  readonly writeBytes: number;
  private readonly totals: Float64Array;
  private readonly start: number;
  private readonly end: number;
  private readonly firstEdge: number;

  constructor(
    disk: DiskBins,
    interval: Interval,
    private readonly binSeconds: number,
    zero: number,
  ) {
    const firstBin = Math.floor(interval.start / binSeconds);
    const bins = Math.max(Math.ceil(interval.end / binSeconds) - firstBin, 1);
    this.totals = new Float64Array(bins + 1);
    if (disk.ends) spreadSamples(this.totals, disk, interval.start, firstBin, binSeconds);
    else
      for (let bin = 0; bin < bins; bin++)
        this.totals[bin + 1] = this.totals[bin]! + disk.bytes[firstBin + bin - disk.base]!;
    this.start = interval.start - zero;
    this.end = interval.end - zero;
    this.firstEdge = firstBin * binSeconds - zero;
    const hasRequests = !disk.isSampled && disk.writes > 0;
    this.writeBytes = hasRequests ? Math.round(this.totals[bins]! / disk.writes) : SAMPLED_WRITE_BYTES;
  }

  bytesBefore(seconds: number): number {
    const { totals, binSeconds } = this;
    if (seconds <= this.start) return 0;
    if (seconds >= this.end) return totals[totals.length - 1]!;
    const bin = Math.min(Math.floor((seconds - this.firstEdge) / binSeconds), totals.length - 2);
    const edge = this.firstEdge + bin * binSeconds;
    const from = Math.max(edge, this.start);
    const part = (seconds - from) / (Math.min(edge + binSeconds, this.end) - from);
    return totals[bin]! + Math.floor((totals[bin + 1]! - totals[bin]!) * clamp(part, 0, 1));
  }
}

/** Fills in the running totals, spreading each sample's bytes evenly over the time since the sample before it. */
function spreadSamples(
  totals: Float64Array,
  disk: DiskBins,
  start: number,
  firstBin: number,
  binSeconds: number,
): void {
  let [from, before, edge] = [start, 0, 1];
  disk.ends!.forEach((to, index) => {
    if (to === -Infinity) return;
    const bytes = disk.bytes[index]!;
    for (let at; (at = (firstBin + edge) * binSeconds) < to; edge++)
      totals[edge] = before + Math.floor(bytes * ((at - from) / (to - from)));
    [from, before] = [to, before + bytes];
  });
  totals.fill(before, edge);
}
