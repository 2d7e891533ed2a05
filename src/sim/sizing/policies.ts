/** Plays a scenario's writes through each way of getting them to the datastores. */
import { PLAN_INTERVAL_MS } from '../../cluster/planner.js';
import { chooseSegmentBytes, LARGEST_CAPACITY_BYTES, nominalCapacity } from '../../log/layout.js';
import { sum } from '../../rate/share.js';
import { UsageError } from '../../util/errors.js';
import { FluidCluster } from './fluid-cluster.js';
import { FluidLog, type Pool } from './fluid-log.js';
import { addUp, type Inflow } from './inflow.js';
import { Meter } from './meter.js';
import { Failures, outletBytes } from './outages.js';
import type { Scenario } from './scenario.js';

/**
 * After a change, a new coordinator has sent its plan within this many seconds. More plans in that tick would be the
 * same.
 */
const SETTLING_PLANS = 6;

export function segmentBytesIn(poolBytes: number): number {
  const bytes = Math.min(poolBytes, LARGEST_CAPACITY_BYTES);
  return chooseSegmentBytes(nominalCapacity(bytes), bytes);
}

/** Writes with no staging. What a datastore cannot take at once waits in the guests. */
export function writeDirectly(scenario: Scenario, inflow: Inflow): Meter {
  const meter = new Meter(scenario, inflow);
  scenario.datastores.forEach((_, datastore) => {
    const streams = inflow.streams.filter((stream) => stream.datastore === datastore);
    const incoming = addUp(streams, inflow.ticks);
    for (let tick = 0, waitingBytes = 0; tick < inflow.ticks || waitingBytes > 0; tick++) {
      const newBytes = incoming[tick] ?? 0;
      const mostBytes = outletBytes(scenario, tick * inflow.tickSeconds, inflow.tickSeconds)[datastore]!;
      const bytes = Math.min(waitingBytes + newBytes, mostBytes);
      meter.sent(tick, bytes, datastore);
      waitingBytes += newBytes - bytes;
      if (waitingBytes === 0 || newBytes === 0) continue;
      const writes = sum(streams, (stream) => stream.bytes[tick]! / stream.writeBytes);
      meter.delayedWrites += writes * Math.min(waitingBytes / newBytes, 1);
    }
  });
  return meter;
}

/**
 * Writes through the pool, and destages by the agent's plan.
 * @param hasRedis without it, each host plans on its own
 */
export async function stage(scenario: Scenario, inflow: Inflow, hasRedis: boolean): Promise<Meter> {
  const { poolBytes, destage: settings } = scenario;
  const { tickSeconds } = inflow;
  const tickMs = tickSeconds * 1000;
  const pool: Pool = { freeBytes: poolBytes, segmentBytes: segmentBytesIn(poolBytes), settings, tickMs, nowMs: 0 };
  const logs = inflow.streams.map((stream) => new FluidLog(stream, pool));
  const cluster = new FluidCluster(scenario, logs, hasRedis, tickMs);
  const failures = new Failures(scenario, cluster, hasRedis);
  const meter = new Meter(scenario, inflow);

  for (let tick = 0, isIdle = true; tick < inflow.ticks || !isIdle; tick++) {
    if (tick > inflow.mostTicks)
      throw new UsageError('this scenario never drains. Let a host return, or give the datastores more speed.');
    pool.nowMs = tick * tickMs;
    const hasChanged = failures.advanceTo(tick * tickSeconds) || tick === 0;
    const settling = tick === 0 ? SETTLING_PLANS : Math.min(tickMs / PLAN_INTERVAL_MS, SETTLING_PLANS);
    for (let left = hasChanged ? settling : 0; left > 1; left--) await cluster.planOnce();
    cluster.assignLogs(pool.nowMs, hasChanged);
    if (isIdle && !hasChanged && inflow.bytes[tick] === 0) continue;
    await cluster.planOnce();

    const outlets = outletBytes(scenario, tick * tickSeconds, tickSeconds);
    let dirtyBytes = 0;
    for (let turn = 0; turn < logs.length; turn++) {
      // The logs take turns at going first, so that they share a datastore that cannot take everything.
      const at = (turn + tick) % logs.length;
      const log = logs[at]!;
      const { bytes, datastore } = log.stream;
      const sentBytes = log.advance(tick < bytes.length ? bytes[tick]! : 0, outlets[datastore]!);
      outlets[datastore]! -= sentBytes;
      dirtyBytes += log.dirtyBytes;
      meter.sent(tick, sentBytes, datastore, cluster.owners[at]);
      meter.oldestDirtyMs = Math.max(meter.oldestDirtyMs, log.oldestDirtyAgeMs(pool.nowMs + tickMs));
    }
    meter.held(tick, dirtyBytes);
    isIdle = logs.every((log) => log.isIdle);
  }
  meter.delayedWrites = sum(logs, (log) => log.delayedBytes / log.stream.writeBytes);
  return meter;
}
