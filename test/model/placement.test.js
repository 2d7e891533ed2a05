import { expect } from 'chai';
import { ClusterAgent } from '../../src/agent/agent.js';
import { inDatastore } from '../../src/scheduler/choose.js';
import { listStorage } from '../../src/agent/commands/list-storage.js';
import { Streams } from '../../src/scheduler/streams.js';
import { sleep } from '../../src/util/clock.js';
import { GiB, MiB } from '../../src/util/units.js';
import { DEFAULT_RANK_SETTINGS } from '../../src/placement/rank.js';
import { SimulatedProcess } from '../fakes/process.js';
import { SeededRandom } from '../fakes/random.js';
import { SimulatedFiles } from '../fakes/simulated-files.js';
import { SimulatedRedis } from '../../src/sim/simulated-redis.js';
import { VirtualClock } from '../fakes/virtual-clock.js';
import { Volume } from '../fakes/volume.js';
import { partsOf } from '../support/insides.js';
import { failureOf } from '../support/seeds.js';

const HOUR_MS = 3_600_000;
const pool = (name, more) => ({ [name]: { path: `/${name}`, capacity: MiB, isLocal: false, ...more } });

/** Real agents with no disks, on simulated storage. */
class Site {
  clock = new VirtualClock();
  random = new SeededRandom(1);
  volume = new Volume();
  redis = new SimulatedRedis(this.clock);
  /** Like `a /ssd`, for each probe that was begun. */
  probes = [];
  fateOf = () => undefined;

  constructor(pools, datastores = { slow: { maxRate: Infinity } }) {
    this.config = {
      cluster: 'test',
      catalog: '/catalog',
      pools,
      datastores,
      placement: DEFAULT_RANK_SETTINGS,
      destage: { windowMs: 900_000, maxAgeMs: HOUR_MS, order: 'fifo', rejoinBytes: MiB },
      cache: { policy: 'none', sizeBytes: 0 },
      schedules: [],
    };
    for (const { path } of Object.values(datastores)) if (path) this.volume.names.set(path, 'directory');
  }

  start(hostId) {
    const process = new SimulatedProcess(this.clock, this.random, (operation, path) => {
      if (operation === 'open' && path.includes('probe')) this.probes.push(`${hostId} /${path.split('/')[1]}`);
      return this.fateOf(operation, path);
    });
    const env = {
      files: new SimulatedFiles(process, this.volume),
      clock: process,
      logger: { debug() {}, info() {}, warn() {}, error() {} },
      randomId: () => this.random.bytes(16).toString('hex'),
    };
    const listeners = { addresses: [{ host: hostId, port: 1 }], open: async () => {}, close: async () => {} };
    const platform = { openBus: async () => this.redis.connect(hostId), prepareListeners: async () => listeners };
    return ClusterAgent.start(env, { ...this.config, hostId }, platform);
  }

  pass(spanMs) {
    return sleep(this.clock, spanMs);
  }
}

function onSite(pools, datastores, play) {
  const site = new Site(pools, datastores);
  return site.clock.run(play(site));
}

function shown(agent, field, kind = 'pools') {
  return Object.fromEntries(listStorage(partsOf(agent))[kind].map((it) => [it.name, it[field]]));
}

