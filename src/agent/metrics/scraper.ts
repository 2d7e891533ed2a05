import { setImmediate as letRequestsRun } from 'node:timers/promises';
import { Registry, type Metric } from 'prom-client';
import { DatastoreTotals, type DiskReading } from './datastore-totals.js';
import { DISK_FAMILIES } from './disk-families.js';
import type { Scrape } from './family.js';
import { HOST_FAMILIES } from './host-families.js';
import type { Readings } from './readings.js';
import type { RequestCounts } from './request-counts.js';
import { REQUEST_FAMILIES } from './request-families.js';
import { STORAGE_FAMILIES } from './storage-families.js';

const FAMILIES = [...HOST_FAMILIES, ...REQUEST_FAMILIES, ...STORAGE_FAMILIES, ...DISK_FAMILIES];
const DISKS_PER_STEP = 64;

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
    return (this.running ??= this.collect()
      .then(render)
      .finally(() => (this.running = undefined)));
  }

  private async collect(): Promise<Scrape> {
    const { totals, requests } = this;
    const readings = this.read();
    totals.keepOnly(readings.disks);
    const disks: DiskReading[] = [];
    for (const own of readings.disks) {
      if (disks.length % DISKS_PER_STEP === 0) await letRequestsRun();
      disks.push(totals.enter(own));
    }
    return { readings, disks, totals, requests };
  }
}

async function render(scrape: Scrape): Promise<Buffer[]> {
  const { cluster, host } = scrape.readings;
  const registry = new Registry();
  registry.setDefaultLabels(cluster === null ? { host } : { cluster, host });
  const parts: Buffer[] = [];
  for (const family of FAMILIES) {
    await letRequestsRun();
    // prom-client's own classes cannot be given a histogram's totals, and would hash the labels of every series.
    const metric = { name: family.name, get: () => ({ ...family, values: family.samples(scrape) }) };
    registry.registerMetric(metric as unknown as Metric);
    parts.push(Buffer.from(`${await registry.getSingleMetricAsString(family.name)}\n`));
  }
  return parts;
}
