import { expect } from 'chai';
import { readdirSync, readFileSync, renameSync, symlinkSync } from 'node:fs';
import { MiB } from '../../src/util/units.js';
import { Cluster } from '../support/cluster.js';
import { expectRefusal, leaveStaged } from '../support/commands.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

describe('replaced, missing and frozen storage', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const move = (from, to) => renameSync(box.path(from), box.path(to));
  const swap = (a, b) => [move(a, 'aside'), move(b, a), move('aside', b)];
  const replaceByCopy = async (image) => {
    await box.must('cp', image, 'copy');
    move('copy', image);
  };
  const untilLogged = (agent, pattern) => agent.until(`it logged ${pattern}`, () => pattern.test(agent.stderr));

  async function twoDisks(settings) {
    const cluster = new Cluster(box, settings);
    await cluster.start('a');
    for (const name of ['vm1', 'vm2']) await cluster.create('a', name, MiB);
    return cluster;
  }

  async function expectNotServed(cluster, name, pattern) {
    expect((await box.run('qemu-io', '-f', 'raw', '-c', 'read 0 4k', cluster.uri('a', name))).status).to.equal(1);
    await untilLogged(cluster.agents.a, pattern);
  }

  it("serves neither of a cluster's disks whose files were swapped, though only one has staged writes", async () => {
    const cluster = await twoDisks();
    await cluster.qemuIo('a', 'vm1', 'write -P 1 0 4k');
    await cluster.agents.a.kill();
    swap('slow/vm1.raw', 'slow/vm2.raw');
    await expectRefusal(box, 1, /vm1.raw is another file than/, 'recover', '--config', cluster.file, 'vm1');
    await box.must(FOREBAY, 'recover', '--config', cluster.file, '--discard-staged', '--yes', 'vm2');
    await cluster.start('a');
    await expectNotServed(cluster, 'vm2', /vm2.raw is now the image of disk vm1/);
    const removal = await cluster.run('a', 'disk', 'remove', 'vm2', '--delete-image', '--yes');
    expect(removal.stderr).to.match(/vm2.raw is now the image of disk vm1/);
    expect(readFileSync(box.path('slow/vm1.raw')).equals(Buffer.alloc(MiB))).to.equal(true);
    swap('slow/vm1.raw', 'slow/vm2.raw');
    await waitFor('vm1 to be served', () => cluster.qemuIo('a', 'vm1', 'read -P 1 0 4k').catch(() => false));
  });

  it('takes a copy of a drained image unasked, and of one with snapshots only with --image-moved', async () => {
    const cluster = await twoDisks();
    await cluster.qemuIo('a', 'vm1', 'write -P 1 0 4k');
    await cluster.must('a', 'snapshot', 'create', 'vm1', '--name', 'first');
    await cluster.agents.a.stop();
    await box.must(FOREBAY, 'recover', '--config', cluster.file);
    for (const name of ['vm1', 'vm2']) await replaceByCopy(`slow/${name}.raw`);
    await cluster.start('a');
    await cluster.qemuIo('a', 'vm2', 'read -P 0 0 4k');
    await expectNotServed(cluster, 'vm1', /last served from another file.*--image-moved/);
    await cluster.agents.a.stop();
    await box.must(FOREBAY, 'recover', '--config', cluster.file, '--image-moved', 'vm1');
    await cluster.start('a');
    await cluster.qemuIo('a', 'vm1', 'read -P 1 0 4k');
  });

  it('knows each part of a spanned disk, after the move that made it', async () => {
    const cluster = await twoDisks({ datastores: { slow: { path: 'slow' }, other: { path: 'other' } } });
    await cluster.must('a', 'disk', 'move', 'vm1', '--datastore', 'slow,other');
    await cluster.qemuIo('a', 'vm1', 'write -P 1 0 1M');
    await cluster.agents.a.kill();
    await replaceByCopy('other/vm1.raw');
    await expectRefusal(box, 1, /is another file than/, 'recover', '--config', cluster.file, 'vm1');
    await box.must(FOREBAY, 'recover', '--config', cluster.file, '--image-moved', 'vm1');
  });

  it('leads each of two swapped devices of forebay serve back to its own staged writes', async () => {
    await box.must('truncate', '-s', '1M', 'a', 'b');
    for (const [name, pattern] of [
      ['a', 1],
      ['b', 2],
    ]) {
      const server = await box.serve(await box.loopDevice(name), '--staging', `${name}.ssd`, '--window', '1h');
      await box.qemuIo(box.uri(), `write -P ${pattern} 0 4k`);
      await server.kill();
    }
    swap('a.device', 'b.device');
    const advice = /Run the command again with these arguments: \S+a\.device --staging \S+b\.ssd --image-moved/;
    await expectRefusal(box, 1, advice, 'recover', 'a.device', '--staging', 'a.ssd', '--image-moved');
    await box.must(FOREBAY, 'recover', 'a.device', '--staging', 'b.ssd', '--image-moved');
    await box.must(FOREBAY, 'recover', 'b.device', '--staging', 'a.ssd', '--image-moved');
    await box.qemuIo('a', 'read -P 1 0 4k');
    await box.qemuIo('b', 'read -P 2 0 4k');
  });

  it("refuses a cluster's block device that has taken another's name", async () => {
    await box.must('truncate', '-s', '1M', 'a', 'b');
    const [device] = [await box.loopDevice('a'), await box.loopDevice('b')];
    const cluster = new Cluster(box);
    await cluster.start('a');
    await cluster.must('a', 'disk', 'add', 'vm1', '--image', device);
    await cluster.qemuIo('a', 'vm1', 'write -P 1 0 4k');
    await cluster.agents.a.kill();
    swap('a.device', 'b.device');
    await expectRefusal(box, 1, /is another device than/, 'recover', '--config', cluster.file);
    swap('a.device', 'b.device');
    await box.must(FOREBAY, 'recover', '--config', cluster.file);
    await box.qemuIo('a', 'read -P 1 0 4k');
  });

  it('serves another device under the old name once told to, or once the staged writes are given up', async () => {
    await box.must('truncate', '-s', '1M', 'a', 'b');
    const [device] = [await box.loopDevice('a'), await box.loopDevice('b')];
    const args = [device, '--staging', 'ssd'];
    await (await box.serve(...args)).stop();
    swap('a.device', 'b.device');
    await expectRefusal(box, 1, /last served from another device/, 'serve', ...args);
    await leaveStaged(box, ...args, '--image-moved');
    swap('a.device', 'b.device');
    await box.must(FOREBAY, 'recover', '--discard-staged', '--yes', ...args);
    await box.serve(...args);
    await box.qemuIo(box.uri(), 'read -P 0 0 4k');
  });

  it('puts nothing under the mount point of a datastore that has no disk yet, or of a local pool', async () => {
    const [datastore, pool] = [await box.mountSmall('slow', '16M'), await box.mountSmall('ssd', '128M')];
    const cluster = await Cluster.of(box, ['a'], { pools: { ssd: { path: 'ssd', capacity: '64M', local: true } } });
    await waitFor('both mounts to be noted', async () =>
      /^(.+\n){2}$/.test((await box.run('ls', 'state/forebay/mounts')).stdout),
    );
    await datastore.whileUnmounted(async () => {
      expect((await failureOf(cluster.create('a', 'vm1', MiB))).message).to.match(/nothing is mounted at \S+slow/);
      expect(readdirSync(box.path('slow'))).to.deep.equal([]);
    });
    await cluster.create('a', 'vm1', MiB);
    await cluster.agents.a.stop();
    await pool.whileUnmounted(async () => {
      await cluster.start('a');
      await expectNotServed(cluster, 'vm1', /nothing is mounted at \S+ssd/);
      expect(readdirSync(box.path('ssd'))).to.deep.equal([]);
    });
    await waitFor('vm1 to be served', () => cluster.qemuIo('a', 'vm1', 'write 0 4k').catch(() => false));
  });

  it('serves a healthy disk after more snapshots on a frozen datastore than there are threads', async () => {
    const frozen = await box.mountSmall('mount', '64M');
    symlinkSync(box.path('mount'), box.path('slow'));
    box.env.UV_THREADPOOL_SIZE = '64';
    const cluster = new Cluster(box, { datastores: { slow: { path: 'slow' }, other: { path: 'other' } } });
    await cluster.start('a');
    const disks = Array.from({ length: 10 }, (_, i) => `vm${i}`);
    for (const disk of disks) await cluster.create('a', disk, MiB, { datastore: 'slow' });
    await cluster.create('a', 'healthy', MiB, { datastore: 'other' });
    await frozen.freeze();
    for (let round = 0; round < 8; round++)
      await Promise.all(
        disks.map((disk) => cluster.ask('a', { command: 'createSnapshot', disks: [disk], name: `s${round}` })),
      );
    await cluster.qemuIo('a', 'healthy', 'write -P 1 0 4k', 'read -P 1 0 4k');
    await cluster.must('a', 'drain', 'healthy');
    await cluster.qemuIo('a', 'vm0', 'read -P 0 0 1M');
  });
});
