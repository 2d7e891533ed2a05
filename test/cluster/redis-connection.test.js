import { expect } from 'chai';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { createServer } from 'node:tls';
import { readConfig } from '../../src/agent/config/config.js';
import { checkRedis } from '../../src/agent/doctor/redis.js';
import { RedisBus } from '../../src/cluster/redis-bus.js';
import { Cluster, startRedis } from '../support/cluster.js';
import { quietEnvironment } from '../support/nbd.js';
import { eachInSandbox, waitFor } from '../support/processes.js';

describe("an agent's connection to Redis", () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  const optionsOf = async (redis) => (await readConfig(new Cluster(box, { redis }).file)).redis;
  const campaigns = (bus) => bus.campaign('a', 0, true).catch(() => undefined);

  async function openBus(redis) {
    const lines = [];
    const log = (fields, message) => lines.push(`${message} ${JSON.stringify(fields)}`);
    const env = { ...quietEnvironment, logger: { debug() {}, info: log, warn: log, error: log } };
    const bus = new RedisBus(env, 'test', 'a', await optionsOf(redis));
    box.defer(() => bus.close());
    return Object.assign(bus, { lines });
  }

  function makeCertificate() {
    const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', 'key.pem'];
    const names = ['-subj', '/CN=redis', '-addext', 'subjectAltName=DNS:localhost,DNS:redis.test,IP:127.0.0.1'];
    return box.must('openssl', 'req', '-x509', ...key, ...names, '-out', 'cert.pem');
  }

  /** Ends TLS in front of a server, as hosted Redis does, and notes the names that clients ask for. */
  async function startProxy(portBehind) {
    const names = new Set();
    const [key, cert] = ['key.pem', 'cert.pem'].map((name) => readFileSync(box.path(name)));
    const proxy = createServer({ key, cert }, (client) => {
      names.add(client.servername);
      const server = connect(portBehind(), '127.0.0.1').on('error', () => client.destroy());
      client.on('error', () => server.destroy());
      client.pipe(server).pipe(client);
    }).listen(0, '127.0.0.1');
    await once(proxy, 'listening');
    box.defer(() => proxy.close());
    return { port: proxy.address().port, names };
  }

  it('names the server over TLS, unless it is given by its IP address', async () => {
    const [redis] = await Promise.all([startRedis(box), makeCertificate()]);
    for (const [host, servername, sent] of [
      ['localhost', undefined, 'localhost'],
      ['127.0.0.1', undefined, false],
      ['localhost', 'redis.test', 'redis.test'],
    ]) {
      const { port, names } = await startProxy(() => redis.port);
      const settings = { url: `rediss://${host}:${port}`, tls: { ca: 'cert.pem', servername } };
      const bus = await openBus(settings);
      await waitFor('an election', () => campaigns(bus));
      expect((await checkRedis(await optionsOf(settings), 'test'))[0].verdict).to.equal('ok');
      expect([...names]).to.deep.equal([sent]);
    }
  });

  it('logs in to a Sentinel as a user, and names both it and the primary over TLS', async () => {
    await makeCertificate();
    const redis = await startRedis(box);
    const primary = await startProxy(() => redis.port);
    const watching = ['resolve-hostnames yes', 'announce-hostnames yes', `monitor main localhost ${primary.port} 1`];
    const users = ['user default off', 'user watcher on >watch ~* &* +@all'];
    const settings = ['port PORT', ...users, ...watching.map((line) => `sentinel ${line}`)];
    const sentinel = await startRedis(box, { settings, args: ['--sentinel'] });
    const front = await startProxy(() => sentinel.port);
    const bus = await openBus({
      sentinels: [`localhost:${front.port}`],
      name: 'main',
      sentinelUsername: 'watcher',
      sentinelPassword: 'watch',
      tls: { ca: 'cert.pem' },
    });
    await waitFor('an election', () => campaigns(bus));
    expect([...front.names, ...primary.names]).to.deep.equal(['localhost', 'localhost']);
  });

  it('logs once that Redis refuses its commands, and once that this has ended', async () => {
    const redis = await startRedis(box, { settings: ['port PORT', 'maxmemory 1'] });
    const bus = await openBus(redis.url);
    await waitFor('a complaint', () => campaigns(bus).then(() => bus.lines.length));
    await campaigns(bus);
    await redis.cli('config', 'set', 'maxmemory', '0');
    await waitFor('the end of it', () => campaigns(bus).then(() => bus.lines.length > 1));
    await campaigns(bus);
    expect(bus.lines).to.have.length(2);
    expect(bus.lines[0]).to.match(/^Redis refuses commands.*OOM.*at its maxmemory/);
    expect(bus.lines[1]).to.match(/^Redis accepts commands again/);
  });

  it('logs that it may not subscribe', async () => {
    const redis = await startRedis(box, { settings: ['port PORT', 'user default on nopass ~* resetchannels +@all'] });
    const bus = await openBus(redis.url);
    expect(await waitFor('a complaint', () => bus.lines[0])).to.match(/refuses commands.*NOPERM.*forebay:test:\*/);
  });

  it('keeps the password out of the log when Redis repeats it', async () => {
    const settings = ['port PORT', 'rename-command AUTH ""', 'rename-command HELLO ""'];
    const redis = await startRedis(box, { settings });
    const bus = await openBus({ url: redis.url, password: 'correct-horse' });
    expect(await waitFor('a complaint', () => bus.lines[0]))
      .to.include('unknown command')
      .and.not.include('horse');
  });
});
