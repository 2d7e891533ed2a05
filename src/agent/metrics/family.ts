import type { Readings } from './readings.js';
import type { DiskReading, Ledger } from './ledger.js';
import type { Traffic } from './traffic.js';

/** All that one scrape reports from. */
export interface Snapshot {
  readonly readings: Readings;
  readonly disks: readonly DiskReading[];
  readonly ledger: Ledger;
  readonly traffic: Traffic;
}

/** In the form that prom-client's registry takes from a metric. */
interface Sample {
  readonly metricName?: string;
  readonly labels: Readonly<Record<string, string>>;
  readonly value: number;
}

export interface Family {
  readonly name: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  readonly help: string;
  samples(snapshot: Snapshot): Sample[];
}

/**
 * Gives a way to define metrics that have one series for each of some items. A name that ends in `_total` is a
 * counter's, and an item whose value is not finite has no series.
 */
export function oneForEach<T>(
  itemsOf: (snapshot: Snapshot) => readonly T[],
  labelsOf: (item: T) => Sample['labels'],
): (name: string, help: string, valueOf: (item: T, snapshot: Snapshot) => number | boolean) => Family {
  return (name, help, valueOf) => ({
    name: `forebay_${name}`,
    type: name.endsWith('_total') ? 'counter' : 'gauge',
    help,
    samples: (snapshot) =>
      itemsOf(snapshot)
        .map((item) => ({ labels: labelsOf(item), value: Number(valueOf(item, snapshot)) }))
        .filter(({ value }) => Number.isFinite(value)),
  });
}
