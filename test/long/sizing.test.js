import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import fc from 'fast-check';
import { clamp, GiB, KiB, MiB } from '../../src/util/units.js';
import { sum } from '../../src/rate/share.js';
import { SeededRandom } from '../fakes/random.js';
import { cutIntoTicks } from '../../src/sim/sizing/inflow.js';
import { loadScenario } from '../../src/sim/sizing/load.js';
import { optimumPeak } from '../../src/sim/sizing/optimum.js';
import { stage, writeDirectly } from '../../src/sim/sizing/policies.js';
import { simulate } from '../../src/sim/sizing/simulate.js';
import { recommend, sweepPools } from '../../src/sim/sizing/sweep.js';
import { Machine } from '../support/machine.js';
import { plainAveragePeak } from '../support/plain-average.js';
import { ROOT } from '../support/processes.js';
import { failureOf, forEachSeed, propertyRuns } from '../support/seeds.js';

/** A disk that writes each of [from, until, MiB/s]. */
function disk(host, ...stretches) {
  const bytesBefore = (seconds) =>
    Math.floor(sum(stretches, ([from, until, rate]) => (clamp(seconds, from, until) - from) * rate * MiB));
  return { host, datastore: 0, workload: { writeBytes: 64 * KiB, bytesBefore } };
}

function scenarioOf(disks, { windowMs = 100_000, maxRate = Infinity, speed = Infinity, ...rest } = {}) {
  return {
    name: 'test',
    seed: 1,
    durationSeconds: 600,
    hosts: Math.max(...disks.map(({ host }) => host)) + 1,
    poolBytes: 64 * GiB,
    destage: { windowMs, maxAgeMs: 4 * windowMs, rejoinBytes: MiB },
    datastores: [{ name: 'slow', maxRate, speed }],
    disks,
    outages: [],
    ...rest,
  };
}

const play = async (scenario, hasRedis = true) => (await stage(scenario, cutIntoTicks(scenario), hasRedis)).outcome();
const rates = ({ destagedSeries }) => destagedSeries.map((bytes) => bytes / 10 / MiB);
const outage = (part, atSeconds, forSeconds, index = 0) => ({ part, index, atSeconds, forSeconds });

describe('the offline optimum', () => {
  it('is the highest rate that any stretch of time demands, for space or for age', () => {
    const series = fc.array(fc.nat(1000), { minLength: 1, maxLength: 30 });
    const property = fc.property(
      series,
      fc.integer({ min: 1, max: 5000 }),
      fc.integer({ min: 1, max: 200 }),
      (bytes, pool, window) => {
        const demands = bytes.flatMap((_, first) =>
          bytes.slice(first).flatMap((_, extra) => {
            const [written, seconds] = [sum(bytes.slice(first, first + extra + 1), Number), 10 * (extra + 1)];
            return [(written - pool) / seconds, written / (seconds + window)];
          }),
        );
        expect(optimumPeak(bytes, 10, pool, window)).to.be.closeTo(Math.max(...demands), 1e-6);
      },
    );
    fc.assert(property, propertyRuns(200));
  });
});

