import { existsSync, readdirSync, statSync } from 'node:fs';
import { expect } from 'chai';
import { MiB } from '../../src/util/units.js';
import { Cluster, places } from '../support/cluster.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';

const STORAGE = { pools: places({ capacity: '128M' }, 'one', 'two'), datastores: places({}, 'x', 'y', 'z') };

describe('moving a disk', () => {
  let box;
  let cluster;
  eachInSandbox((sandbox) => (box = sandbox));

  const move = (...words) => cluster.must('a', 'disk', 'move', 'vm', ...words);
  const filesIn = (...names) => names.flatMap((name) => readdirSync(box.path(name)).map((it) => `${name}/${it}`));
  const expectOn = (target, ...reads) =>
    box.must('qemu-io', '-r', '-U', '-f', 'raw', ...reads.flatMap((it) => ['-c', `read -P ${it}`]), target);

  async function alone(datastores, settings) {
    cluster = new Cluster(box, { ...STORAGE, ...settings });
    await cluster.start('a');
    await cluster.must('a', 'disk', 'create', 'vm', '--size', '64M', '--datastore', datastores, '--pool', 'one');
  }

  async function expectRefusal(text, ...words) {
    const { status, stderr } = await cluster.run('a', ...words);
    expect(stderr).to.include(text);
    expect(status).to.be.within(1, 2);
  }

  it('between datastores, pools and hosts goes unnoticed by fio --verify', async () => {
    cluster = await Cluster.of(box, ['a', 'b'], { ...STORAGE, destage: { window: '1s' } });
    await cluster.create('a', 'vm', 16 * MiB, { datastore: 'x', pools: ['one'] });
    const job = { rw: 'randwrite', bs: '4k', iodepth: 8, size: '16M', verify: 'crc32c', verify_state_save: 0 };
    let isOver = false;
    const running = (async () => {
      for (let randseed = 1; ; randseed++) {
        const options = { ...job, randseed, rate_iops: ',1500', verify_backlog: 512 };
        expect(await box.fio(cluster.uri('a', 'vm'), options)).to.include({ error: 0 });
        if (isOver) return randseed;
      }
    })();
    await waitFor('writes', async () => (await cluster.disk('a', 'vm')).dirtyBytes > 0);
    for (const way of ['datastore y', 'pool two', 'host b', 'datastore x,y,z', 'pool one', 'host a', 'datastore z'])
      await move(...`--${way}`.split(' '));
    isOver = true;
    const randseed = await running;
    expect(await cluster.disk('b', 'vm')).to.deep.include({ datastores: ['z'], pools: ['one'], moving: null });
    expect(filesIn('x', 'y', 'z')).to.deep.equal(['z/vm.raw', 'z/vm.raw.forebay-cluster', 'z/vm.raw.forebay-records']);
    await cluster.must('a', 'disk', 'remove', 'vm');
    const flags = Object.entries({ ...job, randseed, verify_only: 1 }).map(([name, value]) => `--${name}=${value}`);
    await box.must('fio', '--name=job', '--filename=z/vm.raw', ...flags);
  });

  it('keeps its holes and its snapshots, spanned and whole again', async () => {
    await alone('x');
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 2M', 'write -P 2 60M 1M');
    await cluster.must('a', 'snapshot', 'create', 'vm', '--name', 's');
    await cluster.qemuIo('a', 'vm', 'write -P 3 1M 2M');
    await cluster.must('a', 'drain', 'vm');
    expect(await move('--datastore', 'y,z')).to.match(/y\/vm.raw \(50%\), .*z\/vm.raw \(50%\)/);
    expect(filesIn('x')).to.deep.equal([]);
    for (const name of ['y', 'z']) expect(statSync(box.path(name, 'vm.raw')).blocks * 512).to.be.within(MiB, 3 * MiB);
    await expectRefusal('is the image of disk vm', 'disk', 'add', 'other', '--image', 'z/vm.raw');
    await expectRefusal('--delete-image', 'disk', 'remove', 'vm');
    await move('--datastore', 'x');
    expect(statSync(box.path('x/vm.raw')).blocks * 512).to.be.within(4 * MiB, 5 * MiB);
    await expectOn('x/vm.raw', '1 0 1M', '3 1M 2M', '0 3M 57M', '2 60M 1M');
    await expectOn(cluster.uri('a', 'vm@s'), '1 0 2M', '0 2M 1M', '2 60M 1M');
  });

  it('shows its progress, outlives its agent, and can be cancelled', async () => {
    await alone('x', { datastores: { ...STORAGE.datastores, y: { path: 'y', maxRate: '256K/s' } } });
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 32M');
    await cluster.must('a', 'drain', 'vm');
    expect(await move('--datastore', 'y', '--no-wait')).to.include('It is moving to datastore y');
    await cluster.agents.a.kill();
    await cluster.launch('a');
    await cluster.qemuIo('a', 'vm', 'write -P 2 0 4k');
    await waitFor('progress', async () => (await cluster.disk('a', 'vm')).moving.copiedBytes > 0);
    expect(await cluster.must('a', 'status')).to.match(/moving to datastore y \(\d+%\)/);
    expect(await move('--cancel')).to.include(box.path('x/vm.raw'));
    expect(filesIn('y')).to.deep.equal([]);
    await expectOn(cluster.uri('a', 'vm'), '2 0 4k', '1 4k 31M');
  });

  it('is refused, with nothing changed, where it cannot go', async () => {
    await box.mountSmall('small', '16M');
    await alone('x', { datastores: places({}, 'x', 'y', 'z', 'small') });
    await cluster.qemuIo('a', 'vm', 'write 0 16M');
    await cluster.ask('a', { command: 'drain', disk: 'vm' });
    await box.must('truncate', '-s', '1M', 'z/vm.raw');
    for (const [text, ...words] of [
      ['give one of'],
      ['give one of', '--datastore', 'y', '--pool', 'two'],
      ['named twice', '--datastore', 'y,y'],
      ['no datastore named', '--datastore', 'y,w'],
      ['exists', '--datastore', 'y,z'],
      ['needs 16 MiB in datastore small', '--datastore', 'small'],
      ['--copies 2', '--pool', 'one,two'],
    ])
      await expectRefusal(text, 'disk', 'move', 'vm', ...words);
    expect(filesIn('y', 'z')).to.deep.equal(['z/vm.raw']);
    expect(await move('--cancel')).to.include('No move was under way');

    // What a crash leaves between making a file and listing it.
    await box.must('cp', 'x/vm.raw.forebay-cluster', 'z');
    expect(await move('--datastore', 'z')).to.match(/z\/vm\.\w{12}\.raw/);
  });

  it('that spans datastores leaves it growable, and recoverable with no agent', async () => {
    await alone('x,y');
    await cluster.must('a', 'disk', 'resize', 'vm', '--size', '300M');
    await cluster.qemuIo('a', 'vm', 'write -P 1 63M 2M', 'write -P 2 298M 2M');
    expect(await cluster.must('a', 'pool', 'evacuate', 'one')).to.include('has its log in two');
    await cluster.agents.a.kill();
    await box.must('rm', '-r', 'one');
    await box.must(FOREBAY, 'recover', '--config', cluster.file);
    await cluster.launch('a');
    await move('--datastore', 'y');
    await expectOn('y/vm.raw', '1 63M 2M', '2 298M 2M');
    expect(existsSync(box.path('x/vm.raw'))).to.equal(false);
  });
});
