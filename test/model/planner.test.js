import { expect } from 'chai';
import { Election } from '../../src/cluster/election.js';
import { Messages } from '../../src/cluster/bus.js';
import { Planner } from '../../src/cluster/planner.js';
import { Roster } from '../../src/cluster/roster.js';
import { sleep } from '../../src/util/clock.js';
import { repeat } from '../../src/util/task.js';
import { SimulatedProcess } from '../fakes/process.js';
import { SeededRandom } from '../fakes/random.js';
import { SimulatedRedis } from '../../src/sim/simulated-redis.js';
import { VirtualClock } from '../fakes/virtual-clock.js';
import { forEachSeed } from '../support/seeds.js';

const SETTINGS = { maxRates: { slow: Infinity }, capacities: { ssd: 100e9 }, windowMs: 900_000, planMs: 1000 };

/** Three hosts that start at seeded times, so the first coordinates. It uses 40 GB of the pool, and the others 1. */
async function startHosts(clock, seed, settingsOf = () => SETTINGS) {
  const random = new SeededRandom(seed);
  const redis = new SimulatedRedis(clock);
  const hosts = [];
  for (const id of ['a', 'b', 'c']) {
    const process = new SimulatedProcess(clock, random, () => undefined);
    const env = { clock: process, logger: { info() {} }, randomId: () => String(random.fraction()) };
    const bus = redis.connect(id);
    const [election, roster, settings] = [new Election(env, bus, id), new Roster(process), settingsOf(id)];
    const members = { countUp: () => hosts.filter((host) => host.process.isAlive).length };
    const planner = new Planner(
      env,
      { info: { id }, roster, members, messages: new Messages(bus) },
      election,
      settings,
    );
    const usedBytes = id === 'a' ? 40e9 : 1e9;
    const demand = {
      averageBytesPerSecond: 1e6,
      neededBytesPerSecond: 0,
      dirtyBytes: usedBytes,
      dry: false,
      urgent: false,
    };
    const datastores = Object.fromEntries(Object.keys(settings.maxRates).map((name) => [name, demand]));
    const report = { datastores, pools: { ssd: { usedBytes, recentBytes: [], dirtyBytes: { slow: usedBytes } } } };
    hosts.push({ process, election, roster, planner, bus });
    repeat(env, 'report', 200, () => planner.report(report));
    await sleep(clock, random.between(10, 1000));
  }
  await sleep(clock, random.between(4000, 5000));
  return { redis, hosts };
}

function forEachTiming(play) {
  return forEachSeed(20, (seed) => {
    const clock = new VirtualClock();
    const throughout = async (spanMs, check) => {
      for (let left = spanMs; left > 0; left -= 50, await sleep(clock, 50)) check();
    };
    return clock.run(play((settingsOf) => startHosts(clock, seed, settingsOf), throughout));
  });
}

describe('planners', () => {
  for (const ending of ['dies', 'steps down']) {
    it(`never miss a host that reports while the coordinator ${ending}`, () =>
      forEachTiming(async (start, throughout) => {
        const [a, b, c] = (await start()).hosts;
        if (ending === 'dies') [a.process.isAlive] = [false, a.bus.close()];
        else await a.election.stepDown();
        await throughout(3100, () => expect(b.roster.isPresent('c') && c.roster.isPresent('b')).to.equal(true));
        expect(b.roster.isPresent('a')).to.equal(ending !== 'dies');
        await throughout(6000, () => expect(b.roster.isPresent('c') && c.roster.isPresent('b')).to.equal(true));
        expect(b.election.coordinator).to.be.oneOf(['b', 'c']);
      }));
  }

  it('miss a host that died together with the coordinator', () =>
    forEachTiming(async (start, throughout) => {
      const [a, b, c] = (await start()).hosts;
      a.process.isAlive = c.process.isAlive = false;
      await throughout(5600, () => {});
      expect(b.roster.isPresent('c')).to.equal(false);
    }));

  it('leave a busy host its space when Redis is lost, even if it coordinated', () =>
    forEachTiming(async (start, throughout) => {
      const { redis, hosts } = await start();
      redis.isUp = false;
      await throughout(10_000, () => expect(hosts[0].planner.current.grants.ssd.mostBytes).to.be.above(75e9));
    }));

  it('plan for themselves while the coordinator does not know all their datastores', () =>
    forEachTiming(async (start) => {
      const { hosts } = await start((id) =>
        id === 'b' ? { ...SETTINGS, maxRates: { slow: Infinity, added: Infinity } } : SETTINGS,
      );
      expect(hosts[1].planner.current.datastores.added.targetBytesPerSecond).to.equal(1e6);
    }));
});
