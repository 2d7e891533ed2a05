/** Finds the reasons why a run's advice may not hold, as sentences for its reader. */
import { LARGEST_CAPACITY_BYTES } from '../../log/layout.js';
import { sum } from '../../rate/share.js';
import { formatDuration, formatRate, formatSize } from '../../util/units.js';
import type { Inflow } from './inflow.js';
import type { Outcome } from './results.js';
import type { Scenario } from './scenario.js';

interface Advised {
  readonly poolBytes: number;
  /** The outcome of the coordinated plan with the recommended pool. */
  readonly outcome: Outcome;
  readonly direct: Outcome;
  /** The mean rate written to each datastore, in bytes per second. */
  readonly means: readonly number[];
}

const FINEST_SECONDS = 10;
const MOST_SAMPLES = 200_000;

export function findCautions(scenario: Scenario, inflow: Inflow, advised: Advised): string[] {
  const { datastores, destage, durationSeconds } = scenario;
  const { poolBytes, outcome, direct, means } = advised;
  const cautions: string[] = [];
  if (direct.delayedWrites === 0 && outcome.peakBytesPerSecond > direct.peakBytesPerSecond * 0.8) {
    cautions.push(
      'No pool lowers this peak by much: the load is too even over one window. Try a longer --window, or a trace ' +
        'whose rows are closer together.',
    );
  }
  datastores.forEach(({ name, speed, maxRate }, index) => {
    if (Math.min(speed, maxRate) >= means[index]!) return;
    cautions.push(
      `Datastore ${name} takes less than the ${formatRate(means[index]!)} that is written to it on average, so no ` +
        'pool is enough for a longer run.',
    );
  });
  if (outcome.oldestDirtySeconds * 1000 > destage.maxAgeMs + inflow.tickSeconds * 1000)
    cautions.push(`Data stays dirty for ${formatDuration(outcome.oldestDirtySeconds * 1000)}, past the maximum age.`);
  if (destage.windowMs > durationSeconds * 1000)
    cautions.push('The window is longer than the run, so the peak is lower than it would be if the load went on.');
  const burstBytesPerSecond = burstInBusiestTick(scenario, inflow);
  if (burstBytesPerSecond > 1.5 * direct.peakBytesPerSecond && direct.delayedWrites === 0) {
    cautions.push(
      `This run is too large for fine steps, which hides bursts of ${formatRate(burstBytesPerSecond)} or more. ` +
        'Simulate its busiest part alone.',
    );
  }
  if (poolBytes > LARGEST_CAPACITY_BYTES)
    cautions.push(`One pool holds at most ${formatSize(LARGEST_CAPACITY_BYTES)}, so spread the disks over several.`);
  return cautions;
}

/**
 * The highest rate within the busiest tick, sampled more finely than the simulation does. It is 0 if ticks are fine
 * already.
 */
function burstInBusiestTick({ disks }: Scenario, { bytes, tickSeconds }: Inflow): number {
  const parts = Math.floor(Math.min(tickSeconds / FINEST_SECONDS, MOST_SAMPLES / disks.length));
  if (parts < 2) return 0;
  const busiest = bytes.indexOf(bytes.reduce((a, b) => Math.max(a, b)));
  const totals = Array.from({ length: parts + 1 }, (_, part) =>
    sum(disks, ({ workload }) => workload.bytesBefore((busiest + part / parts) * tickSeconds)),
  );
  return Math.max(...totals.slice(1).map((total, part) => total - totals[part]!)) / (tickSeconds / parts);
}
