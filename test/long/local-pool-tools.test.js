/** The operator's tools on a disk whose log is in the local pools of two hosts. */
import { expect } from 'chai';
import { randomBytes } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { Cluster, freePort, startRedis } from '../support/cluster.js';
import { eachInSandbox, waitFor } from '../support/processes.js';

const MiB = 2 ** 20;
const PATTERN = Buffer.alloc(MiB, 0x5a);

describe('the tools for a log on two hosts', () => {
  let box, cluster;
  eachInSandbox((sandbox) => (box = sandbox));

  /** No file names a host, so the tools have to find out where they run. */
  const fileOf = (id) => box.path(`${id}.json`);
  const tool = (id, ...args) => box.forebay(...args, '--config', fileOf(id));
  const launch = async (id) =>
    cluster.launch(
      id,
      '--config',
      fileOf(id),
      '--zone',
      id === 'b' ? 'west' : 'east',
      '--listen',
      `127.0.0.1:${await freePort()}`,
    );
  const image = () => readFileSync(box.path('slow/vm.raw')).subarray(0, MiB);
  const segmentsOn = (id) =>
    readdirSync(box.path(`ssd-${id}/copies`), { recursive: true })
      .filter((name) => name.endsWith('.seg'))
      .map((name) => box.path(`ssd-${id}/copies`, name));
  const kill = (...ids) => Promise.all(ids.map((id) => cluster.agents[id].kill()));

  /** Host a owns the disk, and b has the other copy, since c is in the zone of a. */
  async function stage(ids = ['a', 'b'], more = {}) {
    const redis = await startRedis(box);
    // A slow machine must not make a host give a copy up.
    cluster = new Cluster(box, { redis: redis.url, copies: 2, mirror: { timeout: '10s' }, ...more });
    for (const id of ['a', 'b', 'c']) {
      const pools = { nvme: { path: `ssd-${id}`, capacity: '64M', local: true } };
      writeFileSync(fileOf(id), JSON.stringify({ ...cluster.config, pools }));
    }
    await Promise.all(ids.map(launch));
    await cluster.start();
    await cluster.create('a', 'vm');
    await cluster.ask('a', { command: 'set', disk: 'vm', rewindMs: 3_600_000 });
    if (!more.tls) await cluster.qemuIo('a', 'vm', 'write -P 0x5a 0 1M');
  }

  function damage(id) {
    for (const path of segmentsOn(id)) {
      const contents = readFileSync(path);
      const at = contents.indexOf(PATTERN.subarray(0, 4096));
      if (at >= 0) return writeFileSync(path, contents.fill(0, at + 100, at + 200), { flag: 'r+' });
    }
    throw new Error(`host ${id} has no staged data`);
  }

  it('show both copies, and verify them from any host', async () => {
    await stage(['a', 'b', 'c']);
    expect(await cluster.must('c', 'disk', 'show', 'vm')).to.match(/replicas +nvme@a=whole,nvme@b=whole/);
    expect(await cluster.must('c', 'host', 'list')).to.match(/ZONE +COPIES\na .* east +1\nb .* west +1\nc .* east +0/);
    await waitFor('b to count the copy', async () => /holds 1 copy with/.test(await cluster.must('b', 'pool', 'list')));
    for (const id of ['a', 'c']) {
      const { copies, dirtyBytes } = JSON.parse((await tool(id, 'log', 'verify', 'vm', '--json')).stdout);
      expect(copies).to.deep.equal(['nvme@a', 'nvme@b'].map((pool) => ({ pool, problem: null })));
      expect(dirtyBytes).to.equal(MiB);
    }
    expect((await tool('a', 'log', 'dump', 'vm', '--pool', 'nvme@b')).stdout).to.include('write');
    expect(await cluster.must('a', 'host', 'evacuate', 'b')).to.match(
      /still holds a copy of the log of disk vm, because no other host/,
    );
    damage('b');
    expect((await tool('a', 'log', 'verify', 'vm')).stdout).to.include('pool nvme@b is not whole');
    expect((await cluster.disk('a', 'vm')).degraded).to.equal(null);

    await cluster.must('a', 'disk', 'remove', 'vm', '--delete-image', '--yes');
    await waitFor('both copies to go', () => ['a', 'b'].flatMap(segmentsOn).length === 0);
  });

  it("reach the other host with the agents' credentials", async () => {
    writeFileSync(box.path('keys.psk'), `forebay:${randomBytes(32).toString('hex')}\n`, { mode: 0o600 });
    await stage(['a', 'b'], { tls: { psk: 'keys.psk' } });
    expect((await tool('a', 'log', 'verify', 'vm')).stdout).to.include('pool nvme@b is whole');
    const { findings } = JSON.parse((await tool('a', 'doctor', '--json')).stdout);
    expect(
      findings.filter(({ subject }) => subject === 'copies').map(({ check, verdict }) => `${check}: ${verdict}`),
    ).to.deep.equal(['other-zone: ok', 'advertise: warning', 'peer: ok']);
  });

  it('recover from the good copy, and never give that up for a damaged one', async () => {
    await stage();
    await kill('a', 'b');
    const verified = await tool('a', 'log', 'verify', 'vm');
    expect(verified).to.include({ status: 1 });
    expect(verified.stdout).to.include('pool nvme@b was not checked');
    expect((await tool('a', 'doctor')).stdout).to.match(/WARNING +peer +host b cannot be reached/);
    expect((await tool('c', 'recover')).stderr).to.include('It waits for host a or b');
    damage('a');
    expect((await tool('a', 'recover')).stderr).to.match(/damaged in pool nvme@a.*Run this on host b/);
    expect((await tool('a', 'recover', '--salvage', 'vm')).stderr).to.include('gives up the copy of the log on host b');
    expect((await tool('b', 'recover')).stdout).to.include('Drained 1');
    expect(image().equals(PATTERN)).to.equal(true);
  });

  it('salvage what one copy has, and list the other as given up', async () => {
    await stage();
    await kill('a', 'b');
    damage('a');
    expect((await tool('a', 'recover', '--salvage', '--yes', 'vm')).stdout).to.include('put aside');
    expect(image().subarray(8192).equals(PATTERN.subarray(8192))).to.equal(true);
    expect((await cluster.record('vm')).shared.stale.map(({ pool }) => pool)).to.include('nvme@b');
  });

  it("report what a salvage has lost while the other copy's agent runs", async () => {
    await stage();
    await kill('a', 'b');
    damage('a');
    damage('b');
    // With the image away, host b cannot take the disk over, and only holds its copy.
    renameSync(box.path('slow'), box.path('away'));
    await launch('b');
    await waitFor('host b to give up', () => cluster.agents.b.stderr.includes('cannot open the disk'));
    renameSync(box.path('away'), box.path('slow'));
    const { stdout, stderr } = await tool('a', 'recover', '--salvage', '--yes', 'vm');
    expect(stdout, stderr).to.match(/The rest is lost.*put aside in .*\.damaged-/);
  });

  it('say which hosts a disk waits for, and free their copies after a discard', async () => {
    await stage(['a', 'b', 'c']);
    await kill('a', 'b');
    await cluster.until('c', 'the disk to wait', ({ disks }) => disks[0].waitsForHosts?.join() === 'a,b');
    expect((await cluster.run('c', 'status')).stdout).to.include('waiting for host a or b');
    await cluster.must('c', 'host', 'remove', 'a');
    expect((await cluster.run('c', 'host', 'remove', 'b')).stderr).to.include('has the only copy');
    expect((await cluster.run('c', 'drain')).status).to.equal(1);
    const old = segmentsOn('b');
    expect(await tool('c', 'recover', '--discard-staged', '--yes', 'vm')).to.include({ status: 0 });
    await launch('b');
    await cluster.qemuIo('b', 'vm', 'read -P 0 0 1M');
    await waitFor('the old copy to go', () => !old.some((path) => existsSync(path)));
  });

  it('rebuild a lost catalog on a host that has no copy', async () => {
    await stage();
    await kill('a', 'b');
    rmSync(box.path('catalog'), { recursive: true });
    const { status, stdout } = await tool('c', 'catalog', 'rebuild', '--yes');
    expect(stdout).to.include('may hold staged writes').and.include('is on host a and host b');
    expect(status).to.equal(0);
    await launch('b');
    await cluster.qemuIo('b', 'vm', 'read -P 0x5a 0 1M');
  });

  it('notice an old or a lost catalog by the logs, where a record has no backup', async () => {
    await stage();
    await cluster.must('a', 'drain');
    await cluster.agents.a.stop();
    await cluster.agents.b.stop();
    cpSync(box.path('catalog'), box.path('old'), { recursive: true });
    await Promise.all(['a', 'b'].map(launch));
    await cluster.qemuIo('a', 'vm', 'write -P 0x6b 0 1M');
    await kill('a', 'b');
    for (const path of ['catalog', 'slow/vm.raw.forebay-records']) rmSync(box.path(path), { recursive: true });
    expect((await tool('a', 'catalog', 'rebuild', '--dry-run')).stdout).to.include(
      'may hold staged writes of some disk',
    );
    cpSync(box.path('old'), box.path('catalog'), { recursive: true });
    expect((await tool('a', 'recover')).stderr).to.include('is older than the pool');
    expect((await tool('a', 'catalog', 'rebuild', '--dry-run')).stdout).to.include('holds newer writes');
    expect((await tool('c', 'catalog', 'rebuild', '--dry-run')).stdout).to.include(
      'not known whether its record is up to date',
    );
  });

  it('suggest local: true to a host that has a drive of its own under the name of a shared pool', async () => {
    cluster = await Cluster.of(box, ['a']);
    await cluster.create('a', 'vm');
    writeFileSync(fileOf('b'), JSON.stringify({ ...cluster.config, pools: { ssd: { path: 'slow' } } }));
    const agent = await cluster.launch('b', '--config', fileOf('b'));
    await agent.until('it made the suggestion', () => agent.stderr.includes('local: true'));
    expect((await tool('b', 'doctor')).stdout).to.include('add "local: true"');
  });
});
