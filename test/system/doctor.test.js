import { expect } from 'chai';
import { chmodSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { Cluster, freePort, startRedis } from '../support/cluster.js';
import { expectRefusal } from '../support/commands.js';
import { namesIn } from '../support/files.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';
import { addKeys } from '../support/tls.js';

const SECRET = 'correct-horse';

describe('forebay doctor', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /** Gives the failures as `SUBJECT: CHECK`, and all findings by that name. */
  async function doctor(...args) {
    const { status, stdout, stderr } = await box.forebay('doctor', '--json', ...args);
    expect(stdout + stderr).not.to.include(SECRET);
    const { findings } = JSON.parse(stdout);
    const nameOf = ({ subject, check }) => `${subject.replace(box.path('/'), '')}: ${check}`;
    const failed = findings.filter(({ verdict }) => verdict === 'failure').map(nameOf);
    for (const { verdict, fix } of findings) expect(fix === null).to.equal(verdict === 'ok');
    expect(status).to.equal(failed.length > 0 ? 1 : 0);
    return { failed, found: Object.fromEntries(findings.map((finding) => [nameOf(finding), finding])) };
  }

  const listAll = () => namesIn(box.directory);
  const temporaryFiles = () => listAll().filter((name) => name.includes('.forebay-doctor'));

  it('passes a host before its first start, and creates nothing', async () => {
    const { file } = new Cluster(box);
    const before = listAll();
    const text = await box.must(FOREBAY, 'doctor', '--config', file);
    expect(text).to.match(/WARNING +device +it is on the same device as datastore slow\n +Fix: /);
    expect(listAll()).to.deep.equal(before);
    await expectRefusal(box, 2, /say what to check/, 'doctor');
  });

  it('works beside an agent, and tells each mount from a bare mount point', async () => {
    const cluster = await Cluster.of(box, ['a']);
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write -P 7 0 4k');
    const { failed, found } = await doctor('--config', cluster.file);
    expect(failed).to.deep.equal([]);
    for (const name of [
      'pool ssd: identity',
      'pool ssd: direct-io',
      'catalog: locks',
      'datastore slow: holes',
      'redis: messages',
      'redis: clock',
    ])
      expect(found[name].verdict, name).to.equal('ok');
    expect(await cluster.redis.cli('keys', '*')).to.match(/^forebay:test:coordinator:\w+:0\n$/);
    await cluster.qemuIo('a', 'vm', 'read -P 7 0 4k');
    await cluster.agents.a.stop();
    expect(temporaryFiles()).to.deep.equal([]);

    renameSync(box.path('catalog'), box.path('catalog.away'));
    expect((await doctor('--config', cluster.file)).failed).to.deep.equal(['pool ssd: identity']);
    renameSync(box.path('catalog.away'), box.path('catalog'));
    for (const name of ['ssd', 'slow']) {
      renameSync(box.path(name), box.path(`${name}.away`));
      mkdirSync(box.path(name));
    }
    expect((await doctor('--config', cluster.file)).failed).to.deep.equal([
      'pool ssd: identity',
      'datastore slow: identity',
    ]);
  });

  it('asks of a local pool neither sharing nor an id, and of the catalog direct I/O for its fences', async () => {
    const cluster = await Cluster.of(box, ['a'], { pools: { own: { path: 'own', capacity: '64M', local: true } } });
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write 0 4k');
    const { failed, found } = await doctor('--config', cluster.file);
    expect(failed).to.deep.equal([]);
    expect(found).not.to.have.property('pool own: identity');
    expect(found['pool own: file-system'].message).not.to.include('local to this host');
    expect(found['catalog: direct-io'].verdict).to.equal('ok');
  });

  it('counts the read cache towards the capacity of a pool', async () => {
    await box.mountSmall('ssd', '64M');
    const { file } = new Cluster(box, { pools: { ssd: { path: 'ssd', capacity: '40M' } } });
    mkdirSync(box.path('ssd/cache/test/a'), { recursive: true });
    writeFileSync(box.path('ssd/cache/test/a/0'), Buffer.alloc(30 * 2 ** 20, 1));
    const space = async () => (await doctor('--config', file)).found['pool ssd: space'].verdict;
    expect(await space()).to.equal('ok');
    renameSync(box.path('ssd/cache/test'), box.path('ssd/cache/another'));
    expect(await space()).to.equal('warning');
  });

  it('finds TLS keys that are missing or that others can read', async () => {
    const { file } = new Cluster(box, { tls: { psk: 'keys/keys.psk' } });
    expect((await doctor('--config', file)).failed).to.deep.equal(['tls: credentials']);
    const [key] = addKeys(box, 'keys', 'guest');
    chmodSync(box.path('keys/keys.psk'), 0o644);
    const { failed, found } = await doctor('--config', file);
    expect(failed).to.deep.equal([]);
    expect(found['tls: privacy'].message).to.include('chmod 600');
    expect(JSON.stringify(found)).not.to.include(key);
  });

  it('finds directories that are missing, read-only, in memory or small', async () => {
    for (const [name, type, options] of [
      ['locked', 'tmpfs', 'ro'],
      ['memory', 'ramfs', 'mode=777'],
    ]) {
      mkdirSync(box.path(name));
      await box.asRoot('mount', '-t', type, '-o', options, 'none', name);
      box.defer(() => box.asRoot('umount', '--lazy', name));
    }
    const { failed, found } = await doctor('missing', 'locked', 'memory');
    expect(failed).to.deep.equal([
      'directory missing: exists',
      'directory locked: file-system',
      'directory locked: writable',
      'directory memory: file-system',
    ]);
    for (const check of ['space', 'direct-io', 'holes'])
      expect(found[`directory memory: ${check}`].verdict, check).to.equal('warning');
  });

  it('gives up on a hung mount and a hung Redis, exits, and tidies up when the mount is back', async () => {
    const redis = await startRedis(box);
    const pool = await box.mountSmall('ssd', '16M');
    const { file } = new Cluster(box, { redis: redis.url });
    await pool.freeze();
    redis.process.kill('SIGSTOP');
    expect((await doctor('--config', file)).failed).to.deep.equal(['pool ssd: answers', 'redis: reachable']);
    await pool.thaw();
    await waitFor('nothing to use the mount', () =>
      pool
        .whileUnmounted(async () => {})
        .then(
          () => true,
          () => false,
        ),
    );
    expect(temporaryFiles()).to.deep.equal([]);
  });

  it('says what Redis refuses, and never the password', async () => {
    const [strict, old] = await Promise.all([
      startRedis(box, { settings: ['port PORT', `user agent on >${SECRET} ~* resetchannels +@all -eval`] }),
      startRedis(box, { settings: ['port PORT', 'rename-command AUTH ""', 'rename-command HELLO ""'] }),
    ]);
    for (const [login, port, expected, pattern] of [
      [`agent:${SECRET}`, strict.port, ['redis: scripts', 'redis: messages'], /NOPERM/],
      [`agent:${SECRET}2`, strict.port, ['redis: reachable'], /WRONGPASS/],
      [`:${SECRET}`, old.port, ['redis: reachable'], /unknown command/],
      [`:${SECRET}`, await freePort(), ['redis: reachable'], /ECONNREFUSED/],
    ]) {
      const { failed, found } = await doctor(
        '--config',
        new Cluster(box, { redis: `redis://${login}@127.0.0.1:${port}` }).file,
      );
      expect(failed).to.deep.equal(expected);
      expect(found[expected[0]].message).to.match(pattern);
    }
  });

  it('warns of a low limit on descriptors', async () => {
    const text = await box.must('sh', '-c', 'ulimit -n 200 && exec "$0" doctor .', FOREBAY);
    expect(text).to.match(/WARNING +descriptors .* 200,/);
  });
});
