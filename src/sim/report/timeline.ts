import * as Plot from '@observablehq/plot';
import { highest, type Results, type Series } from '../sizing/results.js';
import { timeAxis, type Axis } from './axes.js';
import type { Key, Panel } from './figure.js';

export type Point = [seconds: number, value: number];

const OUTAGE = { fill: '#fce1de' };
const PIXELS_PER_POINT = 2.5;

/** What the plots over time share: the axis, the outages, and as many points as their width can show. */
export class Timeline {
  readonly outageKeys: Key[];
  readonly #steps: number;
  readonly #stepsPerPoint: number;
  readonly #endSeconds: number;
  readonly #outages: Results['scenario']['outages'];

  constructor(
    private readonly results: Results,
    width: number,
  ) {
    const { incomingSeries, policies, stepSeconds, scenario } = results;
    const lengths = Object.values(policies).map(({ destagedSeries }) => destagedSeries.length);
    this.#steps = Math.max(1, incomingSeries.length, ...lengths);
    this.#stepsPerPoint = Math.ceil((this.#steps * PIXELS_PER_POINT) / width);
    this.#endSeconds = this.#steps * stepSeconds;
    this.#outages = scenario.outages.filter(({ atSeconds }) => atSeconds < this.#endSeconds);
    this.outageKeys = this.#outages.length > 0 ? [['Outage', OUTAGE]] : [];
  }

  /**
   * Where steps are merged into one point, it shows their highest rate, so that the plot has the same peaks as the
   * tables.
   */
  peakRates(series: Series): Point[] {
    return this.#rates(series, highest);
  }

  /**
   * For stacked plots. The hosts' highest rates may fall in different steps, so their sum would overstate the total.
   */
  meanRates(series: Series): Point[] {
    return this.#rates(series, (values) => values.reduce((sum, value) => sum + value) / values.length);
  }

  levels(series: Series): Point[] {
    return [[0, 0], ...this.#merge(series, highest)];
  }

  panel(caption: string, height: number, y: Axis, marks: Plot.Markish[]): Panel {
    const spans = this.#outages.map(({ atSeconds, untilSeconds }) => ({
      from: atSeconds,
      to: Math.min(untilSeconds ?? Infinity, this.#endSeconds),
    }));
    // Each shade is widened by two pixels, or an outage of minutes would vanish from a run of weeks.
    const shades = Plot.rect(spans, { ...OUTAGE, x1: 'from', x2: 'to', insetLeft: -1, insetRight: -1 });
    return { caption, height, x: timeAxis(this.#endSeconds), y, marks: [shades, marks] };
  }

  #rates(series: Series, combine: (values: Series) => number): Point[] {
    const points = this.#merge(series, (values) => combine(values) / this.results.stepSeconds);
    return [[0, points[0]![1]], ...points];
  }

  /** Each point lies at the end of its steps. A series that has ended counts as zero. */
  #merge(series: Series, combine: (values: Series) => number): Point[] {
    const points: Point[] = [];
    for (let start = 0; start < this.#steps; start += this.#stepsPerPoint) {
      const length = Math.min(this.#stepsPerPoint, this.#steps - start);
      const values = Array.from({ length }, (_, index) => series[start + index] ?? 0);
      points.push([(start + length) * this.results.stepSeconds, combine(values)]);
    }
    return points;
  }
}
