import { expect } from 'chai';
import { cpSync, lstatSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { runHook } from '../../src/agent/platform/hooks.js';
import { Cluster, freePort, startRedis } from '../support/cluster.js';
import { namesIn } from '../support/files.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';
import { addKeys, Authority, connectAs, tcpAddressOf, tlsUri } from '../support/tls.js';

describe('a cluster with TLS', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const messageOf = async (work) => (await failureOf(work)).message;

  async function launch(cluster, id, ...flags) {
    const sockets = ['--listen', `unix:${id}.sock`, '--listen', '127.0.0.1:0', '--admin', `unix:${id}.admin`];
    const agent = box.start(FOREBAY, ['agent', '--config', cluster.file, '--host-id', id, ...sockets, ...flags]);
    await agent.until('it served', () => agent.stdout.includes('Serving'));
    cluster.agents[id] = agent;
    return tcpAddressOf(agent);
  }

  it('forwards with certificates, and holds a limit on every host and against posing as an agent', async () => {
    const authority = await Authority.create(box);
    await authority.clients('alice', 'bob', 'a', 'b');
    for (const id of ['a', 'b']) await authority.issue(id, 'server', `/CN=${id}`);
    const cluster = new Cluster(box, { redis: (await startRedis(box)).url });
    const [a, b] = await Promise.all(['a', 'b'].map((id) => launch(cluster, id, '--tls-certificates', id)));
    await cluster.start();
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write -P 7 0 1M');
    const early = await connectAs(box, 'bob', b, 'vm');
    expect(await cluster.must('b', 'disk', 'set', 'vm', '--allow', 'alice')).to.include('Only alice may connect');
    const read = async (client) => (await client.send({ command: 0, offset: 0, length: 1 })).data[0];
    expect(await read(early)).to.equal(7);

    for (const [id, address] of Object.entries({ a, b })) {
      expect(await read(await connectAs(box, 'alice', address, 'vm'))).to.equal(7);
      for (const name of ['bob', id])
        expect(await messageOf(connectAs(box, name, address, 'vm'))).to.match(/limited to named/);
      expect(await messageOf(cluster.connect(id, 'vm'))).to.match(/requires TLS/);
      const list = (name) => box.must('nbdinfo', '--list', tlsUri(box, address, '', name));
      expect(await list('alice')).to.include('export="vm"');
      expect(await list('bob')).not.to.include('export=');
    }
    for (const name of ['alice', 'bob'])
      expect(await messageOf(connectAs(box, name, a, 'vm/b/1'))).to.match(/is not an agent/);
    await failureOf(cluster.connect('a', 'vm/b/1'));

    const { clients } = await cluster.json('b', 'disk', 'show', 'vm');
    expect(clients.map(({ uri }) => uri.split(':')[0])).to.deep.equal(['nbds+unix', 'nbds']);
    for (const { qemu } of clients) {
      const [, credentials, , drive] = qemu.replace('/PATH/TO/CREDENTIALS', 'alice').replaceAll("'", '').split(' ');
      const options = ['--object', credentials, '--image-opts', drive.replace('if=virtio,', '')];
      await box.must('qemu-io', '-c', 'read -P 7 0 1M', ...options);
    }

    renameSync(box.path('catalog'), box.path('away'));
    expect(await read(await connectAs(box, 'alice', a, 'vm'))).to.equal(7);
    expect(await messageOf(connectAs(box, 'bob', a, 'vm'))).to.match(/limited to named/);
    renameSync(box.path('away'), box.path('catalog'));

    const guest = await connectAs(box, 'alice', b, 'vm');
    await guest.send({ command: 1, offset: 0, length: 1, data: Buffer.from([8]) });
    await cluster.untilOwned('vm', 'b');
    expect(await messageOf(connectAs(box, 'bob', b, 'vm'))).to.match(/limited to named/);
    expect(await read(await connectAs(box, 'alice', a, 'vm'))).to.equal(8);
  });

  it('takes only the listed identities for agents', async () => {
    addKeys(box, 'keys', 'own', 'listed');
    const cluster = new Cluster(box, { tls: { psk: 'keys/keys.psk', user: 'own', agents: ['listed'] } });
    const { port } = await launch(cluster, 'a');
    await cluster.create('a', 'vm');
    const ask = (user) => box.run('nbdinfo', `nbds://${user}@127.0.0.1:${port}/vm/b/1?tls-psk-file=keys/keys.psk`);
    expect([(await ask('listed')).status, (await ask('own')).status]).to.deep.equal([0, 1]);
  });

  it('takes new keys at SIGHUP, and keeps the old ones while the file is bad', async () => {
    addKeys(box, 'keys', 'alice');
    addKeys(box, 'next', 'bob');
    const cluster = new Cluster(box, { tls: { psk: 'agent/keys.psk' } });
    cpSync(box.path('keys'), box.path('agent'), { recursive: true });
    const { port } = await launch(cluster, 'a');
    await cluster.create('a', 'vm');
    const ask = (user, keys) => box.run('nbdinfo', `nbds://${user}@127.0.0.1:${port}/vm?tls-psk-file=${keys}/keys.psk`);
    const reload = async (text, answer) => {
      writeFileSync(box.path('agent/keys.psk'), text);
      cluster.signal('a', 'SIGHUP');
      await waitFor('an answer', () => cluster.agents.a.stderr.includes(answer));
      return [(await ask('alice', 'keys')).status, (await ask('bob', 'next')).status];
    };
    expect(await reload('bob:', 'the old ones stay')).to.deep.equal([0, 1]);
    expect(await reload(readFileSync(box.path('next/keys.psk')), 'reloaded the configuration')).to.deep.equal([1, 0]);
  });

  it("refuses a limited disk to everybody when there is no TLS, under an agent's name too", async () => {
    addKeys(box, 'keys', 'alice');
    const cluster = new Cluster(box);
    await launch(cluster, 'a', '--tls-psk', 'keys/keys.psk');
    await cluster.create('a', 'vm');
    await cluster.ask('a', { command: 'set', disk: 'vm', allow: ['alice'] });
    await cluster.agents.a.stop();
    await cluster.start('a');
    for (const name of ['vm', 'vm/b/1']) expect(await messageOf(cluster.connect('a', name))).to.match(/limited/);
    await cluster.must('a', 'disk', 'set', 'vm', '--allow-anyone');
    expect(await messageOf(cluster.ask('a', { command: 'set', disk: 'vm', allow: ['bob'] }))).to.match(/without TLS/);
    (await cluster.connect('a', 'vm')).close();
  });

  it('shows no secret, and keeps every file private whatever the umask', async () => {
    const password = 'correct-horse-battery';
    mkdirSync(box.path('given'));
    const authority = await Authority.create(box, 'given/authority');
    await authority.issue('given', 'server', '/CN=server');
    const pem = readFileSync(box.path('given/server-key.pem'), 'utf8');
    const keys = addKeys(box, 'given', 'forebay', 'alice');
    const redis = await startRedis(box, { settings: ['port PORT', `requirepass ${password}`] });
    const url = redis.url.replace('//', `//:${password}@`);
    const cluster = new Cluster(box, { redis: url, tls: { psk: 'given/keys.psk' } });
    const mistakes = [
      { redis: `${url}/x` },
      { redis: { url, tls: { key: pem } } },
      { tls: { psk: `alice:${keys[1]}` } },
      { tls: { psk: 'given/keys.psk', user: `alice:${keys[1]}` } },
      { tls: { psk: 'given/server-key.pem' } },
    ].map((settings, index) => new Cluster(box, { cluster: `wrong${index}`, ...settings }).file);
    const all = () => namesIn(box.directory);
    const given = new Set(all());
    box.env.FOREBAY_LOG_LEVEL = 'debug';
    const umask = process.umask(0);
    box.defer(() => process.umask(umask));

    const metrics = `127.0.0.1:${await freePort()}`;
    const [{ port }] = await Promise.all([launch(cluster, 'a', '--metrics', metrics), launch(cluster, 'b')]);
    await cluster.start();
    await cluster.create('a', 'vm');
    await cluster.create('a', 'inner');
    await cluster.qemuIo('b', 'vm', 'write -P 7 0 1M', 'read -P 7 0 1M');
    await cluster.ask('a', { command: 'drain', disk: 'vm' });
    // The cache is free to drop a fill, so the guest reads until one is kept.
    await waitFor('a cache file', async () => {
      await cluster.qemuIo('b', 'vm', 'read -P 7 0 1M');
      return all().some((path) => /^ssd.*\.cache$/.test(path));
    });
    const image = `nbds://alice@127.0.0.1:${port}/inner?tls-psk-file=given/keys.psk`;
    const servers = await Promise.all([
      box.serve(image, '--staging', 'pool', '--staging-size', '8M', '--tls-certificates', 'given'),
      box.serve('lone.raw', '--size', '1M', '--staging-size', '8M', '--listen', 'unix:lone.sock'),
    ]);
    for (const socket of ['nbd.sock', 'lone.sock']) await box.qemuIo(box.uri(socket), 'write 0 4k');
    const results = await Promise.all([
      cluster.run('a', 'status', '--json'),
      cluster.run('a', 'disk', 'show', 'vm'),
      box.forebay('status', '--json'),
      box.forebay('config', 'check', cluster.file, '--json'),
      ...mistakes.map((file) => box.forebay('config', 'check', file)),
      box.forebay('serve', 'lone.raw', '--tls-psk', `alice:${keys[1]}`),
      box.forebay('serve', `nbds://alice:${keys[1]}@127.0.0.1:${port}/inner`),
    ]);
    expect(results.map((it) => it.status).join('')).to.equal('00002222222');
    results.push(await box.forebay('doctor', '--config', cluster.file, '--json'));
    const scraped = await (await fetch(`http://${metrics}/metrics`)).text();
    expect(scraped).to.include('forebay_');

    const created = all().filter((path) => !given.has(path));
    expect(created.length).to.be.above(30);
    const modeOf = (path) => lstatSync(box.path(path), { throwIfNoEntry: false })?.mode ?? 0;
    expect(created.filter((path) => modeOf(path) & 0o077)).to.deep.equal([]);

    const logged = cluster.agents.a.stderr.length;
    await box.must('redis-cli', '-u', url.replace('//', '//default'), 'acl', 'setuser', 'default', 'resetpass', '>new');
    await box.must('redis-cli', '-p', String(redis.port), '-a', 'new', 'client', 'kill', 'user', 'default');
    await waitFor('a complaint', () => /WRONGPASS|redis/i.test(cluster.agents.a.stderr.slice(logged)));
    const shown = [...results, ...servers, ...Object.values(cluster.agents)].map((it) => it.stdout + it.stderr).join();
    expect(shown).to.include('a client connected');
    for (const secret of [password, ...keys, pem.split('\n')[2]]) expect(shown + scraped).not.to.include(secret);
  });

  it('quotes no password that YAML cannot read', async () => {
    const check = async (start, index) => {
      writeFileSync(box.path(`${index}.yaml`), `redis:\n  password: ${start}hunter2\n`);
      expect((await box.forebay('config', 'check', `${index}.yaml`)).stderr)
        .to.include('needs quotes')
        .and.not.to.include('hunter2');
    };
    await Promise.all(['*', '|', '!a!'].map(check));
  });

  it("quotes a failed hook's complaint, and not its arguments", async () => {
    const failure = (...fenceCommand) =>
      messageOf(runHook({ path: box.path('file'), fenceCommand }, 'fenceCommand', ['b']));
    expect(await failure('sh', '-c', 'echo no route >&2; exit 3', 'hunter2')).to.equal(
      'fenceCommand failed: sh ended with 3: no route',
    );
    expect(await failure('./missing', 'hunter2')).to.equal('fenceCommand failed: ./missing ended with ENOENT');
  });
});