describe("an agent's placement", () => {
  const TWO = { ...pool('fast'), ...pool('tardy') };

  it('ranks from the first moment, outside the given zones, without local pools and without side effects', () => {
    const pools = { ...pool('x1', { zone: 'x' }), ...pool('x2', { zone: 'x' }), ...pool('y'), ...pool('z') };
    return onSite({ ...pools, ...pool('own', { isLocal: true }) }, undefined, async (site) => {
      site.fateOf = (_, path) => (/^\/[xyz]/.test(path) ? { delayMs: 100 } : undefined);
      const host = partsOf(await site.start('a'));
      expect(host.membership.silentPools()).to.include.members(Object.keys(pools));
      const order = host.placement.rankPools([]);
      expect(order).to.have.members(Object.keys(pools));
      expect(host.placement.rankPools(['x2'])).to.deep.equal(order.filter((name) => !name.startsWith('x')));
      expect(host.placement.rankPools(['x1', 'y', 'forgotten'])).to.deep.equal(['z']);
      for (let again = 0; again < 10; again++) expect(host.placement.rankPools([])).to.deep.equal(order);
    });
  });

  it('spreads a batch by speed, across hosts, and goes by its own streams once Redis is gone', () => {
    const pools = { ...pool('fast', { speed: 300 * MiB }), ...pool('tardy', { speed: 100 * MiB }) };
    return onSite(pools, undefined, async (site) => {
      const agents = [await site.start('a'), await site.start('b'), await site.start('c')];
      const place = (agent) => partsOf(agent).placement.placed(partsOf(agent).placement.rankPools([])[0]);
      await site.pass(3000);
      for (let count = 0; count < 20; count++) place(agents[1]);
      expect(shown(agents[1], 'streams')).to.deep.equal({ fast: 15, tardy: 5 });
      for (let count = 0; count < 12; count++) await site.pass(500).then(() => place(agents[count % 3]));
      await site.pass(500);
      for (const agent of agents) expect(shown(agent, 'streams')).to.deep.equal({ fast: 24, tardy: 8 });
      expect(site.probes).to.deep.equal([]);

      site.redis.isUp = false;
      await site.pass(16_000);
      for (let count = 0; count < 20; count++) place(agents[2]);
      expect(shown(agents[2], 'streams')).to.deep.equal({ fast: 15, tardy: 5 });
    });
  });

  it('has the coordinator alone probe, once an hour, and lets a speed expire that nobody renews', () =>
    onSite(TWO, undefined, async (site) => {
      site.fateOf = (operation, path) =>
        (operation === 'write' && { delayMs: path.startsWith('/fast') ? 10 : 40 }) || undefined;
      const [a, b] = [await site.start('a'), await site.start('b')];
      await site.pass(8000);
      expect(shown(b, 'speedBytesPerSecond')).to.deep.equal(shown(a, 'speedBytesPerSecond'));
      expect(shown(b, 'desiredPercent').fast).to.be.closeTo(80, 1);
      expect([...site.volume.names.keys()].filter((path) => path.includes('probe'))).to.deep.equal([]);

      await partsOf(a).election.stepDown();
      await site.pass(8000);
      expect(site.probes).to.deep.equal(['a /fast', 'a /tardy']);
      await site.clock.skip(HOUR_MS);
      await site.pass(8000);
      const { coordinator } = partsOf(b).election;
      expect(site.probes.slice(2)).to.deep.equal([`${coordinator} /fast`, `${coordinator} /tardy`]);

      site.redis.isUp = false;
      await site.clock.skip(2 * HOUR_MS);
      await site.pass(2000);
      expect(shown(b, 'desiredPercent').fast).to.be.closeTo(80, 1);
      await site.clock.skip(HOUR_MS);
      await site.pass(2000);
      expect(shown(b, 'desiredPercent')).to.deep.equal({ fast: 50, tardy: 50 });
    }));

  it('probes neither an only pool nor a datastore with a ceiling, whose speed is that ceiling', () => {
    const datastores = {
      capped: { path: '/capped', maxRate: 10 * MiB },
      known: { path: '/known', maxRate: 100 * MiB, speed: 30 * MiB },
      remote: { maxRate: Infinity },
    };
    return onSite(pool('only'), datastores, async (site) => {
      const agent = await site.start('a');
      await site.pass(5000);
      expect(site.probes).to.deep.equal([]);
      expect(shown(agent, 'desiredPercent', 'datastores')).to.deep.equal({ capped: 25, known: 75, remote: null });
      partsOf(agent).planner.setRate('known', 10 * MiB);
      expect(shown(agent, 'desiredPercent', 'datastores')).to.include({ known: 50 });
    });
  });

  it('leaves out a pool that is not mounted, and writes nothing to its mount point', () =>
    onSite({ ...TWO, ...pool('gone') }, undefined, async (site) => {
      const first = await site.start('a');
      await site.pass(3000);
      await first.stop();
      const isInside = (path) => path.startsWith('/gone/');
      for (const path of [...site.volume.names.keys()].filter(isInside)) site.volume.names.delete(path);
      site.probes = [];
      const agent = await site.start('b');
      await site.pass(5000);
      expect(partsOf(agent).placement.rankPools([])).to.have.members(['fast', 'tardy']);
      expect(shown(agent, 'problem').gone).to.match(/holds no pool/);
      expect(site.probes).to.deep.equal(['b /fast', 'b /tardy']);
      expect([...site.volume.names.keys()].filter(isInside)).to.deep.equal([]);
    }));

  it('goes on past storage that hangs, with one probe stuck in each, and takes it back when it answers', () => {
    const datastores = { hung: { path: '/hung', maxRate: Infinity }, set: { path: '/set', maxRate: GiB } };
    return onSite({ ...pool('hung-ssd'), ...TWO }, datastores, async (site) => {
      site.fateOf = (operation, path) =>
        path.startsWith('/hung') && !['statfs', 'remove'].includes(operation)
          ? { delayMs: 60_000 - site.clock.nowMs() }
          : undefined;
      const agent = await site.start('a');
      await site.pass(50_000);
      expect(site.probes).to.deep.equal(['a /fast', 'a /tardy', 'a /hung']);
      expect(partsOf(agent).placement.rankPools([])).to.have.members(['fast', 'tardy']);
      expect(shown(agent, 'reachable', 'datastores')).to.deep.equal({ hung: false, set: true });
      site.fateOf = (operation, path) => (path.startsWith('/hung/.forebay-probe') ? { error: 'EIO' } : undefined);
      await site.pass(12_000);
      expect(partsOf(agent).placement.rankPools([])).to.have.length(3);
      expect(shown(agent, 'reachable', 'datastores')).to.deep.equal({ hung: true, set: true });
    });
  });

  it('passes over a datastore that is read-only or frozen, and names each cause once when none is left', () => {
    const datastore = (name, maxRate) => ({ [name]: { path: `/${name}`, maxRate } });
    const datastores = { ...datastore('sealed', GiB), ...datastore('frozen', GiB), ...datastore('good', 1024) };
    return onSite(pool('only'), datastores, async (site) => {
      const fates = { sealed: { error: 'EROFS' }, frozen: { delayMs: HOUR_MS } };
      site.fateOf = (operation, path) => (operation === 'open' ? fates[path.split('/')[1]] : undefined);
      const agent = await site.start('a');
      const choose = () => inDatastore(partsOf(agent), undefined, async (name) => name);
      expect(await choose()).to.equal('good');
      await site.pass(1000);
      expect(shown(agent, 'streams', 'datastores')).to.deep.equal({ sealed: 0, frozen: 0, good: 1 });
      expect([...site.volume.names.keys()].filter((path) => path.includes('probe'))).to.deep.equal([]);

      fates.good = { error: 'EACCES' };
      const { message } = await failureOf(choose());
      expect(message).to.match(/\ndatastore sealed: .*EROFS.*\ndatastore frozen: .*not answer.\ndatastore good: .*$/);
      expect(site.probes.filter((it) => it === 'a /frozen')).to.have.length(1);
    });
  });

  it('neither starts nor stops later for datastores that hang', () => {
    const datastores = { x: { path: '/x', maxRate: Infinity }, y: { path: '/y', maxRate: Infinity } };
    return onSite(TWO, datastores, async (site) => {
      site.fateOf = (operation, path) =>
        path === '/x' || (path.startsWith('/y') && operation === 'write') ? { delayMs: HOUR_MS } : undefined;
      const agent = await site.start('a');
      expect(site.clock.nowMs()).to.be.below(1000);
      await site.pass(20_000);
      expect(site.probes).to.include('a /y');
      const beforeMs = site.clock.nowMs();
      await agent.stop();
      expect(site.clock.nowMs() - beforeMs).to.be.below(1000);
    });
  });

  it('counts a pool as full when its file system is, and does not probe it', () =>
    onSite(TWO, undefined, async (site) => {
      site.volume.capacityBytes = MiB / 16;
      const agent = await site.start('a');
      await site.pass(5000);
      expect(shown(agent, 'full')).to.deep.equal({ fast: true, tardy: true });
      expect(partsOf(agent).placement.rankPools([])).to.have.length(2);
      expect(site.probes).to.deep.equal([]);
    }));
});

describe("a host's streams", () => {
  it('count a placement once, until its disk has been idle and clean for a window', async () => {
    const clock = new VirtualClock();
    const streams = new Streams(clock, 60_000);
    const load = { averageBytesPerSecond: 0, dirtyBytes: 0, usedBytes: 7 };
    const disk = { datastores: ['slow'], pools: ['x', 'y'], load: () => load };
    const countOf = (disks) => (streams.count(disks, new Map()), streams.usage['pool/x']?.streams ?? 0);
    for (const key of ['pool/x', 'pool/x']) streams.expect(key);
    expect([countOf([]), countOf([disk]), countOf([disk])]).to.deep.equal([2, 2, 2]);
    expect(streams.usage['pool/y']).to.include({ streams: 1, logBytes: 7 });
    await clock.skip(15_000);
    expect(countOf([disk]), 'the other disk never came').to.equal(1);
    await clock.skip(45_000);
    expect(countOf([disk])).to.equal(0);
    load.averageBytesPerSecond = 1;
    expect(countOf([disk])).to.equal(1);
  });
});
