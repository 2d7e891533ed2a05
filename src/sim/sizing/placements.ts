/**
 * Compares two ways to place a scenario's disks in its pools, one after another: the agent's ranking, and round-robin.
 */
import { firstApart, rank } from '../../placement/rank.js';
import { sum } from '../../rate/share.js';
import { Random } from '../random.js';
import type { PoolBalance, Results } from './results.js';
import type { Scenario, ScenarioPool } from './scenario.js';

type Placement = NonNullable<Scenario['placement']>;

interface Filling extends ScenarioPool {
  usedPercent: number;
  streams: number;
  writtenBytesPerSecond: number;
}

export function comparePlacements(scenario: Scenario, placement: Placement): NonNullable<Results['placement']> {
  const { disks, durationSeconds, destage, seed } = scenario;
  const random = new Random(seed);
  const rates = disks
    .map(({ workload }) => ({ rate: workload.bytesBefore(durationSeconds) / durationSeconds, turn: random.fraction() }))
    .sort((a, b) => a.turn - b.turn)
    .map(({ rate }) => rate);
  // Destaging at the moving average keeps a byte staged for half a window on average.
  const stagedSeconds = Math.min(destage.windowMs / 2000, durationSeconds);

  const placeBy = (order: (pools: readonly Filling[], turn: number) => readonly Filling[]): PoolBalance => {
    const pools = placement.pools.map((pool): Filling => ({ ...pool, streams: 0, writtenBytesPerSecond: 0 }));
    for (const [turn, rate] of rates.entries()) {
      for (const { name } of firstApart(order(pools, turn), placement.copies)) {
        const pool = pools.find((it) => it.name === name)!;
        pool.streams++;
        pool.writtenBytesPerSecond += rate;
        pool.usedPercent += (100 * rate * stagedSeconds) / pool.capacityBytes;
      }
    }
    return judge(pools);
  };
  return {
    ranking: placeBy((pools) => rank(pools, () => random.fraction(), placement.settings)),
    roundRobin: placeBy((pools, turn) => pools.map((_, index) => pools[(turn + index) % pools.length]!)),
  };
}

function judge(pools: readonly Filling[]): PoolBalance {
  const allWritten = sum(pools, (pool) => pool.writtenBytesPerSecond);
  const allSpeed = sum(pools, (pool) => pool.bytesPerSecond);
  const excess = (pool: Filling): number => pool.writtenBytesPerSecond / allWritten - pool.bytesPerSecond / allSpeed;
  const used = pools.map((pool) => pool.usedPercent);
  return {
    loadGapPercent: 100 * sum(pools, (pool) => Math.max(excess(pool), 0)),
    fullnessGapPercent: Math.max(...used) - Math.min(...used),
    pools: pools.map(({ name, streams, writtenBytesPerSecond, usedPercent }) => ({
      name,
      disks: streams,
      writtenBytesPerSecond,
      usedPercent,
    })),
  };
}
