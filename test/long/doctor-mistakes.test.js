import { expect } from 'chai';
import { cpSync, mkdirSync, readdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { Cluster, places, startRedis } from '../support/cluster.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';

describe("forebay doctor, after an operator's mistake", () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /** Gives the findings by `SUBJECT: CHECK`, and the names of those that failed. */
  async function doctor({ file }) {
    const { status, stdout } = await box.forebay('doctor', '--json', '--config', file);
    const found = Object.fromEntries(JSON.parse(stdout).findings.map((it) => [`${it.subject}: ${it.check}`, it]));
    const failed = Object.keys(found).filter((name) => found[name].verdict === 'failure');
    expect(status).to.equal(failed.length > 0 ? 1 : 0);
    return { failed, found };
  }

  it('fails a Redis that could elect no coordinator, says why, and leaves no key in it', async () => {
    const redis = await startRedis(box);
    const cluster = new Cluster(box, { redis: redis.url });
    for (const [harm, cure, cause, fix] of [
      ['config set maxmemory 1', 'config set maxmemory 0', /OOM/, /maxmemory/],
      ['config set min-replicas-to-write 1', 'config set min-replicas-to-write 0', /NOREPLICAS/, /min-replicas/],
      [`replicaof 127.0.0.1 ${redis.port}`, 'replicaof no one', /READONLY/, /primary/],
      ['acl setuser default -pexpire', 'acl setuser default +pexpire', /can't run/, /PEXPIRE/],
      ['acl setuser default resetkeys ~forebay:test:coordinator', 'acl setuser default ~*', /NOPERM/, /test:\*/],
    ]) {
      await redis.cli(...harm.split(' '));
      const { failed, found } = await doctor(cluster);
      expect(failed, harm).to.deep.equal(['redis: scripts']);
      expect(found['redis: scripts'].message).to.match(cause);
      expect(found['redis: scripts'].fix).to.match(fix);
      await redis.cli(...cure.split(' '));
      expect(await redis.cli('dbsize')).to.equal('0\n');
    }
    await redis.cli('acl', 'setuser', 'default', 'resetkeys', '~forebay:test:*', 'resetchannels', '&forebay:test:*');
    expect((await doctor(cluster)).failed).to.deep.equal([]);
    expect((await doctor(new Cluster(box, { redis: `${redis.url}/99` }))).failed).to.deep.equal(['redis: reachable']);
  });

  it('fails two pools that are one directory, or copies of one', async () => {
    const both = ['pool one: separate', 'pool two: separate'];
    const cluster = new Cluster(box, { pools: places({}, 'one', 'two') });
    expect((await doctor(cluster)).failed).to.deep.equal([]);
    mkdirSync(box.path('one'));
    symlinkSync('one', box.path('two'));
    expect((await doctor(cluster)).failed).to.deep.equal(both);
    rmSync(box.path('two'));
    await box.must('truncate', '-s', '1M', 'image');
    await (await box.serve('image', '--staging', 'one')).stop();
    cpSync(box.path('one'), box.path('two'), { recursive: true });
    expect((await doctor(cluster)).failed).to.deep.equal(both);
    const unmade = new Cluster(box, { pools: { one: { path: 'new' }, two: { path: 'new' } } });
    expect((await doctor(unmade)).failed).to.deep.equal(both);
  });

  it('warns of pools in different zones on one device', async () => {
    await box.mountSmall('apart', '16M');
    const { found } = await doctor(new Cluster(box, { pools: places({}, 'one', 'two', 'apart') }));
    expect(found['pool one: zone']).to.include({ verdict: 'warning' });
    expect(found).not.to.have.property('pool apart: zone');
    const together = await doctor(new Cluster(box, { pools: places({ zone: 'rack' }, 'one', 'two') }));
    expect(together.found).not.to.have.property('pool one: zone');
  });

  for (const local of [false, true]) {
    it(`fails a missing catalog when a ${local ? 'local' : 'shared'} pool has been used, though it holds no log`, async () => {
      const cluster = await Cluster.of(box, ['a'], { pools: places({ local }, 'ssd') });
      if (local) await cluster.create('a', 'vm').then(() => cluster.qemuIo('a', 'vm', 'write 0 4k'));
      await cluster.agents.a.stop();
      expect((await doctor(cluster)).found['catalog: level'].verdict).to.equal('ok');
      renameSync(box.path('catalog/test'), box.path('away'));
      const { failed, found } = await doctor(cluster);
      expect(failed).to.deep.equal(['pool ssd: identity']);
      expect(found['catalog: identity'].message).to.include('holds no catalog');
    });
  }

  it('warns of a catalog at an old level', async () => {
    mkdirSync(box.path('catalog/test/hosts'), { recursive: true });
    const { found } = await doctor(new Cluster(box));
    expect(found['catalog: level'].fix).to.include('forebay catalog upgrade');
  });

  it('passes neither a record that it cannot read nor the datastore of that disk', async () => {
    const cluster = new Cluster(box);
    await cluster.start('a');
    await cluster.create('a', 'vm');
    await cluster.agents.a.stop();
    const entries = readdirSync(box.path('catalog/test/disks'), { recursive: true, withFileTypes: true });
    for (const it of entries.filter((entry) => entry.isFile())) writeFileSync(`${it.parentPath}/${it.name}`, 'rot');
    const { failed, found } = await doctor(cluster);
    expect(failed).to.deep.equal(['catalog: readable']);
    expect(found['datastore slow: identity'].verdict).to.equal('warning');
  });

  it('warns, as config check does, of a schedule with both a day and a weekday', async () => {
    const cluster = new Cluster(box, { schedules: [{ at: '0 2 1 * mon', drain: 'all' }] });
    expect((await doctor(cluster)).found['configuration: schedule'].verdict).to.equal('warning');
    expect(await box.must(FOREBAY, 'config', 'check', cluster.file)).to.match(/\nWarning: .*weekday/);
  });
});
