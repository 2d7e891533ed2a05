import { expect } from 'chai';
import { chmodSync, chownSync, linkSync, readdirSync, statSync, symlinkSync } from 'node:fs';
import { MiB, TiB } from '../../src/util/units.js';
import { Cluster, places } from '../support/cluster.js';
import { eachInSandbox } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

describe("a disk's image", () => {
  let box, cluster;
  eachInSandbox((sandbox) => (box = sandbox));
  const start = async (...datastores) => {
    // With their speeds given, no probe takes space or leaves a file in them at an odd moment.
    cluster = new Cluster(box, { datastores: places({ speed: '1GiB/s' }, ...datastores) });
    await cluster.start('a');
  };
  const ask = (command, more) => cluster.ask('a', { command, disk: 'vm', ...more });
  const move = (...datastores) => ask('moveImage', { datastores }).then(() => ask('awaitMove', { datastores }));
  const allocatedMiB = (path) => Math.round((statSync(box.path(path)).blocks * 512) / MiB);

  it('goes to one of two clusters that add it at once, under whatever names', async () => {
    const clusters = { a: new Cluster(box), b: new Cluster(box, { cluster: 'other' }) };
    await Promise.all(Object.entries(clusters).map(([id, it]) => it.start(id)));
    await box.must('truncate', '-s', '1M', 'soft.raw', 'hard.raw', 'device.raw', 'export.raw');
    await box.nbdkit('export.sock', 'file', 'export.raw');
    const device = await box.loopDevice('device.raw');
    symlinkSync('soft.raw', box.path('soft.link'));
    linkSync(box.path('hard.raw'), box.path('hard.link'));
    symlinkSync(device, box.path('device.link'));
    symlinkSync('export.sock', box.path('export.link'));
    const aliases = {
      soft: [box.path('soft.raw'), box.path('soft.link')],
      hard: [box.path('hard.raw'), box.path('hard.link')],
      device: [device, box.path('device.link')],
      export: [box.uri('export.sock'), box.uri('export.link')],
    };
    const add = (id, disk, image) => clusters[id].ask(id, { command: 'add', disk, image, knownRaw: true });
    for (const [disk, [one, other]] of Object.entries(aliases)) {
      const outcomes = await Promise.allSettled([add('a', disk, one), add('b', disk, other)]);
      const reasons = outcomes.flatMap((it) => it.reason?.message ?? []);
      expect(reasons, disk).to.have.length(1);
      expect(reasons[0]).to.include('Nothing was changed');
    }
    const listed = await Promise.all(['a', 'b'].map(async (id) => (await clusters[id].status(id)).disks));
    expect(listed.flat().map(({ name }) => name)).to.have.members(Object.keys(aliases));
    expect(readdirSync(box.directory).filter((it) => it.endsWith('.forebay-cluster'))).to.have.length(2);

    // With the winner's agent stopped, no lock on the image helps.
    for (const [at, [winner, loser]] of ['ab', 'ba'].entries()) {
      await clusters[winner].agents[winner].stop();
      for (const { name, image } of listed[at]) {
        const alias = aliases[name].find((it) => it !== image);
        expect((await failureOf(add(loser, 'late', alias))).message).to.include(`the image of disk ${name}`);
      }
      await clusters[winner].start(winner);
    }
  });

  it('keeps its owner, mode and preallocation when it moves, spans, grows and is copied', async () => {
    await start('x', 'y', 'z');
    await box.must('fallocate', '-l', '16M', 'x/vm.raw');
    // Only root may give a file away.
    const [uid, gid] = process.getuid() === 0 ? [1234, 5678] : [process.getuid(), process.getgroups().at(-1)];
    chownSync(box.path('x/vm.raw'), uid, gid);
    chmodSync(box.path('x/vm.raw'), 0o640);
    const expectLike = (path, mebibytes) => {
      expect(statSync(box.path(path)), path).to.include({ uid, gid, mode: 0o100640 });
      expect(allocatedMiB(path), path).to.equal(mebibytes);
    };
    await ask('add', { image: box.path('x/vm.raw'), knownRaw: true });
    await cluster.qemuIo('a', 'vm', 'write -P 1 1M 1M');
    await move('y', 'z');
    for (const path of ['y/vm.raw', 'z/vm.raw']) expectLike(path, 8);
    await ask('resize', { sizeBytes: 32 * MiB });
    expectLike('z/vm.raw', 16);
    await move('y');
    expectLike('y/vm.raw', 32);
    await ask('createMirror', { name: 'm', datastore: 'x' });
    await ask('createSnapshot', { disks: ['vm'], name: 's' });
    await ask('cloneSnapshot', { name: 's', to: 'clone' });
    for (const name of ['m', 'clone']) await ask('awaitCopy', { name });
    for (const path of ['x/vm-m.raw', 'y/clone.raw']) expectLike(path, 32);
    await cluster.qemuIo('a', 'clone', 'read -P 0 0 1M', 'read -P 1 1M 1M');
  });

  it('stays as it was when one of its file systems cannot hold the size that is asked for', async () => {
    await box.must('mkdir', 'large');
    await box.asRoot('mount', '-t', 'tmpfs', 'none', 'large');
    box.defer(() => box.asRoot('umount', '--lazy', 'large'));
    await box.mountSmall('small', '16M');
    await start('large', 'small');
    const where = { datastore: 'large', others: ['small'] };
    expect((await failureOf(cluster.create('a', 'vm', 20 * TiB, where))).message).to.include('cannot hold');
    expect(readdirSync(box.path('large')).filter((it) => it.startsWith('vm'))).to.deep.equal([]);
    await cluster.create('a', 'vm', MiB, where);
    expect((await failureOf(ask('resize', { sizeBytes: 20 * TiB }))).message).to.include('cannot hold');
    for (const name of ['large', 'small']) expect(statSync(box.path(name, 'vm.raw')).size).to.equal(MiB);
  });

  it('is not made in a datastore that is named but not mounted', async () => {
    await start('x', 'y');
    await cluster.create('a', 'vm', MiB, { datastore: 'x' });
    await cluster.create('a', 'resident', MiB, { datastore: 'y' });
    await ask('createSnapshot', { disks: ['vm'], name: 's' });
    await box.asRoot('mount', '-t', 'tmpfs', 'none', 'y');
    box.defer(() => box.asRoot('umount', '--lazy', 'y'));
    for (const [command, more] of [
      ['create', { disk: 'new', sizeBytes: MiB, datastore: 'y' }],
      ['create', { disk: 'new', sizeBytes: MiB, datastore: 'x', others: ['y'] }],
      ['createMirror', { name: 'm', datastore: 'y' }],
      ['cloneSnapshot', { name: 's', to: 'new', datastore: 'y' }],
      ['moveImage', { datastores: ['y'] }],
    ])
      expect((await failureOf(ask(command, more))).message, command).to.match(/Nothing was changed.*Mount/s);
    expect(readdirSync(box.path('y'))).to.deep.equal([]);
  });
});

describe('disk set', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('leaves a disk untied if another of its settings is refused', async () => {
    const cluster = new Cluster(box);
    await cluster.start('a');
    await cluster.create('a', 'vm');
    const before = await cluster.record('vm');
    const { stderr } = await cluster.run('a', 'disk', 'set', 'vm', '--vm', 'g', '--priority', 'high', '--copies', '2');
    expect(stderr).to.include('Nothing was changed');
    expect((await cluster.record('vm')).shared).to.deep.equal(before.shared);
  });
});
