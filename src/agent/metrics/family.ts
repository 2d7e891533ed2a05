/** How a family of metrics is defined: a name, a help text, and a way to get its samples from a scrape. */
import type { DatastoreTotals, DiskReading } from './datastore-totals.js';
import type { Readings } from './readings.js';
import type { RequestCounts } from './request-counts.js';

/** The figures that one scrape reports. */
export interface Scrape {
  readonly readings: Readings;
  readonly disks: readonly DiskReading[];
  readonly totals: DatastoreTotals;
  readonly requests: RequestCounts;
}

/** One value of one series, in the form that prom-client's registry expects. */
interface Sample {
  readonly metricName?: string;
  readonly labels: Readonly<Record<string, string>>;
  readonly value: number;
}

export interface Family {
  readonly name: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  readonly help: string;
  samples(scrape: Scrape): Sample[];
}

/**
 * Gives a way to define metrics that have one series for each of some items. A name that ends in `_total` is a
 * counter's, and an item whose value is not finite has no series.
 */
export function oneForEach<T>(
  itemsOf: (scrape: Scrape) => readonly T[],
  labelsOf: (item: T) => Sample['labels'],
): (name: string, help: string, valueOf: (item: T, scrape: Scrape) => number | boolean) => Family {
  return (name, help, valueOf) => ({
    name: `forebay_${name}`,
    type: name.endsWith('_total') ? 'counter' : 'gauge',
    help,
    samples: (scrape) =>
      itemsOf(scrape)
        .map((item) => ({ labels: labelsOf(item), value: Number(valueOf(item, scrape)) }))
        .filter(({ value }) => Number.isFinite(value)),
  });
}
