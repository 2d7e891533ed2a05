/** The rate plan against the plain moving average and the offline optimum, in the simulator. */
import { writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { formatSize, MiB, parseDuration } from '../src/util/units.js';
import { cutIntoTicks } from '../src/sim/sizing/inflow.js';
import { loadScenario } from '../src/sim/sizing/load.js';
import { optimumPeak } from '../src/sim/sizing/optimum.js';
import { stage, writeDirectly } from '../src/sim/sizing/policies.js';
import { plainAveragePeak } from '../test/support/plain-average.js';

const STEADY = { count: 8, workload: 'steady', rate: '512KiB/s' };
const STORM = { count: 60, workload: 'bootStorm', at: '30m', rate: '8KiB/s' };
const BURSTS = { count: 8, workload: 'bursts', size: '512MiB', for: '20s', every: '20m' };
const LOADS = {
  steady: [STEADY],
  'rare bursts': [{ ...BURSTS, count: 2, size: '2GiB', for: '1m', every: '1h' }],
  'frequent bursts': [BURSTS],
  'boot storm': [STORM],
  backup: [{ count: 6, workload: 'nightlyBackup', at: '20m' }],
  mixed: [STEADY, BURSTS, STORM],
};
/** Pools, as multiples of the backlog that the average builds up when nothing stops it. */
const MULTIPLES = [0.25, 0.5, 0.75, 0.9, 1, 1.5, 2, 3];
/** What the plan can fill before it goes flat out: 85% of the 95% that is granted, less the records' headers. */
const usablePart = ({ streams }) => (0.85 * 0.95) / Math.max(...streams.map((stream) => stream.expansion));

export async function rate(box, { trace, window }) {
  const choices = { traces: [], windowMs: parseDuration(window) };
  const scenarios = trace ? [{ ...choices, traces: [trace] }] : [];
  for (const [name, disks] of trace ? [] : Object.entries(LOADS)) {
    writeFileSync(box.path(name), JSON.stringify({ hosts: 4, duration: '2h', disks }));
    scenarios.push({ ...choices, file: box.path(name) });
  }
  const rows = [
    ['Peak in MiB/s', 'Pool', 'Direct', 'Optimum', 'Plain', 'Plain, same room', 'Plan', 'Plan / plain', 'Delayed'],
  ];
  for (const given of scenarios) {
    const loaded = await loadScenario(given);
    const inflow = cutIntoTicks(loaded);
    const direct = writeDirectly(loaded, inflow).outcome();
    const { maxDirtyBytes } = (await stage({ ...loaded, poolBytes: 2 ** 52 }, inflow, true)).outcome();
    for (const multiple of MULTIPLES) {
      const scenario = { ...loaded, poolBytes: Math.round(maxDirtyBytes * multiple) };
      const { peakBytesPerSecond: plan, delayedWrites } = (await stage(scenario, inflow, true)).outcome();
      const optimum = optimumPeak(
        direct.destagedSeries,
        inflow.stepSeconds,
        scenario.poolBytes,
        choices.windowMs / 1000,
      );
      const [plain, cramped] = [1, usablePart(inflow)].map((part) => plainAveragePeak(scenario, inflow, part));
      const peaks = [direct.peakBytesPerSecond, optimum, plain, cramped, plan].map((peak) => (peak / MiB).toFixed(1));
      const pool = `${multiple}x: ${formatSize(scenario.poolBytes)}`;
      rows.push([basename(loaded.name), pool, ...peaks, (plan / plain).toFixed(2), delayedWrites]);
    }
  }
  return rows;
}
