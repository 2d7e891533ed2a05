import { expect } from 'chai';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { MiB } from '../../src/util/units.js';
import { Cluster } from '../support/cluster.js';
import { Load } from '../support/load.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';

const logged = (agent, message) =>
  agent.stderr
    .split('\n')
    .filter((line) => line.includes(message))
    .map((line) => JSON.parse(line));

/** Has an agent reload its configuration with these changes, and gives what it says of that. */
async function reload(cluster, id, changes, message = 'reloaded the configuration') {
  const agent = cluster.agents[id];
  const before = logged(agent, message).length;
  writeFileSync(cluster.file, JSON.stringify({ ...cluster.config, ...changes }));
  cluster.signal(id, 'SIGHUP');
  return agent.until('it reloaded', () => logged(agent, message)[before]);
}

describe('a running cluster', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it("keeps its cache warm through a drain, and never serves it after another host's writes", async () => {
    const cluster = await Cluster.of(box, ['a', 'b']);
    await cluster.create('a', 'vm');
    await waitFor('the cache to fill', async () => {
      await cluster.qemuIo('a', 'vm', 'write -P 1 0 1M');
      await cluster.must('a', 'drain');
      return (await cluster.disk('a', 'vm')).cachedBytes === MiB;
    });
    await cluster.qemuIo('a', 'vm', 'read -P 1 0 1M');
    expect(await cluster.disk('a', 'vm')).to.include({ dirtyBytes: 0, readHitBytes: MiB, readMissBytes: 0 });

    await cluster.must('a', 'disk', 'move', 'vm', '--host', 'b');
    await cluster.qemuIo('b', 'vm', 'write -P 2 0 1M');
    await cluster.must('b', 'drain');
    await cluster.must('a', 'disk', 'move', 'vm', '--host', 'a');
    expect(await (await cluster.connect('a', 'vm')).read(0, MiB)).to.deep.equal(Buffer.alloc(MiB, 2));
  });

  it('switches the mode and the priority of a disk under load, and its next owner keeps them', async () => {
    const cluster = await Cluster.of(box, ['a', 'b']);
    const load = await Load.create(cluster, 'a', 'vm');
    await load.startOn('a');
    for (const mode of ['write-through', 'write-back', 'write-through']) {
      await cluster.must('b', 'disk', 'set', 'vm', '--mode', mode, '--priority', 'high');
      await load.progress();
    }
    await cluster.must('a', 'disk', 'move', 'vm', '--host', 'b');
    await load.progress();
    await load.stop();
    expect(await cluster.disk('a', 'vm')).to.include({ owner: 'b', mode: 'write-through', priority: 'high' });
    expect(load.model.failures).to.deep.equal([]);
    load.model.checkComplete(readFileSync(load.image));
  });

  it('loses nothing with a host that has a disk in its local pool', async () => {
    const cluster = await Cluster.of(box, ['a', 'b'], {
      pools: { own: { path: 'own', capacity: '64M', local: true } },
    });
    const load = await Load.create(cluster, 'a', 'vm');
    await load.startOn('a');
    const refusal = await cluster.run('b', 'disk', 'set', 'vm', '--mode', 'write-back');
    expect(refusal.status).to.equal(2);
    expect(refusal.stderr).to.match(/pool own is local/);
    await cluster.agents.a.kill();
    await load.stop();
    rmSync(box.path('own/local/test/a'), { recursive: true });
    await load.startOn('b');
    await cluster.start('a');
    await cluster.must('b', 'disk', 'move', 'vm', '--host', 'a');
    await load.progress();
    await load.stop();
    expect(await cluster.disk('b', 'vm')).to.include({ owner: 'a', mode: 'write-through' });
    load.model.checkComplete(readFileSync(load.image));
  });

  it('refuses a disk with staged writes in a pool that has become local, and its advice saves them', async () => {
    const cluster = await Cluster.of(box, ['a']);
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write -P 9 0 64k');
    await cluster.agents.a.stop();
    const setLocal = (local) =>
      writeFileSync(cluster.file, JSON.stringify({ ...cluster.config, pools: { ssd: { path: 'ssd', local } } }));
    setLocal(true);
    await cluster.start('a');
    expect((await cluster.run('a', 'drain', 'vm')).stderr).to.match(/Take "local" out of the configuration/);
    await cluster.agents.a.stop();
    setLocal(false);
    await box.must(FOREBAY, 'recover', '--config', cluster.file);
    expect(readFileSync(box.path('slow/vm.raw'))[0]).to.equal(9);
  });

  it('can salvage a disk of a local pool whose fence file is lost', async () => {
    const cluster = await Cluster.of(box, ['a'], { pools: { own: { path: 'own', capacity: '64M', local: true } } });
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write -P 9 0 64k');
    await cluster.agents.a.kill();
    rmSync(box.path('catalog/test/fences'), { recursive: true });
    await box.must(FOREBAY, 'recover', '--config', cluster.file, '--salvage', '--yes', 'vm');
    await cluster.start('a');
    expect(await (await cluster.connect('a', 'vm')).read(0, 4096)).to.deep.equal(Buffer.alloc(4096, 9));
  });

  it('runs a scheduled job once for each disk, with Redis down too', async () => {
    const cluster = await Cluster.of(box, ['a', 'b'], { destage: { window: '7d' } });
    for (const id of ['a', 'b']) {
      await cluster.create(id, `vm-${id}`);
      await cluster.qemuIo(id, `vm-${id}`, 'write -P 9 0 64k');
    }
    await cluster.redis.kill();
    const inSeconds = (seconds) => {
      const time = new Date(Date.now() + seconds * 1000 + 5.5 * 3_600_000);
      return `${time.getUTCSeconds()} ${time.getUTCMinutes()} ${time.getUTCHours()} * * *`;
    };
    const schedules = [
      { at: inSeconds(5), scrub: ['vm-a', 'vm-b', 'typo'] },
      { at: inSeconds(7), drain: 'all' },
    ];
    await Promise.all(['a', 'b'].map((id) => reload(cluster, id, { timeZone: 'Asia/Kolkata', schedules })));
    for (const [id, agent] of Object.entries(cluster.agents)) {
      await agent.until('it drained', () => agent.stderr.includes('drained on schedule'));
      const jobs = logged(agent, ' on schedule').map((it) => [it.disk, it.checkedBytes, it.drainedBytes]);
      expect(jobs).to.deep.equal([
        [`vm-${id}`, 65_536, undefined],
        [`vm-${id}`, undefined, 65_536],
      ]);
      expect(readFileSync(box.path(`slow/vm-${id}.raw`))[0]).to.equal(9);
      expect(logged(agent, 'a disk that does not exist').map((it) => it.disk)).to.deep.equal(['typo']);
    }
  });

  it('keeps to the ceiling that holds now, and says what a reload did and could not do', async () => {
    const hoursFromNow = (...hours) => `* ${hours.map((it) => (new Date().getUTCHours() + it) % 24)} * * *`;
    const cluster = await Cluster.of(box, ['a'], {
      datastores: { slow: { path: 'slow', maxRate: '9M/s' } },
      schedules: [
        { during: hoursFromNow(0, 1), datastore: 'slow', maxRate: '20M/s' },
        { during: hoursFromNow(5), datastore: 'slow', maxRate: '1M/s' },
      ],
    });
    const untilCeiling = (bytes) =>
      cluster.until('a', 'the ceiling', ({ datastores }) => datastores[0].maxBytesPerSecond === bytes);
    await untilCeiling(20 * MiB);

    const { changed } = await reload(cluster, 'a', {
      schedules: [],
      ioTimeout: '5s',
      redis: 'redis://:secret@127.0.0.1:1',
    });
    expect(changed).to.deep.equal(['schedules']);
    await untilCeiling(9 * MiB);
    expect(logged(cluster.agents.a, 'only after a restart')[0].keys).to.have.members(['ioTimeout', 'redis']);
    expect(cluster.agents.a.stderr).not.to.include('secret');

    const { cause } = await reload(cluster, 'a', { shedules: [] }, 'the old one stays');
    expect(cause).to.include('Did you mean "schedules"?');
    await untilCeiling(9 * MiB);
  });
});
