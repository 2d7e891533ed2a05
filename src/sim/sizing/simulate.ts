/** Compares the policies on a scenario, and sizes its pool. */
import { TiB } from '../../io/units.js';
import { SPARES } from '../../log/supply.js';
import { sum } from '../../rate/share.js';
import { addUp, cutIntoTicks } from './inflow.js';
import { Meter } from './meter.js';
import { optimumPeak } from './optimum.js';
import { segmentBytesIn, stage, writeDirectly } from './policies.js';
import type { Outcome, Results, SizingPoint } from './results.js';
import { hostName } from './scenario.js';
import type { Outage, Scenario } from './scenario.js';
import { recommend, sweepPools } from './sweep.js';

const NAMED_HOSTS = 8;
const ENDLESS_BYTES = 2 ** 20 * TiB;
/** The rate rises for space once a little under half of the pool is used. */
const AMPLE_FACTOR = 2.5;

export async function simulate(scenario: Scenario): Promise<Results> {
  const inflow = cutIntoTicks(scenario);
  const { streams, ticks, tickSeconds, stepSeconds } = inflow;
  const issued = new Meter(scenario, inflow);
  addUp(streams, ticks).forEach((bytes, tick) => issued.sent(tick, bytes, 0));
  const incomingSeries = issued.series;
  const coordinate = (poolBytes: number): Promise<Meter> => stage({ ...scenario, poolBytes }, inflow, true);
  const toPoint = (poolBytes: number, { peakBytesPerSecond, delayedWrites }: Outcome): SizingPoint => ({
    poolBytes,
    peakBytesPerSecond,
    optimumPeakBytesPerSecond: Math.round(
      optimumPeak(incomingSeries, stepSeconds, poolBytes, scenario.destage.windowMs / 1000),
    ),
    delayedWrites,
  });

  const coordinated = await coordinate(scenario.poolBytes);
  const policies = {
    direct: writeDirectly(scenario, inflow).outcome(),
    perHost: (await stage(scenario, inflow, false)).outcome(),
    coordinated: coordinated.outcome(),
  };
  const own = toPoint(scenario.poolBytes, policies.coordinated);
  const writtenBytes = sum(incomingSeries, Number);
  const expansion = sum(streams, (stream) => stream.expansion * stream.bytes.reduce((a, b) => a + b)) / writtenBytes;
  const ampleFor = ({ maxDirtyBytes }: Outcome): number => maxDirtyBytes * expansion * AMPLE_FACTOR;
  const isAmple = ampleFor(policies.coordinated) <= scenario.poolBytes;
  const ampleBytes = ampleFor(isAmple ? policies.coordinated : (await coordinate(ENDLESS_BYTES)).outcome());
  const sizing = await sweepPools(own, ampleBytes, policies.direct.peakBytesPerSecond, async (poolBytes) =>
    toPoint(poolBytes, (await coordinate(poolBytes)).outcome()),
  );
  const recommendedPoolBytes = recommend(sizing);
  return {
    scenario: describe(scenario),
    stepSeconds,
    tickSeconds,
    writtenBytes,
    optimumPeakBytesPerSecond: own.optimumPeakBytesPerSecond,
    recommendedPoolBytes,
    spareBytes: scenario.disks.length * (SPARES + 1) * segmentBytesIn(recommendedPoolBytes),
    sizing,
    policies,
    incomingSeries,
    hostShares: sharesOf(coordinated),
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
