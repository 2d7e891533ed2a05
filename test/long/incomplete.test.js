import { expect } from 'chai';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmdirSync, writeFileSync } from 'node:fs';
import { startAgent } from '../../src/index.js';
import { Cluster, freePort } from '../support/cluster.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';

describe('a command that cannot read everything', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /** Leaves an empty directory, as an unmount does. Returns a function that brings the contents back. */
  function takeAway(path) {
    renameSync(box.path(path), box.path('away'));
    mkdirSync(box.path(path));
    return () => {
      rmdirSync(box.path(path));
      renameSync(box.path('away'), box.path(path));
    };
  }

  function spoilRecord(disk) {
    const directory = box.path('catalog/test/disks', disk);
    const latest = readdirSync(directory).findLast((name) => name.endsWith('.json'));
    writeFileSync(`${directory}/${latest}`, 'spoilt');
  }

  const firstByteOf = (image) => readFileSync(box.path(image))[0];
  const names = (list) => list.map(({ name }) => name);

  async function failingJson(running, pattern) {
    const { status, stdout, stderr } = await running;
    expect(stderr).to.match(pattern);
    expect(status).to.equal(1);
    return JSON.parse(stdout);
  }

  const untilReadiness = (port, status) =>
    waitFor(`/readyz to say ${status}`, async () => {
      const reply = await fetch(`http://127.0.0.1:${port}/readyz`);
      const text = await reply.text();
      return reply.status === status && text;
    });

  it('drains and lists the open disks of all hosts while the catalog is away, and then fails', async () => {
    const cluster = await Cluster.of(box, ['b']);
    const port = await freePort();
    await cluster.launch('a', '--metrics', `127.0.0.1:${port}`);
    await cluster.start();
    for (const id of ['a', 'b']) {
      await cluster.create(id, `vm-${id}`);
      await cluster.qemuIo(id, `vm-${id}`, 'write -P 7 0 4k');
    }
    await cluster.ask('b', { command: 'createSnapshot', disks: ['vm-b'], name: 'one' });
    await untilReadiness(port, 200);
    const bringBack = takeAway('catalog');

    const run = (...words) => failingJson(cluster.run('a', ...words, '--json'), /holds no catalog/);
    const [status, snapshots, drained] = await Promise.all([run('status'), run('snapshot', 'list'), run('drain')]);
    expect(names(status.disks)).to.eql(['vm-a', 'vm-b']);
    expect(status.unread.map(({ kind }) => kind)).to.eql(['catalog']);
    expect(names(snapshots.snapshots)).to.eql(['one']);
    expect(names(drained.disks)).to.eql(['vm-a', 'vm-b']);
    expect(['slow/vm-a.raw', 'slow/vm-b.raw'].map(firstByteOf)).to.eql([7, 7]);
    await cluster.must('a', 'drain', 'vm-a', 'vm-b');
    await Promise.all([run('mirror', 'list'), run('host', 'list'), run('disk', 'list')]);
    for (const words of [['balance'], ['drain', 'other'], ['disk', 'show', 'other']])
      expect((await cluster.run('a', ...words)).stderr, words.join(' ')).to.match(/holds no catalog/);
    expect((await box.run('nbdinfo', '--list', cluster.uri('a', ''))).status).to.equal(1);
    expect(await untilReadiness(port, 503)).to.match(/^the catalog cannot be read/);

    bringBack();
    await untilReadiness(port, 200);
    expect((await cluster.json('a', 'status')).unread).to.eql([]);
  });

  it('goes on with the other disks when one record is unreadable, and names that one', async () => {
    const cluster = new Cluster(box);
    await cluster.start('a');
    for (const disk of ['bad', 'good']) {
      await cluster.create('a', disk);
      await cluster.qemuIo('a', disk, 'write -P 7 0 4k');
    }
    await cluster.agents.a.stop();
    spoilRecord('bad');
    await cluster.start('a');

    const run = (...words) => failingJson(cluster.run('a', ...words, '--json'), /record of disk bad/);
    const drained = await run('drain');
    expect([names(drained.disks), names(drained.failed)]).to.eql([['good'], ['bad']]);
    expect(firstByteOf('slow/good.raw')).to.equal(7);
    for (const { unread } of await Promise.all([run('status'), run('snapshot', 'list'), run('balance', '--dry-run')]))
      expect(names(unread)).to.eql(['bad']);
    expect((await cluster.run('a', 'status')).stdout).to.match(/^bad .*record unreadable$/m);
    await Promise.all([cluster.must('a', 'drain', 'good'), cluster.must('a', 'disk', 'show', 'good')]);
    expect((await box.run('nbdinfo', '--list', cluster.uri('a', ''))).stdout).to.include('export="good"');

    await cluster.agents.a.stop();
    const recovered = await failingJson(box.forebay('recover', '--config', cluster.file, '--json'), /bad: /);
    expect(recovered.failed.map(({ disk }) => disk)).to.eql(['bad']);
  });

  it('does not take an outdated record for a disk with nothing staged', async () => {
    const cluster = new Cluster(box);
    await cluster.start('a');
    await cluster.create('a', 'vm');
    await cluster.agents.a.stop();
    await box.must(FOREBAY, 'recover', '--config', cluster.file);
    await box.must('cp', '-a', 'catalog', 'old');
    await cluster.start('a');
    await cluster.qemuIo('a', 'vm', 'write -P 7 0 4k');
    await cluster.agents.a.stop();
    await box.must('sh', '-c', 'rm -r catalog && mv old catalog');

    const results = [
      await box.forebay('recover', '--config', cluster.file),
      await box.forebay('log', 'verify', '--config', cluster.file, 'vm'),
    ];
    const port = await freePort();
    await cluster.launch('a', '--metrics', `127.0.0.1:${port}`);
    results.push(await cluster.run('a', 'drain'), await cluster.run('a', 'status'));
    for (const { stderr } of results) expect(stderr).to.include('catalog rebuild');
    expect(results.map(({ status }) => status)).to.eql([1, 1, 1, 1]);
    const scrape = async () => (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
    await waitFor('the metrics to name it', async () => /disk_unavailable\{.*disk="vm"/.test(await scrape()));
  });

  it('drains the agents that answer when one has no descriptor left, and then fails', async () => {
    await box.serve('well.raw', '--size', '1M', '--window', '1h');
    await box.qemuIo(box.uri(), 'write -P 7 0 4k');
    const short = await box.serve('short.raw', '--size', '1M', '--listen', 'unix:short.sock');
    const { pid } = short.process;
    // Its background work opens a file now and then, and such a descriptor would be free again.
    const samples = [];
    await waitFor('some samples', () => samples.push(readdirSync(`/proc/${pid}/fd`).map(Number)) >= 30);
    let lowestFree = 0;
    while (samples.every((inUse) => inUse.includes(lowestFree))) lowestFree++;
    await box.must('prlimit', '--pid', String(pid), `--nofile=${lowestFree}:`);
    const drained = await failingJson(box.forebay('drain', '--json'), /cannot ask one of the agents/);
    expect(names(drained.disks)).to.eql(['well']);
    expect(firstByteOf('well.raw')).to.equal(7);
  });

  it('does not take two clusters of one name for one', async () => {
    for (const place of ['one', 'two']) {
      const cluster = new Cluster(box, {
        catalog: `${place}/catalog`,
        pools: { ssd: { path: `${place}/ssd`, capacity: '256M' } },
        datastores: { slow: { path: place } },
      });
      const agent = box.start(FOREBAY, ['agent', '--config', cluster.file, '--listen', `unix:${place}.sock`]);
      await agent.until('it served', () => agent.stdout.includes('Serving'));
      await box.must(
        FOREBAY,
        'disk',
        'create',
        place,
        '--size',
        '1M',
        '--admin',
        `unix:run/${agent.process.pid}.admin`,
      );
    }
    expect(names(JSON.parse(await box.must(FOREBAY, 'drain', '--json')).disks)).to.have.members(['one', 'two']);
  });

  it('says that forebay serve is not ready while its catalog is away', async () => {
    const port = await freePort();
    await box.serve('vm.raw', '--size', '1M', '--staging', 'ssd', '--metrics', `127.0.0.1:${port}`);
    await untilReadiness(port, 200);
    const bringBack = takeAway('vm.raw.forebay');
    expect(await untilReadiness(port, 503)).to.include('holds no catalog');
    bringBack();
    await untilReadiness(port, 200);
  });

  it("fails the library's status while the catalog is away", async () => {
    const sockets = { listen: [`unix:${box.path('nbd.sock')}`], admin: `unix:${box.path('admin')}` };
    const agent = await startAgent(new Cluster(box).file, sockets);
    box.defer(() => agent.stop());
    box.defer(takeAway('catalog'));
    expect(await agent.status().catch((error) => error.message)).to.match(/holds no catalog/);
  });

  it('recovers nothing, and makes nothing, where the catalog or the image is not', async () => {
    const { file } = new Cluster(box);
    for (const words of [
      ['recover', '--config', file],
      ['log', 'verify', '--config', file, 'vm'],
      ['recover', '--discard-staged', '--yes', 'mistyped.raw'],
    ]) {
      const { status, stderr } = await box.forebay(...words);
      expect(stderr, words.join(' ')).to.match(/no catalog|does not exist/);
      expect(status).not.to.equal(0);
    }
    expect(existsSync(box.path('catalog'))).to.equal(false);
  });
});
