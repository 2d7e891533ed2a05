/** How a family of metrics is defined: a name, a help text, and a way to get its lines from a scrape. */
import type { DatastoreTotals, DiskReading } from './datastore-totals.js';
import type { Readings } from './readings.js';
import type { RequestCounts } from './request-counts.js';

/** The figures that one scrape reports. */
export interface Scrape {
  readonly readings: Readings;
  readonly disks: readonly DiskReading[];
  readonly totals: DatastoreTotals;
  readonly requests: RequestCounts;
  /** The labels that every series ends with, formatted. */
  readonly hostLabels: string;
}

type Labels = Readonly<Record<string, string>>;

export interface Family {
  readonly name: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  /** One line, with no backslash. */
  readonly help: string;
  /** Gives a line of text for each series. */
  lines(scrape: Scrape): Iterable<string>;
}

export function formatLabels(labels: Labels): string {
  const escape = (character: string): string => (character === '\n' ? '\\n' : `\\${character}`);
  return Object.entries(labels)
    .map(([name, value]) => `${name}="${value.replace(/["\\\n]/g, escape)}"`)
    .join(',');
}

/** Gives what stands between a series' name and its value. */
export function labelsInBraces(labels: Labels, { hostLabels }: Scrape): string {
  const own = formatLabels(labels);
  // Joining gives a flat string, which is quicker to copy into many lines than a concatenated one.
  return ['{', own, own && ',', hostLabels, '} '].join('');
}

/**
 * Gives a way to define metrics that have one series for each of some items. A name that ends in `_total` is a
 * counter's, and an item whose value is not finite has no series.
 */
export function oneForEach<T>(
  itemsOf: (scrape: Scrape) => readonly T[],
  labelsOf: (item: T) => Labels,
): (name: string, help: string, valueOf: (item: T, scrape: Scrape) => number | boolean) => Family {
  // All these families have the same items and labels, so a scrape works them out only once.
  const known = new WeakMap<Scrape, { items: readonly T[]; labels: string[] }>();
  return (shortName, help, valueOf) => {
    const name = `forebay_${shortName}`;
    function* lines(scrape: Scrape): Iterable<string> {
      if (!known.has(scrape)) known.set(scrape, { items: itemsOf(scrape), labels: [] });
      const { items, labels } = known.get(scrape)!;
      for (let at = 0; at < items.length; at++) {
        labels[at] ??= labelsInBraces(labelsOf(items[at]!), scrape);
        const value = Number(valueOf(items[at]!, scrape));
        if (Number.isFinite(value)) yield `${name}${labels[at]}${value}\n`;
      }
    }
    return { name, type: name.endsWith('_total') ? 'counter' : 'gauge', help, lines };
  };
}
