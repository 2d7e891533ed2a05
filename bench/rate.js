/** The peak of the rate plan with pools of several sizes, against the average's and that of writing directly. */
import { loadScenario } from '../src/sim/sizing/load.js';
import { formatSize, MiB, parseDuration } from '../src/util/units.js';
import { generateLoad, judgeRate, LOADS, MODEST_MULTIPLE } from '../test/support/rate-loads.js';

/** Pools, as multiples of the backlog that the average builds up when nothing stops it. */
const MULTIPLES = [0.1, 0.25, 0.5, 0.75, 0.9, 1, 1.25, MODEST_MULTIPLE, 2, 3];

export async function rate(_box, { trace, window }) {
  const windowMs = parseDuration(window);
  const scenarios = trace
    ? [await loadScenario({ traces: [trace], windowMs })]
    : await Promise.all(Object.keys(LOADS).map((name) => generateLoad(name, windowMs)));
  const rows = [
    [
      'Peak in MiB/s',
      'Backlog',
      'Direct',
      'Average',
      ...MULTIPLES.map((multiple) => `${multiple}x`),
      `${MODEST_MULTIPLE}x / average`,
      'Highest / direct',
      'Larger / smaller',
      'Delayed',
    ],
  ];
  for (const scenario of scenarios) {
    const { direct, average, peaks, delayedWrites, ...ratios } = await judgeRate(scenario, MULTIPLES);
    rows.push([
      scenario.name,
      formatSize(average.maxDirtyBytes),
      ...[direct.peakBytesPerSecond, average.peakBytesPerSecond, ...peaks].map((peak) => (peak / MiB).toFixed(1)),
      ...[ratios.modestOverAverage, ratios.highestOverDirect, ratios.largerOverSmaller].map((it) => it.toFixed(3)),
      delayedWrites,
    ]);
  }
  return rows;
}
