import { KiB } from '../../util/units.js';
import { DatastoreTotals, type DiskReading } from './datastore-totals.js';
import { DISK_FAMILIES } from './disk-families.js';
import { formatLabels, type Scrape } from './family.js';
import { HOST_FAMILIES } from './host-families.js';
import type { Readings } from './readings.js';
import type { RequestCounts } from './request-counts.js';
import { REQUEST_FAMILIES } from './request-families.js';
import { runInSlices } from './slices.js';
import { STORAGE_FAMILIES } from './storage-families.js';

const FAMILIES = [...HOST_FAMILIES, ...REQUEST_FAMILIES, ...STORAGE_FAMILIES, ...DISK_FAMILIES];
const LINES_PER_STEP = 32;

/** Writes the metrics out in Prometheus's text format. It works in short steps, since guests' requests wait meanwhile. */
export class Scraper {
  readonly contentType = 'text/plain; version=0.0.4; charset=utf-8';
  private readonly totals = new DatastoreTotals();
  private running: Promise<Buffer[]> | undefined;

  constructor(
    private readonly read: () => Readings,
    private readonly requests: RequestCounts,
  ) {}

  /** Callers that come while a scrape is under way share its result. */
  scrape(): Promise<Buffer[]> {
    return (this.running ??= runInSlices(this.collect()).finally(() => (this.running = undefined)));
  }

  private *collect(): Generator<void, Buffer[]> {
    const { totals, requests } = this;
    const readings = this.read();
    const disks: DiskReading[] = [];
    for (const own of readings.disks) {
      disks.push(totals.enter(own));
      yield;
    }
    totals.keepOnly(disks);
    const { cluster, host } = readings;
    const hostLabels = formatLabels(cluster === null ? { host } : { cluster, host });
    return yield* render({ readings, disks, totals, requests, hostLabels });
  }
}

/** The text goes into buffers step by step, so that the garbage collector never has to move its many small strings. */
function* render(scrape: Scrape): Generator<void, Buffer[]> {
  const body = new Body();
  for (const family of FAMILIES) {
    const { name, help, type } = family;
    let [text, lines] = [`# HELP ${name} ${help}\n# TYPE ${name} ${type}\n`, 0];
    for (const line of family.lines(scrape)) {
      text += line;
      if (++lines % LINES_PER_STEP > 0) continue;
      body.append(text);
      text = '';
      yield;
    }
    body.append(text);
    yield;
  }
  return body.parts;
}

const PART_BYTES = 64 * KiB;
/** The most bytes of UTF-8 for each unit of a string's length. */
const MOST_BYTES_PER_UNIT = 3;

/** Text in a few large buffers. */
class Body {
  private readonly full: Buffer[] = [];
  private last = Buffer.alloc(0);
  private usedBytes = 0;

  get parts(): Buffer[] {
    return [...this.full, this.last.subarray(0, this.usedBytes)];
  }

  append(text: string): void {
    const mostBytes = MOST_BYTES_PER_UNIT * text.length;
    if (this.usedBytes + mostBytes > this.last.length) {
      if (this.usedBytes > 0) this.full.push(this.last.subarray(0, this.usedBytes));
      [this.last, this.usedBytes] = [Buffer.allocUnsafe(Math.max(mostBytes, PART_BYTES)), 0];
    }
    this.usedBytes += this.last.write(text, this.usedBytes);
  }
}
