import { mkdirSync, readdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { expect } from 'chai';
import { SpaceMonitor } from '../../src/storage/space-monitor.js';
import { UsageError } from '../../src/util/errors.js';
import { MiB } from '../../src/util/units.js';
import { Cluster } from '../support/cluster.js';
import { quietEnvironment } from '../support/nbd.js';
import { eachInSandbox, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

describe('placement in a cluster', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const pool = (path, more) => ({ [path]: { path, capacity: '64M', ...more } });
  const placeOf = async (cluster, name) => (await cluster.record(name)).shared;

  it('shares what the agents measure, chooses by it, refuses what is unsafe, and goes on without Redis', async () => {
    const cluster = await Cluster.of(box, ['a', 'b'], {
      pools: {
        ...pool('own', { local: true }),
        ...pool('x1', { zone: 'x' }),
        ...pool('x2', { zone: 'x' }),
        ...pool('y'),
      },
      datastores: { remote: {}, one: { path: 'one' }, two: { path: 'two', maxRate: '50M/s' } },
    });
    const list = (id) => cluster.ask(id, { command: 'listStorage' });
    for (const id of ['a', 'b']) {
      await waitFor(`${id} to know the speeds`, async () => {
        const { pools, datastores } = await list(id);
        return [...pools, ...datastores].filter(({ speedFrom }) => speedFrom === 'probe').length === 4;
      });
    }

    for (const [request, complaint] of [
      [{ pools: ['y', 'y'] }, /pool y is named twice/],
      [{ pools: ['x1', 'x2'] }, /both in zone x/],
      [{ pools: ['own', 'y'] }, /pool own is local/],
      [{ pools: ['x1', 'y'], copies: 1 }, /two pools are named for one replica/],
      [{ pools: ['x1', 'x2', 'y'] }, /at most 2 replicas/],
      [{ pools: ['y', 'z'] }, /no pool named z/],
      [{ datastore: 'remote' }, /has no path/],
    ]) {
      const error = await failureOf(cluster.create('a', 'refused', MiB, request));
      expect(error).to.be.instanceOf(UsageError).with.property('message').that.matches(complaint);
    }
    expect([...readdirSync(box.path('one')), ...readdirSync(box.path('two'))]).to.deep.equal([]);

    const before = await list('a');
    expect([...before.pools, ...before.datastores].map(({ streams }) => streams)).to.deep.equal(Array(7).fill(0));
    await cluster.create('a', 'best', MiB);
    expect(await placeOf(cluster, 'best')).to.deep.include({
      pools: [before.pools[0].name],
      copies: 1,
      datastore: before.datastores[0].name,
    });
    await cluster.must(
      'b',
      'disk',
      'create',
      'named',
      '--size',
      '1M',
      '--pool',
      'y',
      '--pool',
      'x2',
      '--datastore',
      'one',
    );
    expect(await placeOf(cluster, 'named')).to.deep.include({ pools: ['y', 'x2'], copies: 2 });
    await cluster.create('b', 'half', MiB, { pools: ['x1'], copies: 2, datastore: 'two' });
    expect(await placeOf(cluster, 'half')).to.deep.include({ pools: ['x1', 'y'], copies: 2 });
    await waitFor(
      "a to count b's streams",
      async () => (await list('a')).pools.reduce((sum, it) => sum + it.streams, 0) === 5,
    );
    expect(await cluster.must('a', 'pool', 'list'))
      .to.match(/^x2 +x +[\d.]+ \wiB\/s \(measured\) +[\d.]+% +[12] +[\d.]+% +[24]0.0% +[123] +reachable$/m)
      .and.match(/^two +50 MiB\/s \(limit\)/m);

    writeFileSync(box.path('elsewhere.raw'), Buffer.alloc(MiB));
    const image = box.path('elsewhere.raw');
    await cluster.ask('a', { command: 'add', disk: 'added', datastore: 'one', image, knownRaw: true });

    // A bare mount point looks emptier than any datastore.
    renameSync(box.path('one'), box.path('unmounted'));
    mkdirSync(box.path('one'));
    await cluster.redis.kill();
    writeFileSync(cluster.file, JSON.stringify({ ...cluster.config, copies: 2 }));
    cluster.signal('a', 'SIGHUP');
    await cluster.agents.a.until('it reloaded', () => cluster.agents.a.stderr.includes('"copies"'));
    await cluster.create('a', 'late', MiB);
    const late = await placeOf(cluster, 'late');
    expect(late).to.include({ copies: 2, datastore: 'two' });
    expect(late.pools).to.have.length(2).and.include('y');
    await cluster.qemuIo('a', 'late', 'write -P 1 0 4k', 'read -P 1 0 4k');
  });

  it("clears away what has the probe's name, and never writes through it", async () => {
    mkdirSync(box.path('one'));
    writeFileSync(box.path('one/vm.raw'), 'precious');
    symlinkSync('vm.raw', box.path('one/probe.tmp'));
    expect(await new SpaceMonitor(quietEnvironment, box.path('one'), 'probe.tmp').probe(MiB)).to.be.above(0);
    expect(readdirSync(box.path('one'))).to.deep.equal(['vm.raw']);
    expect(readFileSync(box.path('one/vm.raw'), 'utf8')).to.equal('precious');
  });

  it('uses local pools where there are no others, and refuses two copies without a second host', async () => {
    const cluster = await Cluster.of(box, ['a'], {
      pools: { ...pool('l1', { local: true }), ...pool('l2', { local: true }) },
    });
    await cluster.create('a', 'vm', MiB);
    expect((await placeOf(cluster, 'vm')).pools[0]).to.be.oneOf(['l1', 'l2']);
    expect(await cluster.must('a', 'pool', 'list')).to.include('While a pool has no speed, all count as equally fast.');
    const { message } = await failureOf(cluster.create('a', 'twice', MiB, { copies: 2 }));
    expect(message).to.match(/outside zone a, and the cluster has none. Nothing was changed. Start an agent/);
  });
});
