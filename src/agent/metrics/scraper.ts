import { Registry, type Metric } from 'prom-client';
import { DatastoreTotals, type DiskReading } from './datastore-totals.js';
import { DISK_FAMILIES } from './disk-families.js';
import type { Scrape } from './family.js';
import { HOST_FAMILIES } from './host-families.js';
import type { Readings } from './readings.js';
import type { RequestCounts } from './request-counts.js';
import { REQUEST_FAMILIES } from './request-families.js';
import { Slices } from './slices.js';
import { STORAGE_FAMILIES } from './storage-families.js';

const FAMILIES = [...HOST_FAMILIES, ...REQUEST_FAMILIES, ...STORAGE_FAMILIES, ...DISK_FAMILIES];
const SAMPLES_PER_STEP = 64;

/** Writes the metrics out in short steps, since guests' requests wait while it runs. */
export class Scraper {
  readonly contentType = Registry.PROMETHEUS_CONTENT_TYPE;
  private readonly totals = new DatastoreTotals();
  private running: Promise<Buffer[]> | undefined;

  constructor(
    private readonly read: () => Readings,
    private readonly requests: RequestCounts,
  ) {}

  /** Callers that come while a scrape is under way share its result. */
  scrape(): Promise<Buffer[]> {
    return (this.running ??= this.collect().finally(() => (this.running = undefined)));
  }

  private async collect(): Promise<Buffer[]> {
    const { totals, requests } = this;
    const slices = new Slices();
    const readings = this.read();
    const disks: DiskReading[] = [];
    for (const own of readings.disks) {
      disks.push(totals.enter(own));
      await slices.restIfDue();
    }
    totals.keepOnly(disks);
    return render({ readings, disks, totals, requests }, slices);
  }
}

async function render(scrape: Scrape, slices: Slices): Promise<Buffer[]> {
  const { cluster, host } = scrape.readings;
  const registry = new Registry();
  registry.setDefaultLabels(cluster === null ? { host } : { cluster, host });
  const parts: Buffer[] = [];
  for (const family of FAMILIES) {
    const { name, type, help } = family;
    const samples = family.samples(scrape);
    let at = 0;
    // prom-client's own classes cannot be given a histogram's totals, and would hash the labels of every series.
    const get = (): object => ({ name, type, help, values: samples.slice(at, at + SAMPLES_PER_STEP) });
    registry.registerMetric({ name, get } as unknown as Metric);
    const texts: string[] = [];
    do {
      await slices.restIfDue();
      const text = await registry.getSingleMetricAsString(name);
      // prom-client formats a whole family at once. So it is given a part at a time, and only the first keeps its heading.
      texts.push(at === 0 ? text : text.replace(/^(#.*\n)+/, ''));
    } while ((at += SAMPLES_PER_STEP) < samples.length);
    parts.push(Buffer.from(`${texts.join('\n')}\n`));
  }
  return parts;
}
