import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { expect } from 'chai';
import { MiB } from '../../src/util/units.js';
import { Cluster } from '../support/cluster.js';
import { filesIn } from '../support/files.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';

const pools = (...names) => Object.fromEntries(names.map((name) => [name, { path: name, capacity: '128M' }]));

describe('a disk with two replicas of its log', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  // The agents may be adding files meanwhile.
  const wipe = (pool) => box.asRoot('find', box.path(pool), '-mindepth', '1', '-delete').catch(() => wipe(pool));
  const log = (cluster, ...words) => box.forebay('log', ...words, '--config', cluster.file, 'vm');
  const segmentIn = (pool) => filesIn(box.path(pool)).find((path) => path.endsWith('00000001.seg'));

  it('serves fio without an error while one pool is frozen and then wiped, and the next is wiped', async () => {
    const mount = await box.mountSmall('one', '256M');
    const cluster = await Cluster.of(box, ['a', 'b'], { pools: pools('one', 'two', 'three', 'four') });
    await cluster.must('a', 'disk', 'create', 'vm', '--size', '32M', '--pool', 'one', '--pool', 'two');
    const job = { rw: 'randwrite', bs: '4k', iodepth: 8, size: '32M', verify: 'crc32c', verify_state_save: 0 };
    const running = box.fio(cluster.uri('a', 'vm'), { ...job, rate_iops: ',1000', verify_backlog: 512 });
    const untilWhole = (lost) =>
      waitFor(`a replica in place of that in ${lost}`, async () => {
        const disk = await cluster.disk('b', 'vm');
        return !disk.pools.includes(lost) && disk.degraded === null && disk;
      });
    await waitFor('writes', async () => (await cluster.disk('a', 'vm')).dirtyBytes > 2 * MiB);
    await mount.freeze();
    await untilWhole('one');
    await mount.thaw();
    // In this order, or the pool that is about to be wiped could take the place of the other.
    for (const pool of ['one', 'two']) await wipe(pool);
    const disk = await untilWhole('two');
    expect(disk.pools).to.have.members(['three', 'four']);
    expect(await running).to.nested.include({ error: 0, 'write.io_bytes': 32 * MiB });

    await cluster.agents.a.kill();
    // Host b still writes to the pool, so a removal file by file could fail.
    renameSync(box.path('three'), box.path('lost'));
    expect(await box.fio(cluster.uri('b', 'vm'), { ...job, verify_only: 1 })).to.include({ error: 0 });
    const status = await cluster.must('b', 'status');
    expect(status)
      .to.include('degraded')
      .and.match(/vm: The replica in pool three was given up after record \d+/);
  });

  it('is dumped as of a time, verified replica by replica, and recovered from one replica with no agent', async () => {
    const cluster = new Cluster(box, { pools: pools('one', 'two'), copies: 2 });
    await cluster.launch('a');
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 8k');
    const time = new Date().toISOString();
    await cluster.qemuIo('a', 'vm', 'write -P 2 4k 4k');
    const dump = async (...words) => {
      const { records } = JSON.parse((await log(cluster, 'dump', '--json', '--until', ...words)).stdout);
      return records.map(({ time, entries }) => ({ time, entries }));
    };
    const [before, all] = [await dump(time), await dump('now')];
    expect(before.map(({ entries }) => entries)).to.deep.equal([[{ kind: 'write', offset: 0, length: 8192 }]]);
    expect(all).to.have.length(2);
    for (const pool of ['one', 'two']) expect(await dump(time, '--pool', pool)).to.deep.equal(before);
    expect((await log(cluster, 'dump', '--until', '2999-01-01T00:00Z')).stderr).to.include('is in the future');
    expect((await log(cluster, 'dump', '--pool', 'six')).stderr).to.include('It is in: ');

    await cluster.agents.a.kill();
    expect(await log(cluster, 'verify')).to.include({ status: 0 });
    const bytes = readFileSync(segmentIn('two'));
    writeFileSync(segmentIn('two'), bytes.fill(9, 4096, 4097));
    const verified = await log(cluster, 'verify');
    expect(verified.stdout).to.include('pool one is whole').and.include('pool two is not whole');
    expect(verified.stderr).to.include('nothing is lost');

    rmSync(box.path('two'), { recursive: true });
    await box.must(FOREBAY, 'recover', '--config', cluster.file);
    await box.qemuIo('slow/vm.raw', 'read -P 1 0 4k', 'read -P 2 4k 4k');
  });

  it('is refused with both replicas gone, until its staged writes are given up', async () => {
    const cluster = new Cluster(box, { pools: pools('one', 'two', 'three') });
    await cluster.launch('a');
    await cluster.create('a', 'vm', MiB, { pools: ['one', 'two'] });
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 8k');
    await cluster.agents.a.kill();
    for (const pool of ['one', 'two']) rmSync(box.path(pool), { recursive: true });
    const { stderr } = await box.forebay('recover', '--config', cluster.file);
    expect(stderr).to.include('no whole replica').and.include('holds no pool').and.include('--discard-staged');
    await box.must(FOREBAY, 'recover', '--config', cluster.file, 'vm', '--discard-staged', '--yes');
    await cluster.launch('a');
    await cluster.qemuIo('a', 'vm', 'read -P 0 0 8k', 'write 0 4k');
    expect(await cluster.disk('a', 'vm')).to.deep.include({ pools: ['three'], mode: 'write-through' });
  });
});