describe('a sizing run', () => {
  it('spreads a burst over the window, and finds the least pool that does so', async () => {
    const results = await simulate(scenarioOf([disk(0, [20, 30, 100])]));
    const { direct, coordinated } = results.policies;
    expect(direct).to.include({ peakBytesPerSecond: 100 * MiB, maxDirtyBytes: 0, delayedWrites: 0 });
    expect(coordinated.peakBytesPerSecond / MiB).to.be.closeTo(10, 0.1);
    expect(coordinated.maxDirtyBytes / MiB).to.be.closeTo(950, 10);
    expect(coordinated.oldestDirtySeconds).to.be.closeTo(100, 5);
    expect(coordinated.deviationBytesPerSecond).to.be.below(direct.deviationBytesPerSecond / 3);
    expect(results.optimumPeakBytesPerSecond / MiB).to.be.closeTo(1000 / 110, 0.01);
    expect(results.recommendedPoolBytes).to.equal(1.5 * GiB);
    expect(results.sizing[0].peakBytesPerSecond).to.be.above(3 * coordinated.peakBytesPerSecond);
  });

  it('finds how slow the datastore may be, and never says less than is written on average', async () => {
    const disks = [disk(0, [20, 30, 100])];
    const { leastSpeeds, recommendedPoolBytes: poolBytes, cautions } = await simulate(scenarioOf(disks));
    const [{ bytesPerSecond }] = leastSpeeds;
    const oldestAt = async (speed) => (await play(scenarioOf(disks, { poolBytes, speed }))).oldestDirtySeconds;
    expect(await oldestAt(bytesPerSecond)).to.be.at.most(400);
    expect(await oldestAt(bytesPerSecond * 0.75)).to.be.above(400);
    expect(cautions).to.deep.equal([]);
    const tooSlow = await simulate(scenarioOf([disk(0, [0, 600, 6])], { speed: MiB }));
    expect(tooSlow.leastSpeeds[0].bytesPerSecond).to.equal(6 * MiB);
    expect(tooSlow.cautions.join()).to.match(/less than the 6 MiB.*past the maximum age/);
  });

  it('halves the pool until it no longer helps, and tries one size between the last two that matter', async () => {
    const points = await sweepPools(64 * GiB, 200, async (poolBytes) => ({
      poolBytes,
      peakBytesPerSecond: poolBytes < 16 * GiB ? 200 : 40,
      delayedWrites: 0,
    }));
    expect(points.map(({ poolBytes }) => poolBytes / GiB)).to.deep.equal([8, 12, 16, 32, 64]);
  });

  it('gives the same advice however much idle time follows', async () => {
    const [short, long] = await Promise.all(
      [600, 600_000].map((durationSeconds) => simulate(scenarioOf([disk(0, [20, 30, 100])], { durationSeconds }))),
    );
    expect(long.sizing).to.deep.equal(short.sizing);
  });

  it('says when no pool helps, whatever size was asked about', async () => {
    const { cautions, recommendedPoolBytes } = await simulate(scenarioOf([disk(0, [0, 600, 50])], { poolBytes: MiB }));
    expect(cautions.join()).to.include('No pool lowers this peak');
    expect(recommendedPoolBytes).to.equal(64 * MiB);
  });

  it('destages every byte, within the pool, maxRate and the speed, whatever fails', () =>
    forEachSeed(25, async (seed) => {
      const random = new SeededRandom(seed);
      const hosts = 1 + random.below(4);
      const stretch = (from = random.below(250)) => [from, from + 1 + random.below(50), random.between(0.1, 20)];
      const disks = Array.from({ length: 1 + random.below(6) }, () => disk(random.below(hosts), stretch(), stretch()));
      const [maxRate, speed] = [0, 1].map(() => random.pick([Infinity, 6 * MiB]));
      const parts = ['host', 'coordinator', 'redis', 'datastore'].filter(() => random.chance(0.5));
      const outages = parts.map((part, index) => outage(part, 60 * index + random.below(60), random.between(1, 90)));
      const poolBytes = random.pick([64 * MiB, 512 * MiB, 8 * GiB]);
      const scenario = scenarioOf(disks, { hosts, maxRate, speed, outages, poolBytes, durationSeconds: 300 });
      const writtenBytes = sum(disks, ({ workload }) => workload.bytesBefore(300));
      const direct = writeDirectly(scenario, cutIntoTicks(scenario)).outcome();
      const staged = [await play(scenario), await play(scenario, false)];
      for (const outcome of [direct, ...staged]) {
        expect(sum(outcome.destagedSeries, Number)).to.equal(writtenBytes);
        expect(outcome.maxDirtyBytes).to.be.at.most(poolBytes);
        // A host that has just lost its plan, or its peers, takes a moment to notice.
        expect(outcome.peakBytesPerSecond).to.be.at.most(
          Math.min(speed, outcome === direct ? Infinity : maxRate * 1.3),
        );
      }
    }));

  it('beats hosts that pace alone when one of them has all the bursts', async () => {
    const scenario = scenarioOf([disk(0, [20, 30, 100]), disk(5, [0, 600, 0.1])], { poolBytes: 4 * GiB });
    const [together, alone] = [await play(scenario), await play(scenario, false)];
    expect(together.peakBytesPerSecond / MiB).to.be.closeTo(10.1, 0.2);
    expect(alone.peakBytesPerSecond).to.be.above(3 * together.peakBytesPerSecond);
  });

  it('rises for a pool that many hosts fill together, as it does for one disk', async () => {
    const bursts = (host, rate) => disk(host, [20, 50, rate], [80, 110, rate]);
    const settings = { poolBytes: 1000 * MiB, windowMs: 900_000 };
    const scenario = scenarioOf(
      Array.from({ length: 20 }, (_, host) => bursts(host, 1)),
      settings,
    );
    const [many, one] = [await play(scenario), await play(scenarioOf([bursts(0, 20)], settings))];
    expect(many.delayedWrites).to.equal(0);
    expect(many.maxDirtyBytes).to.be.closeTo(one.maxDirtyBytes, one.maxDirtyBytes * 0.05);
    expect(many.peakBytesPerSecond / MiB).to.be.closeTo(20, 0.1);
  });

  it('keeps an even rate and delays nobody through the loss of a host, the coordinator and Redis', async () => {
    const disks = [disk(0, [0, 600, 1]), disk(1, [0, 600, 1]), disk(2, [0, 600, 1]), disk(3, [0, 600, 17])];
    const outages = [outage('coordinator', 200, 40), outage('host', 300, Infinity, 1), outage('redis', 400, 100)];
    const outcome = await play(scenarioOf(disks, { outages, poolBytes: 3.5 * GiB }));
    expect(outcome.delayedWrites).to.equal(0);
    for (const rate of rates(outcome).slice(10, 60)) expect(rate).to.be.within(16, 24);
  });

  it('delays writes only once the pool has filled behind a datastore that is away', async () => {
    const outages = [outage('datastore', 200, 100)];
    const withPool = (poolBytes) => play(scenarioOf([disk(0, [0, 600, 10])], { outages, poolBytes }));
    const [large, small] = [await withPool(4 * GiB), await withPool(GiB)];
    expect(rates(large).slice(20, 30)).to.deep.equal(Array(10).fill(0));
    expect(large.delayedWrites).to.equal(0);
    // The outage brings 16,000 writes, of which the pool has room for about 6,000.
    expect(small.delayedWrites).to.be.within(8000, 12_000);
  });

  it('gives nearly the same answer when it merges disks and takes long ticks', async () => {
    const disks = Array.from({ length: 3000 }, (_, index) => disk(index % 100, [0, 600, 0.01], [index % 50, 100, 0.1]));
    const scenario = scenarioOf(disks, { windowMs: 300_000, poolBytes: 1024 * GiB });
    const inflow = cutIntoTicks(scenario);
    expect(inflow.streams).to.have.length(100);
    expect(inflow.tickSeconds).to.be.above(1);
    const expected = plainAveragePeak(scenario, inflow);
    expect((await play(scenario)).peakBytesPerSecond).to.be.closeTo(expected, expected * 0.03);
  });

  it('agrees with the real engine, on real bytes', async () => {
    const stretches = [
      [10, 30, 0.5],
      [50, 70, 0.5],
    ];
    for (const poolBytes of [16 * MiB, 64 * MiB]) {
      const scenario = scenarioOf([disk(0, ...stretches)], { poolBytes, windowMs: 600_000 });
      const machine = new Machine(1, Buffer.alloc(MiB), { ...scenario.destage, capacityBytes: poolBytes });
      const series = [];
      await machine.run(async () => {
        const staged = await machine.open();
        for (let seconds = 0; seconds < 120; seconds += 1 / 8) {
          if (stretches.some(([from, until]) => from <= seconds && seconds < until))
            await staged.write(0, Buffer.alloc(64 * KiB));
          await machine.sleep((seconds + 1 / 8) * 1000 - machine.clock.nowMs());
          series[Math.floor(seconds / 10)] = staged.status().destagedBytes;
        }
      });
      const peak = Math.max(...series.map((bytes, step) => bytes - (series[step - 1] ?? 0))) / 10;
      expect((await play(scenario)).peakBytesPerSecond).to.be.closeTo(peak, peak * 0.2);
    }
  });

  it('recommends the least pool from which on none delays more, or peaks much higher, than the best', () => {
    const of = (...points) =>
      recommend(
        points.map(([peakBytesPerSecond, delayedWrites = 0], poolBytes) => ({
          poolBytes,
          peakBytesPerSecond,
          delayedWrites,
        })),
      );
    expect(of([30], [13], [12], [10])).to.equal(2);
    expect(of([10], [30], [11], [10])).to.equal(2);
    expect(of([5, 9], [5, 1], [20], [18])).to.equal(2);
    expect(of([5, 9], [5, 4], [5, 4])).to.equal(1);
  });

  it('refuses a run that would take hours, or never drain', async () => {
    const year = scenarioOf([disk(99, [0, 600, 1])], { durationSeconds: 3e7, windowMs: 60_000 });
    expect((await failureOf(simulate(year))).message).to.match(/too much to simulate.*longer window/);
    const dead = scenarioOf([disk(0, [0, 600, 1])], { outages: [outage('coordinator', 10, Infinity)] });
    expect((await failureOf(simulate(dead))).message).to.match(/never drains/);
  });
});

describe('the sample scenarios', () => {
  const directory = join(ROOT, 'config/scenarios');
  for (const name of readdirSync(directory)) {
    it(`show in ${name} that the plan lowers the peak and delays nobody`, async () => {
      const scenario = await loadScenario({ file: join(directory, name), traces: [] });
      const direct = writeDirectly(scenario, cutIntoTicks(scenario)).outcome();
      const { peakBytesPerSecond, delayedWrites } = await play(scenario);
      expect(peakBytesPerSecond).to.be.below(direct.peakBytesPerSecond / 2);
      expect(delayedWrites).to.equal(0);
    });
  }
});
