import { expect } from 'chai';
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { MiB } from '../../src/util/units.js';
import { Cluster } from '../support/cluster.js';
import { expectRefusal, leaveStaged } from '../support/commands.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';

describe("an agent's disks", () => {
  let box, cluster;
  eachInSandbox((sandbox) => (box = sandbox));
  const expectFailure = (status, pattern, ...args) =>
    expectRefusal(box, status, pattern, ...args, '--admin', 'unix:a.admin');
  const alone = async (settings) => {
    cluster = new Cluster(box, settings);
    await cluster.start('a');
  };

  it('are served by one host with no Redis and no flags, and outlast a stop and a kill', async () => {
    cluster = new Cluster(box);
    const start = async () => {
      const agent = box.start(FOREBAY, ['agent', '--config', cluster.file]);
      await agent.until('it served', () => agent.stdout.includes('Serving'));
      return agent;
    };
    let agent = await start();
    const [uri] = /nbd\+unix\S+/.exec(await box.must(FOREBAY, 'disk', 'create', 'vm', '--size', '1G'));
    for (const [byte, signal] of [
      [1, 'SIGTERM'],
      [2, 'SIGKILL'],
    ]) {
      await box.qemuIo(uri, `write -P ${byte} 0 4k`);
      await agent.stop(signal);
      agent = await start();
      await box.qemuIo(uri, `read -P ${byte} 0 4k`);
    }
    expect(await box.must('nbdinfo', '--list', uri)).to.match(/export="vm"/);
    expect(await box.must(FOREBAY, 'disk', 'list')).to.match(/^vm +1 GiB +8 KiB/m);
    expect(await box.must(FOREBAY, 'disk', 'show', 'vm')).to.match(/^datastore +slow$/m);
    const watch = box.start(FOREBAY, ['status', '--watch']);
    await watch.until('two tables', () => watch.stdout.match(/coordinates.*?HOST.*?DISK.*?DATASTORE/gs)?.length >= 2);
    expect((await watch.stop('SIGINT')).status).to.equal(0);
  });

  it('are refused with a bad name, or over anything that exists or has staged data', async () => {
    await alone();
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 4k');
    for (const name of ['../up', '.hidden', 'a b', 'a@b', 'x'.repeat(65)])
      await expectFailure(2, /is not a name/, 'disk', 'create', name, '--size', '1M');
    await expectFailure(1, /disk vm exists/, 'disk', 'create', 'vm', '--size', '1M');
    await expectFailure(1, /image of disk vm/, 'disk', 'add', 'twin', '--image', 'slow/vm.raw');
    await box.must('ln', 'slow/vm.raw', 'slow/link.raw');
    await expectFailure(1, /link.raw exists/, 'disk', 'create', 'link', '--size', '1M');
    await expectFailure(1, /in use by another program/, 'disk', 'add', 'link', '--image', 'slow/link.raw');
    await leaveStaged(box, 'slow/lone.raw', '--size', '1M');
    await expectFailure(1, /has staged writes/, 'disk', 'add', 'lone', '--image', 'slow/lone.raw');
    await box.must('qemu-img', 'create', '-f', 'qcow2', 'slow/cow.img', '1M');
    await expectFailure(1, /is a qcow2 image/, 'disk', 'add', 'cow', '--image', 'slow/cow.img');
    await expectFailure(
      2,
      /no datastore named fast. It has: slow/,
      'disk',
      'create',
      'x',
      '--size',
      '1M',
      '--datastore',
      'fast',
    );
    await expectFailure(2, /no host named z is up/, 'disk', 'move', 'vm', '--host', 'z');
    await expectRefusal(box, 1, /host id a is already running/, 'agent', '--config', cluster.file, '--host-id', 'a');
    await cluster.agents.a.stop();
    await expectRefusal(box, 1, /is the image of disk vm/, 'serve', 'slow/vm.raw');
    await cluster.start('a');
    expect((await cluster.status('a')).disks.map((disk) => disk.name)).to.deep.equal(['vm']);
    await cluster.qemuIo('a', 'vm', 'read -P 1 0 4k');
  });

  it('grow and change order under a client without a drain, and are removed only drained, from any host', async () => {
    cluster = await Cluster.of(box, ['a', 'b'], { destage: { window: '7d' } });
    await cluster.create('b', 'vm', MiB);
    await cluster.must('a', 'disk', 'move', 'vm', '--host', 'b');
    const client = await cluster.connect('a', 'vm');
    await client.write(0, Buffer.from('kept'));
    expect(await cluster.json('a', 'disk', 'resize', 'vm', '--size', '2M')).to.include({
      sizeBytes: 2 * MiB,
      dirtyBytes: 4,
    });
    await expectFailure(2, /can only grow/, 'disk', 'resize', 'vm', '--size', '1M');
    expect(await cluster.json('a', 'disk', 'set', 'vm', '--order', 'coalesce')).to.include({
      order: 'coalesce',
      owner: 'b',
    });
    await expectFailure(1, /has a client connected/, 'disk', 'remove', 'vm');
    await cluster.qemuIo('a', 'vm', 'write -P 2 1M 1M');
    expect(String(await client.read(0, 4))).to.equal('kept');
    client.close();
    await cluster.must('a', 'disk', 'remove', 'vm');
    await box.qemuIo('slow/vm.raw', 'read -P 2 1M 1M');

    await cluster.must('a', 'disk', 'add', 'vm', '--image', 'slow/vm.raw');
    await cluster.qemuIo('b', 'vm', 'read -P 2 1M 1M', 'write 0 4k');
    await expectFailure(2, /will be deleted.*--yes/, 'disk', 'remove', 'vm', '--delete-image');
    await cluster.must('a', 'disk', 'remove', 'vm', '--delete-image', '--yes');
    expect(existsSync(box.path('slow/vm.raw'))).to.equal(false);
    expect((await cluster.json('b', 'disk', 'list')).disks).to.deep.equal([]);
  });

  it('are recovered, verified, salvaged and given up with no agent and no Redis', async () => {
    await alone();
    for (const name of ['whole', 'damaged', 'unwanted']) {
      await cluster.create('a', name);
      await cluster.qemuIo('a', name, 'write -P 1 0 4k', 'write -P 2 8k 4k');
    }
    const offline = ['--config', cluster.file];
    await expectRefusal(box, 1, /being served by host a/, 'recover', ...offline, 'whole');
    writeFileSync(box.path('unmounted.json'), JSON.stringify({ ...cluster.config, pools: { ssd: { path: 'bare' } } }));
    await expectRefusal(
      box,
      1,
      /being served by host a/,
      'recover',
      '--config',
      'unmounted.json',
      'whole',
      '--discard-staged',
      '--yes',
    );
    await cluster.agents.a.stop();
    const [record] = JSON.parse(await box.must(FOREBAY, 'log', 'dump', ...offline, 'damaged', '--json')).records;
    const segment = readFileSync(record.path);
    segment[record.position + 5000] ^= 1;
    writeFileSync(record.path, segment);
    await expectRefusal(box, 1, /recover --salvage --config/, 'log', 'verify', ...offline, 'damaged');
    await expectRefusal(box, 2, /name the disks/, 'recover', ...offline, '--discard-staged', '--yes');
    await box.must(FOREBAY, 'recover', ...offline, 'damaged', '--salvage', '--yes');
    await box.must(FOREBAY, 'recover', ...offline, 'unwanted', '--discard-staged', '--yes');
    await box.must(FOREBAY, 'recover', ...offline);
    for (const [name, first, second] of [
      ['whole', 1, 2],
      ['damaged', 0, 2],
      ['unwanted', 0, 0],
    ]) {
      await box.qemuIo(`slow/${name}.raw`, `read -P ${first} 0 4k`, `read -P ${second} 8k 4k`);
    }
  });

  it('are refused while their pool is not mounted, and no new pool is made in its place', async () => {
    await alone();
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 4k');
    await cluster.agents.a.stop();
    renameSync(box.path('ssd'), box.path('away'));
    await cluster.start('a');
    await cluster.until('a', 'the refusal', ({ disks }) => /holds no pool/.test(disks[0].error));
    await expectFailure(1, /pool "ssd" should be at .* holds no pool/, 'disk', 'create', 'new', '--size', '1M');
    expect(existsSync(box.path('ssd'))).to.equal(false);
    renameSync(box.path('away'), box.path('ssd'));
    await cluster.qemuIo('a', 'vm', 'read -P 1 0 4k');
  });
});
