/** Adds up the rows of trace files, in any order, in memory that does not grow with their number. */
import { RowError } from './problem.js';
import { MOST_SECONDS } from './workload.js';

const MOST_TRACE_DISKS = 10_000;
const MOST_BINS = 2 ** 22;

/** A stretch of time in seconds. It is empty at first. */
export class Extent {
  first = Infinity;
  last = -Infinity;

  include(seconds: number): void {
    this.first = Math.min(this.first, seconds);
    this.last = Math.max(this.last, seconds);
  }
}

/** One disk's rows. Bin n starts at n times the tally's `binSeconds`, and is at index n - `base`. */
export class DiskBins extends Extent {
  /** The time of the disk's second row. The first sample is taken to cover as much time as the second. */
  second = Infinity;
  writes = 0;
  base = 0;
  bytes = new Float64Array(0);
  /** For samples: the time of the latest one in each bin. Without it, widening the bins would create false peaks. */
  ends: Float64Array | undefined;

  constructor(readonly isSampled: boolean) {
    super();
  }

  override include(seconds: number): void {
    if (seconds !== this.first) this.second = Math.min(this.second, Math.max(seconds, this.first));
    super.include(seconds);
  }

  binsUsed(binSeconds: number): number {
    return Math.max(Math.floor(this.last / binSeconds) - Math.floor(this.first / binSeconds) + 1, 0);
  }

  put(bin: number, seconds: number, bytes: number): void {
    const index = bin - this.base;
    this.bytes[index]! += bytes;
    if (this.ends) this.ends[index] = Math.max(this.ends[index]!, seconds);
  }

  /** Grows the arrays to include a bin. They grow by at least half, so that they are seldom copied. */
  reach(bin: number): void {
    const { base, bytes, ends } = this;
    const top = base + bytes.length;
    if (bin >= base && bin < top) return;
    if (bytes.length === 0) return this.allocate(bin, bin + 1);
    const spare = bytes.length >> 1;
    if (bin < base) this.allocate(Math.min(bin, base - spare), top);
    else this.allocate(base, Math.max(bin + 1, top + spare));
    this.bytes.set(bytes, base - this.base);
    this.ends?.set(ends!, base - this.base);
  }

  /** Merges every `factor` neighbouring bins into one. */
  merge(factor: number): void {
    const { base, bytes, ends } = this;
    if (bytes.length === 0) return;
    this.allocate(Math.floor(base / factor), Math.ceil((base + bytes.length) / factor));
    for (let index = 0; index < bytes.length; index++)
      this.put(Math.floor((base + index) / factor), ends ? ends[index]! : 0, bytes[index]!);
  }

  private allocate(base: number, top: number): void {
    this.base = base;
    this.bytes = new Float64Array(top - base);
    if (this.isSampled) this.ends = new Float64Array(top - base).fill(-Infinity);
  }
}

/** The bytes that each disk wrote, in bins of time. When there are too many bins, all are made wider. */
export class Tally {
  readonly disks = new Map<string, DiskBins>();
  readonly files: Extent[] = [];
  binSeconds = 1;
  totalBytes = 0;
  private bins = 0;
  private firstLine = 0;

  /** Says that the rows which follow come from another file. */
  startFile(): void {
    this.files.push(new Extent());
    this.firstLine = 0;
  }

  /**
   * Finds or adds a disk. Each row of a sampled disk covers the time since its previous row. Otherwise a row is one
   * request.
   */
  disk(name: string, isSampled = false): DiskBins {
    let disk = this.disks.get(name);
    if (disk) return disk;
    if (this.disks.size === MOST_TRACE_DISKS)
      throw new RowError(`a trace may have ${MOST_TRACE_DISKS} disks, and this is one more. Leave some out.`);
    // The name is copied, because a slice of a line would keep the whole chunk of the file in memory.
    this.disks.set(Buffer.from(name).toString(), (disk = new DiskBins(isSampled)));
    return disk;
  }

  add(disk: DiskBins, seconds: number, bytes: number, line: number): void {
    const file = this.files.at(-1)!;
    file.include(seconds);
    this.firstLine ||= line;
    if (file.last - file.first > MOST_SECONDS) throw tooLong(`line ${this.firstLine} or a row since`, line);
    this.totalBytes += bytes;
    if (!Number.isSafeInteger(this.totalBytes))
      throw new RowError('the writes come to 8 PiB or more here. Check the size, or use a shorter trace.', line);

    this.bins -= disk.binsUsed(this.binSeconds);
    disk.include(seconds);
    this.bins += disk.binsUsed(this.binSeconds);
    if (disk.last - disk.first > MOST_SECONDS) throw tooLong("this disk's rows in an earlier file", line);
    if (this.bins > MOST_BINS) this.widen();

    const bin = Math.floor(seconds / this.binSeconds);
    disk.reach(bin);
    disk.put(bin, seconds, bytes);
    if (bytes > 0) disk.writes++;
  }

  private widen(): void {
    const disks = [...this.disks.values()];
    const before = this.binSeconds;
    while (this.bins > MOST_BINS) {
      this.binSeconds *= 2;
      this.bins = disks.reduce((sum, disk) => sum + disk.binsUsed(this.binSeconds), 0);
    }
    for (const disk of disks) disk.merge(this.binSeconds / before);
  }
}

function tooLong(other: string, line: number): RowError {
  return new RowError(`its time is more than 366 days from ${other}. Correct the time, or shorten the trace.`, line);
}
