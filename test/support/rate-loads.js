/** The loads by which the rate is judged, and the three ratios that judge it. The benchmark and the tests share them. */
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { cutIntoTicks } from '../../src/sim/sizing/inflow.js';
import { loadScenario } from '../../src/sim/sizing/load.js';
import { stage, writeDirectly } from '../../src/sim/sizing/policies.js';

const STEADY = { count: 8, workload: 'steady', rate: '512KiB/s' };
const STORM = { count: 60, workload: 'bootStorm', at: '30m', rate: '8KiB/s' };
const BURSTS = { count: 8, workload: 'bursts', size: '512MiB', for: '20s', every: '20m' };
export const LOADS = {
  steady: [STEADY],
  'rare bursts': [{ ...BURSTS, count: 2, size: '2GiB', for: '1m', every: '1h' }],
  'frequent bursts': [BURSTS],
  'boot storm': [STORM],
  backup: [{ count: 6, workload: 'nightlyBackup', at: '20m' }],
  mixed: [STEADY, BURSTS, STORM],
};
/** A pool of this many times the average's largest backlog should be enough for an even rate. */
export const MODEST_MULTIPLE = 1.5;

export async function generateLoad(name, windowMs) {
  const directory = mkdtempSync(join(tmpdir(), 'forebay-load-'));
  try {
    const file = join(directory, 'load.json');
    writeFileSync(file, JSON.stringify({ name, hosts: 4, duration: '2h', disks: LOADS[name] }));
    return await loadScenario({ file, traces: [], windowMs });
  } finally {
    rmSync(directory, { recursive: true });
  }
}

/**
 * Plays a scenario with pools of several sizes. The average is what the plan does with an endless pool.
 * @param multiples the pools, as multiples of the average's largest backlog. They rise, and include `MODEST_MULTIPLE`.
 */
export async function judgeRate(scenario, multiples) {
  const inflow = cutIntoTicks(scenario);
  const play = async (poolBytes) => (await stage({ ...scenario, poolBytes }, inflow, true)).outcome();
  const direct = writeDirectly(scenario, inflow).outcome();
  const average = await play(2 ** 52);
  const outcomes = [];
  for (const multiple of multiples) outcomes.push(await play(Math.round(average.maxDirtyBytes * multiple)));
  const peaks = outcomes.map((outcome) => outcome.peakBytesPerSecond);
  return {
    direct,
    average,
    peaks,
    delayedWrites: Math.max(...outcomes.map((outcome) => outcome.delayedWrites)),
    modestOverAverage: peaks[multiples.indexOf(MODEST_MULTIPLE)] / average.peakBytesPerSecond,
    highestOverDirect: Math.max(...peaks) / direct.peakBytesPerSecond,
    largerOverSmaller: Math.max(...peaks.map((peak, at) => peak / Math.min(...peaks.slice(0, at + 1)))),
  };
}
