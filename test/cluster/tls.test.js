import { expect } from 'chai';
import { lstatSync, mkdirSync, readdirSync, readFileSync, renameSync } from 'node:fs';
import { Cluster, startRedis } from '../support/cluster.js';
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
    await cluster.ask('b', { command: 'set', disk: 'vm', allow: ['alice'] });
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

  it("refuses a limited disk to everybody when there is no TLS, under an agent's name too", async () => {
    const cluster = new Cluster(box);
    await cluster.start('a');
    await cluster.create('a', 'vm');
    await cluster.ask('a', { command: 'set', disk: 'vm', allow: ['alice'] });
    for (const name of ['vm', 'vm/b/1']) expect(await messageOf(cluster.connect('a', name))).to.match(/limited/);
    await cluster.ask('a', { command: 'set', disk: 'vm', allow: [] });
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
    const all = () => readdirSync(box.directory, { recursive: true });
    const given = new Set(all());
    box.env.FOREBAY_LOG_LEVEL = 'debug';
    const umask = process.umask(0);
    box.defer(() => process.umask(umask));

    const [{ port }] = await Promise.all(['a', 'b'].map((id) => launch(cluster, id)));
    await cluster.start();
    await cluster.create('a', 'vm');
    await cluster.create('a', 'inner');
    await cluster.qemuIo('b', 'vm', 'write -P 7 0 1M', 'read -P 7 0 1M');
    const image = `nbds://alice@127.0.0.1:${port}/inner?tls-psk-file=given/keys.psk`;
    const servers = await Promise.all([
      box.serve(image, '--staging', 'pool', '--staging-size', '8M', '--tls-certificates', 'given'),
      box.serve('lone.raw', '--size', '1M', '--staging-size', '8M', '--listen', 'unix:lone.sock'),
    ]);
    for (const socket of ['nbd.sock', 'lone.sock']) await box.qemuIo(box.uri(socket), 'write 0 4k');
    const results = await Promise.all([
      cluster.run('a', 'status', '--json'),
      box.forebay('status', '--json'),
      box.forebay('config', 'check', cluster.file, '--json'),
      ...mistakes.map((file) => box.forebay('config', 'check', file)),
      box.forebay('serve', 'lone.raw', '--tls-psk', `alice:${keys[1]}`),
      box.forebay('serve', `nbds://alice:${keys[1]}@127.0.0.1:${port}/inner`),
    ]);
    expect(results.map((it) => it.status).join('')).to.equal('0002222222');

    const created = all().filter((path) => !given.has(path));
    expect(created.length).to.be.above(30);
    const modeOf = (path) => lstatSync(box.path(path), { throwIfNoEntry: false })?.mode ?? 0;
    expect(created.filter((path) => modeOf(path) & 0o077)).to.deep.equal([]);

    const logged = cluster.agents.a.stderr.length;
    await box.must('redis-cli', '-u', url.replace('//', '//default'), 'acl', 'setuser', 'default', 'resetpass', '>new');
    await box.must('redis-cli', '-p', String(redis.port), '-a', 'new', 'client', 'kill', 'user', 'default');
    await waitFor('a complaint', () => /WRONGPASS|redis/i.test(cluster.agents.a.stderr.slice(logged)), 10_000);
    const shown = [...results, ...servers, ...Object.values(cluster.agents)].map((it) => it.stdout + it.stderr).join();
    expect(shown).to.include('a client connected');
    for (const secret of [password, ...keys, pem.split('\n')[2]]) expect(shown).not.to.include(secret);
  });
});
