import { sum } from '../../rate/share.js';
import type { Inflow } from './inflow.js';
import { highest, type Outcome, type Series } from './results.js';
import type { Scenario } from './scenario.js';

/** Records one pass through a scenario, and sums its ticks up into the steps that the results are reported in. */
export class Meter {
  oldestDirtyMs = 0;
  delayedWrites = 0;
  /** The bytes that each host destaged, by step. */
  readonly hostSeries = new Map<number, number[]>();
  private readonly datastoreSeries: number[][];
  private readonly dirtySeries: number[] = [];
  private readonly ticksPerStep: number;
  private mostDirtyBytes = 0;

  constructor(
    private readonly scenario: Scenario,
    private readonly inflow: Inflow,
  ) {
    this.ticksPerStep = Math.round(inflow.stepSeconds / inflow.tickSeconds);
    this.datastoreSeries = scenario.datastores.map(() => []);
  }

  /** Bytes per step, up to the last step that has any. */
  get series(): number[] {
    const length = Math.max(...this.datastoreSeries.map((series) => series.length));
    return Array.from({ length }, (_, step) => sum(this.datastoreSeries, (series) => series[step] ?? 0));
  }

  sent(tick: number, bytes: number, datastore: number, host?: number): void {
    if (bytes === 0) return;
    const step = Math.floor(tick / this.ticksPerStep);
    add(this.datastoreSeries[datastore]!, step, bytes);
    if (host === undefined) return;
    if (!this.hostSeries.has(host)) this.hostSeries.set(host, []);
    add(this.hostSeries.get(host)!, step, bytes);
  }

  /** Records the backlog at the end of a tick. */
  held(tick: number, dirtyBytes: number): void {
    this.dirtySeries[Math.floor(tick / this.ticksPerStep)] = dirtyBytes;
    this.mostDirtyBytes = Math.max(this.mostDirtyBytes, dirtyBytes);
  }

  outcome(): Outcome {
    const { series } = this;
    const { stepSeconds, ticks } = this.inflow;
    const peakOf = (bytes: Series): number => highest(bytes) / stepSeconds;
    const whileWritten = Array.from({ length: Math.ceil(ticks / this.ticksPerStep) }, (_, step) => series[step] ?? 0);
    return {
      peakBytesPerSecond: peakOf(series),
      deviationBytesPerSecond: Math.round(deviationOf(whileWritten) / stepSeconds),
      maxDirtyBytes: this.mostDirtyBytes,
      oldestDirtySeconds: this.oldestDirtyMs / 1000,
      delayedWrites: Math.ceil(this.delayedWrites),
      destagedSeries: series,
      dirtySeries: series.map((_, step) => this.dirtySeries[step] ?? 0),
      datastores: this.scenario.datastores.map(({ name }, index) => ({
        name,
        peakBytesPerSecond: peakOf(this.datastoreSeries[index]!),
      })),
    };
  }
}

function add(series: number[], step: number, bytes: number): void {
  while (series.length <= step) series.push(0);
  series[step]! += bytes;
}

function deviationOf(values: Series): number {
  const mean = sum(values, Number) / values.length;
  return Math.sqrt(sum(values, (value) => (value - mean) ** 2) / values.length);
}
