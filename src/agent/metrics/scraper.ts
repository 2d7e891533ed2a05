import { setImmediate as letRequestsRun } from 'node:timers/promises';
import { Registry } from 'prom-client';
import type { Metric } from 'prom-client';
import type { Readings } from './readings.js';
import { DISK_FAMILIES } from './disk-families.js';
import type { Snapshot } from './family.js';
import { HOST_FAMILIES } from './host-families.js';
import { Ledger } from './ledger.js';
import type { DiskReading } from './ledger.js';
import { REQUEST_FAMILIES } from './request-families.js';
import { STORAGE_FAMILIES } from './storage-families.js';
import type { Traffic } from './traffic.js';

const FAMILIES = [...HOST_FAMILIES, ...REQUEST_FAMILIES, ...STORAGE_FAMILIES, ...DISK_FAMILIES];
const DISKS_PER_STEP = 64;

/** Writes the metrics out in short steps, since guests' requests wait while it runs. */
export class Scraper {
  readonly contentType = Registry.PROMETHEUS_CONTENT_TYPE;
  private readonly ledger = new Ledger();
  private running: Promise<Buffer[]> | undefined;

  constructor(
    private readonly read: () => Readings,
    private readonly traffic: Traffic,
  ) {}

  /** Callers that come while one is under way share its result. */
  scrape(): Promise<Buffer[]> {
    return (this.running ??= this.gather()
      .then(render)
      .finally(() => (this.running = undefined)));
  }

  private async gather(): Promise<Snapshot> {
    const { ledger, traffic } = this;
    const readings = this.read();
    ledger.keepOnly(readings.disks);
    const disks: DiskReading[] = [];
    for (const own of readings.disks) {
      if (disks.length % DISKS_PER_STEP === 0) await letRequestsRun();
      disks.push(ledger.enter(own));
    }
    return { readings, disks, ledger, traffic };
  }
}

async function render(snapshot: Snapshot): Promise<Buffer[]> {
  const { cluster, host } = snapshot.readings;
  const registry = new Registry();
  registry.setDefaultLabels(cluster === null ? { host } : { cluster, host });
  const parts: Buffer[] = [];
  for (const family of FAMILIES) {
    await letRequestsRun();
    // prom-client's own classes cannot be given a histogram's totals, and would hash the labels of every series.
    const metric = { name: family.name, get: () => ({ ...family, values: family.samples(snapshot) }) };
    registry.registerMetric(metric as unknown as Metric);
    parts.push(Buffer.from(`${await registry.getSingleMetricAsString(family.name)}\n`));
  }
  return parts;
}
