import { expect } from 'chai';
import { cpSync, existsSync, mkdirSync, readdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { Cluster, places } from '../support/cluster.js';
import { namesIn } from '../support/files.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';

describe('a cluster whose catalog is misplaced', () => {
  let box, cluster;
  eachInSandbox((sandbox) => (box = sandbox));

  const copyCatalog = () => cpSync(box.path('catalog'), box.path('copy'), { recursive: true });
  const loseCatalog = () => rmSync(box.path('catalog'), { recursive: true });
  const putCopyBack = () => (loseCatalog(), renameSync(box.path('copy'), box.path('catalog')));
  const stop = () => cluster.agents.a.stop();
  const rebuild = (...more) => box.forebay('catalog', 'rebuild', '--config', cluster.file, ...more);
  const logs = () => namesIn(box.path('ssd/logs'));

  async function start(settings) {
    cluster = new Cluster(box, settings);
    await cluster.launch('a');
    await cluster.create('a', 'vm');
  }

  it('refuses an old copy and keeps the newer log, and a rebuild brings the newer writes and disks back', async () => {
    await start();
    await cluster.create('a', 'gone');
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 64k');
    await stop();
    copyCatalog();
    await cluster.launch('a');
    await cluster.qemuIo('a', 'vm', 'write -P 2 0 64k');
    await cluster.create('a', 'new');
    await cluster.qemuIo('a', 'new', 'write -P 3 0 64k');
    await cluster.ask('a', { command: 'remove', disk: 'gone', deleteImage: true });
    await stop();
    putCopyBack();
    const before = logs();

    await cluster.launch('a');
    for (const name of ['vm', 'new']) {
      const { status, stderr } = await box.run('qemu-io', '-f', 'raw', '-c', 'read 0 4k', cluster.uri('a', name));
      expect(status).to.equal(1);
      expect(stderr).to.match(/catalog is out of date.*forebay catalog rebuild/s);
    }
    await stop();
    const recovered = await box.forebay('recover', '--config', cluster.file);
    expect(recovered.status).to.equal(1);
    expect(recovered.stderr).to.match(/new: the catalog is out of date.*vm: the catalog is out of date/s);
    expect((await box.forebay('doctor', '--config', cluster.file)).stdout).to.include('the catalog is out of date');
    expect(logs()).to.deep.equal(before);

    expect((await rebuild('--yes')).status).to.equal(0);
    await cluster.launch('a');
    await cluster.qemuIo('a', 'vm', 'read -P 2 0 64k');
    await cluster.qemuIo('a', 'new', 'read -P 3 0 64k');
    expect((await cluster.status('a')).disks.map(({ name }) => name)).to.deep.equal(['new', 'vm']);
  });

  it('does not start without it, and a rebuild restores staged writes, settings and snapshots', async () => {
    await start();
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 64k');
    await cluster.ask('a', { command: 'createSnapshot', disks: ['vm'], name: 'one' });
    await cluster.qemuIo('a', 'vm', 'write -P 2 0 64k');
    await cluster.ask('a', { command: 'drain', disk: 'vm' });
    await cluster.ask('a', { command: 'set', disk: 'vm', priority: 'high', labels: { team: 'web' } });
    await cluster.qemuIo('a', 'vm', 'write -P 3 0 4k');
    expect((await rebuild('--yes')).stderr).to.include('being served by host a');
    await stop();
    loseCatalog();

    const refused = await box.forebay('agent', '--config', cluster.file, '--host-id', 'a');
    expect(refused.stderr).to.match(/holds no catalog.*has run before.*forebay catalog rebuild/s);
    expect((await box.forebay('recover', '--config', cluster.file)).status).to.equal(1);
    const { restored, problems } = JSON.parse((await rebuild('--dry-run', '--json')).stdout);
    expect({ restored, problems }).to.containSubset({ restored: [{ name: 'vm', snapshots: 1 }], problems: [] });
    const mistyped = new Cluster(box, { cluster: 'tset' }).file;
    expect((await box.forebay('catalog', 'rebuild', '--config', mistyped, '--yes')).stderr).to.include(
      'Check the mounts, and the name',
    );
    expect((await rebuild()).stderr).to.include('Add --yes');
    expect(existsSync(box.path('catalog'))).to.equal(false);

    expect((await rebuild('--yes')).status).to.equal(0);
    await cluster.launch('a');
    await cluster.qemuIo('a', 'vm', 'read -P 3 0 4k', 'read -P 2 4k 60k');
    await box.must('qemu-io', '-r', '-f', 'raw', '-c', 'read -P 1 0 64k', cluster.uri('a', 'vm@one'));
    expect(await cluster.disk('a', 'vm')).to.deep.include({ priority: 'high', labels: { team: 'web' } });
  });

  it('says what a rebuild cannot restore, and goes on without a pool only when told to', async () => {
    await start();
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 64k');
    await stop();
    loseCatalog();
    renameSync(box.path('ssd'), box.path('unmounted'));
    writeFileSync(box.path('slow/old.raw.forebay-cluster'), 'disk old in cluster test\n');

    const waiting = await rebuild('--yes');
    expect(waiting.status).to.equal(1);
    expect(waiting.stdout)
      .to.match(/vm: it is not restored.*--without-pool ssd/)
      .and.match(/old: .*no whole record/);
    await cluster.launch('a');
    await stop();
    expect(existsSync(box.path('ssd')), 'a pool was made under the mount point').to.equal(false);
    const without = await rebuild('--yes', '--without-pool', 'ssd');
    expect(without.status).to.equal(1);
    expect(without.stdout).to.match(/vm: its record is restored, but the log .* was not found.*--discard-staged/);
    await box.must(FOREBAY, 'recover', '--config', cluster.file, 'vm', '--discard-staged', '--yes');
    await cluster.launch('a');
    await cluster.qemuIo('a', 'vm', 'read -P 0 0 64k');
  });

  it('takes two pools that are one directory for one', async () => {
    mkdirSync(box.path('ssd'));
    symlinkSync('ssd', box.path('link'));
    cluster = new Cluster(box, { pools: places({ capacity: '64M' }, 'ssd', 'link') });
    await cluster.launch('a');
    const { status, stderr } = await cluster.run('a', 'disk', 'create', 'vm', '--size', '1M', '--copies', '2');
    expect(status).to.equal(1);
    expect(stderr).to.include('are the same directory');
    expect(readdirSync(box.path('slow'))).to.deep.equal([]);
  });
});

describe('a disk of forebay serve whose catalog is misplaced', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  const serve = (...more) => box.serve('vm.raw', '--size', '16M', '--window', '1h', ...more);
  async function writeAndKill(pattern, ...more) {
    const server = await serve(...more);
    await box.qemuIo(box.uri(), `write -P ${pattern} 0 64k`);
    await server.kill();
  }
  function putCopyBack() {
    rmSync(box.path('vm.raw.forebay'), { recursive: true });
    renameSync(box.path('copy'), box.path('vm.raw.forebay'));
  }

  it('refuses an old copy, and a rebuild brings the newer writes back', async () => {
    await (await serve('--staging', 'ssd')).stop();
    cpSync(box.path('vm.raw.forebay'), box.path('copy'), { recursive: true });
    await writeAndKill(2, '--staging', 'ssd');
    putCopyBack();
    for (const command of ['serve', 'recover'])
      expect((await box.forebay(command, 'vm.raw')).stderr).to.match(/out of date.*forebay catalog rebuild .*vm\.raw/s);
    await box.must(FOREBAY, 'catalog', 'rebuild', 'vm.raw', '--yes');
    await serve('--staging', 'ssd');
    await box.qemuIo(box.uri(), 'read -P 2 0 64k');
  });

  it('never destages an old log that came back with the catalog over a newer image', async () => {
    await writeAndKill(1);
    cpSync(box.path('vm.raw.forebay'), box.path('copy'), { recursive: true });
    const server = await serve();
    await box.qemuIo(box.uri(), 'write -P 2 0 64k');
    await server.stop();
    putCopyBack();
    expect((await box.forebay('recover', 'vm.raw')).stderr).to.include('out of date');
    await box.qemuIo('vm.raw', 'read -P 2 0 64k');
  });

  it('does not rebuild it from a backup that is older than the log, as after a start on a full datastore', async () => {
    await (await serve('--staging', 'ssd')).stop();
    renameSync(box.path('vm.raw.forebay-records'), box.path('older'));
    await writeAndKill(1, '--staging', 'ssd');
    for (const name of ['vm.raw.forebay', 'vm.raw.forebay-records']) rmSync(box.path(name), { recursive: true });
    renameSync(box.path('older'), box.path('vm.raw.forebay-records'));
    const { status, stdout } = await box.forebay('catalog', 'rebuild', 'vm.raw', '--yes');
    expect(status).to.equal(1);
    expect(stdout).to.include('holds newer writes');
    expect((await box.forebay('serve', 'vm.raw')).stderr).to.include('has staged writes');
  });

  it('refuses to go on without it on a host that has never seen the disk, and rebuilds it', async () => {
    await writeAndKill(1, '--staging', 'ssd');
    for (const name of ['vm.raw.forebay', 'state']) rmSync(box.path(name), { recursive: true });
    expect((await box.forebay('serve', 'vm.raw')).stderr).to.match(/has staged writes.*forebay catalog rebuild/s);
    await box.must(FOREBAY, 'catalog', 'rebuild', 'vm.raw', '--yes');
    await box.must(FOREBAY, 'recover', 'vm.raw');
    await box.qemuIo('vm.raw', 'read -P 1 0 64k');
  });
});
