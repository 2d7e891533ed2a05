/** The whole of `forebay simulate`: it compares the policies on a scenario, and finds a size for its pool. */
import { SPARES } from '../../log/supply.js';
import { sum } from '../../rate/share.js';
import { ignore } from '../../util/errors.js';
import { formatSize, TiB } from '../../util/units.js';
import { simulateBalancer } from './balancing.js';
import { findCautions } from './cautions.js';
import { cutIntoTicks } from './inflow.js';
import { Meter } from './meter.js';
import { optimumPeak } from './optimum.js';
import { comparePlacements } from './placements.js';
import { segmentBytesIn, stage, writeDirectly } from './policies.js';
import type { Results, SizingPoint } from './results.js';
import { hostName, type Outage, type Scenario } from './scenario.js';
import { findLeastSpeeds, recommend, sweepPools } from './sweep.js';

const NAMED_HOSTS = 8;
const ENDLESS_BYTES = 2 ** 20 * TiB;
/** The rate rises for space once about three quarters of the pool are used, so this many times the backlog is ample. */
const AMPLE_FACTOR = 1.5;

/** @param onRun called before each pass through the scenario, with what that pass tries */
export async function simulate(scenario: Scenario, onRun: (what: string) => void = ignore): Promise<Results> {
  const inflow = cutIntoTicks(scenario);
  const { streams, tickSeconds, stepSeconds } = inflow;
  const issued = new Meter(scenario, inflow);
  inflow.bytes.forEach((bytes, tick) => issued.sent(tick, bytes, 0));
  const incomingSeries = issued.series;
  const writtenBytes = sum(incomingSeries, Number);

  onRun('each policy');
  const coordinated = await stage(scenario, inflow, true);
  const policies = {
    direct: writeDirectly(scenario, inflow).outcome(),
    perHost: (await stage(scenario, inflow, false)).outcome(),
    coordinated: coordinated.outcome(),
  };

  const outcomes = new Map([[scenario.poolBytes, policies.coordinated]]);
  const tryPool = async (poolBytes: number): Promise<SizingPoint> => {
    if (!outcomes.has(poolBytes)) {
      onRun(poolBytes === ENDLESS_BYTES ? 'an endless pool' : `a pool of ${formatSize(poolBytes)}`);
      outcomes.set(poolBytes, (await stage({ ...scenario, poolBytes }, inflow, true)).outcome());
    }
    const { peakBytesPerSecond, delayedWrites } = outcomes.get(poolBytes)!;
    const optimum = optimumPeak(incomingSeries, stepSeconds, poolBytes, scenario.destage.windowMs / 1000);
    return { poolBytes, peakBytesPerSecond, optimumPeakBytesPerSecond: optimum, delayedWrites };
  };
  const own = await tryPool(scenario.poolBytes);
  const expansion = sum(streams, (stream) => stream.expansion * stream.allBytes) / writtenBytes;
  await tryPool(ENDLESS_BYTES);
  const { maxDirtyBytes } = outcomes.get(ENDLESS_BYTES)!;
  const ampleBytes = maxDirtyBytes * expansion * AMPLE_FACTOR;
  const swept = await sweepPools(ampleBytes, policies.direct.peakBytesPerSecond, tryPool);
  const sizing = [own, ...swept.filter((it) => it.poolBytes !== own.poolBytes)].sort(
    (a, b) => a.poolBytes - b.poolBytes,
  );
  // The scenario's own size is not recommended if it is below all that were tried, since nothing is known of its
  // neighbours.
  const poolBytes = recommend(own.poolBytes < swept[0]!.poolBytes ? swept : sizing);

  const outcome = outcomes.get(poolBytes)!;
  const means = scenario.datastores.map(
    (_, index) => sum(streams, (it) => (it.datastore === index ? it.allBytes : 0)) / scenario.durationSeconds,
  );
  const peaks = outcome.datastores.map((datastore) => datastore.peakBytesPerSecond);
  const speeds = await findLeastSpeeds(means, peaks, async (tried) => {
    onRun('slower datastores');
    const datastores = scenario.datastores.map((it, index) => ({ ...it, speed: Math.min(it.speed, tried[index]!) }));
    const { delayedWrites, oldestDirtySeconds } = (
      await stage({ ...scenario, poolBytes, datastores }, inflow, true)
    ).outcome();
    const oldestSeconds = Math.max(outcome.oldestDirtySeconds, scenario.destage.maxAgeMs / 1000);
    return delayedWrites <= outcome.delayedWrites && oldestDirtySeconds <= oldestSeconds;
  });
  return {
    scenario: describe(scenario),
    stepSeconds,
    tickSeconds,
    writtenBytes,
    optimumPeakBytesPerSecond: own.optimumPeakBytesPerSecond,
    recommendedPoolBytes: poolBytes,
    spareBytes: scenario.disks.length * (SPARES + 1) * segmentBytesIn(poolBytes),
    leastSpeeds: scenario.datastores.map(({ name }, index) => ({ name, bytesPerSecond: speeds[index]! })),
    cautions: findCautions(scenario, inflow, { poolBytes, outcome, direct: policies.direct, means }),
    sizing,
    policies,
    incomingSeries,
    hostShares: sharesOf(coordinated),
    ...(scenario.placement && { placement: comparePlacements(scenario, scenario.placement) }),
    ...(scenario.balance && { balance: simulateBalancer(scenario, scenario.balance) }),
  };
}

function describe(scenario: Scenario): Results['scenario'] {
  const { name, seed, hosts, disks, durationSeconds, poolBytes, destage, datastores } = scenario;
  const nameOf = ({ part, index }: Outage): string => {
    if (part === 'datastore') return `datastore ${datastores[index]!.name}`;
    return { host: hostName(index), coordinator: 'the coordinator', redis: 'Redis' }[part];
  };
  return {
    name,
    seed,
    hosts,
    disks: disks.length,
    durationSeconds,
    poolBytes,
    windowSeconds: destage.windowMs / 1000,
    maxAgeSeconds: destage.maxAgeMs / 1000,
    outages: scenario.outages.map((outage) => ({
      what: nameOf(outage),
      atSeconds: outage.atSeconds,
      untilSeconds: outage.forSeconds < Infinity ? outage.atSeconds + outage.forSeconds : null,
    })),
  };
}

/** What each of the busiest hosts destaged, and the sum of the others. */
function sharesOf({ hostSeries, series }: Meter): Results['hostShares'] {
  const busiest = [...hostSeries]
    .map(([host, bytes]) => ({ host, bytes, allBytes: sum(bytes, Number) }))
    .sort((a, b) => b.allBytes - a.allBytes || a.host - b.host)
    .slice(0, NAMED_HOSTS)
    .sort((a, b) => a.host - b.host)
    .map(({ host, bytes }) => ({ id: hostName(host), destagedSeries: series.map((_, step) => bytes[step] ?? 0) }));
  if (hostSeries.size <= NAMED_HOSTS) return busiest;
  const others = series.map((bytes, step) => bytes - sum(busiest, (host) => host.destagedSeries[step]!));
  return [...busiest, { id: 'others', destagedSeries: others }];
}
