import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { GiB } from '../../src/util/units.js';
import { comparePlacements } from '../../src/sim/sizing/placements.js';
import { loadScenario } from '../../src/sim/sizing/load.js';
import { simulateBalancer } from '../../src/sim/sizing/balancing.js';
import { eachInSandbox, ROOT } from '../support/processes.js';
import { failureOf, forEachSeed } from '../support/seeds.js';

const SHIPPED = join(ROOT, 'config/scenarios/unequal-pools.yaml');

describe('simulated placement', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const load = (contents, seed) => {
    writeFileSync(box.path('s.yaml'), `disks: [{ count: 40, rate: 64K/s }]\n${contents}`);
    return loadScenario({ file: box.path('s.yaml'), traces: [], seed });
  };
  const compare = (scenario) => comparePlacements(scenario, scenario.placement);

  it('leaves pools of unequal speed and fullness nearer balance than round-robin does, by both measures', async () => {
    const loadGaps = [];
    await forEachSeed(50, async (seed) => {
      const { ranking, roundRobin } = compare(await loadScenario({ file: SHIPPED, traces: [], seed }));
      expect(ranking.fullnessGapPercent).to.be.below(roundRobin.fullnessGapPercent);
      loadGaps.push([ranking.loadGapPercent, roundRobin.loadGapPercent]);
    });
    // The order is drawn while a pool has no disk, so about one seed in 200 is unlucky.
    expect(loadGaps.filter(([ranked, inTurn]) => ranked >= inTurn).length).to.be.at.most(
      Math.ceil(loadGaps.length / 25),
    );
    const total = (index) => loadGaps.reduce((all, gaps) => all + gaps[index], 0);
    if (loadGaps.length > 1) expect(total(0)).to.be.below(total(1) / 2);
  });

  it('follows speed alone where the pools are roomy, and fullness alone where they are equally fast', () =>
    forEachSeed(10, async (seed) => {
      const bySpeed = compare(
        await load('pools: { a: { speed: 3G/s, capacity: 1T }, b: { speed: 1G/s, capacity: 1T } }', seed),
      );
      expect(bySpeed.ranking.pools.map(({ disks }) => disks)).to.deep.equal([30, 10]);
      expect(bySpeed.roundRobin.pools.map(({ disks }) => disks)).to.deep.equal([20, 20]);
      expect(bySpeed.roundRobin.loadGapPercent).to.be.closeTo(25, 8);
      const byUse = compare(await load('pools: { a: { speed: 1G/s }, b: { speed: 1G/s, used: 50% } }', seed));
      expect(byUse.ranking.fullnessGapPercent).to.be.below(byUse.roundRobin.fullnessGapPercent - 5);
    }));

  it('puts two copies in different zones, and plans the rate for the room of one', async () => {
    const pools = 'pools: { a: { speed: 1G/s, zone: x }, b: { speed: 1G/s, zone: x }, c: { speed: 1M/s, used: 50 } }';
    const scenario = await load(`${pools}\ncopies: 2`);
    expect(scenario.poolBytes).to.equal(5 * GiB);
    for (const { pools } of Object.values(compare(scenario)))
      expect([pools[0].disks + pools[1].disks, pools[2].disks]).to.deep.equal([40, 40]);
  });

  it('refuses pools that cannot be compared, by line', async () => {
    for (const [contents, expected] of [
      ['pools: { a: { speed: 1G/s } }', /line 2: pools: .*give stagingSize/],
      ['pools: { a: { speed: 1G/s }, b: {} }', /line 2: pools.b.speed: this key is needed/],
      ['pools: { a: { speed: 1G/s, used: 101% }, b: { speed: 1G/s } }', /line 2: pools.a.used: .*from 0 to 100/],
      ['pools: { a: { speed: 1G/s, used: 0.6 }, b: { speed: 1G/s } }', /line 2: pools.a.used: .*0.6% or 60%/],
      ['copies: 2', /line 2: copies: two copies need shared pools in two zones/],
    ])
      expect((await failureOf(load(contents))).message).to.match(expected);
  });
});

describe('the simulated balancer', () => {
  it('brings a skewed cluster within 20% of even load, and then stops moving disks', () =>
    forEachSeed(20, async (seed) => {
      const scenario = await loadScenario({ file: join(ROOT, 'config/scenarios/skewed-hosts.yaml'), traces: [], seed });
      const { unevennessBeforePercent, unevennessAfterPercent, moves } = simulateBalancer(scenario, scenario.balance);
      expect(unevennessBeforePercent).to.be.above(50);
      expect(unevennessAfterPercent).to.be.below(20);
      expect(moves.at(-1).atSeconds).to.be.below(scenario.durationSeconds / 2);
    }));
});
