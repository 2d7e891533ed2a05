import { expect } from 'chai';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { connect as connectSecurely } from 'node:tls';
import { standaloneExports } from '../../src/host/exports.js';
import { AgentTls } from '../../src/frontend/tls.js';
import { listen } from '../../src/io/listen.js';
import { readCertificates } from '../../src/nbd/credentials.js';
import { NbdServer } from '../../src/frontend/server.js';
import { OPTION_REPLY_MAGIC } from '../../src/nbd/wire.js';
import { describeOnEachEngine } from '../support/engines.js';
import { listenFor, pack, quietEnvironment, requestBytes } from '../support/nbd.js';
import { Sandbox, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';
import { Authority, connectAs, RawTlsClient, showing } from '../support/tls.js';

const [EXPORT_NAME, LIST, STARTTLS, INFO, GO, STRUCTURED, LIST_CONTEXTS, SET_CONTEXT] = [1, 3, 5, 6, 7, 8, 9, 10];
const [ACK, POLICY, INVALID, TLS_REQUIRED] = [1, ...[2, 3, 5].map((number) => 2 ** 31 + number)];
const [READ, WRITE, DISCONNECT] = [0, 1, 2];
const NO_NAME = pack([4, 0], [2, 0]);
const ALLOCATION = pack([4, 0], [4, 1], [4, 15], 'base:allocation');

describeOnEachEngine('STARTTLS, byte by byte', () => {
  let box, tls;
  let sockets = 0;

  /** A server whose disk holds writes back until `release` is called. */
  async function start({ isUnix = false, allow = [], mostConnections, clock = quietEnvironment.clock } = {}) {
    const site = { writes: [], connections: [] };
    const released = new Promise((resolve) => (site.release = resolve));
    const device = {
      read: async (_, length) => Buffer.alloc(length),
      write: (_, data) => (site.writes.push(String(data)), released),
    };
    const disk = { name: 'vm', sizeBytes: 4096, attach: (connection) => (site.connections.push(connection), device) };
    site.nbd = new NbdServer({ ...quietEnvironment, clock }, standaloneExports(disk, allow), mostConnections);
    const accept = (socket) => site.nbd.accept(socket, { accept: tls.accept, isRequired: !isUnix });
    site.address = await listenFor(
      box,
      accept,
      isUnix ? { path: box.path(`${sockets++}`) } : { host: '127.0.0.1', port: 0 },
    );
    site.plain = (more) => RawTlsClient.greeted(box, { ...site.address, ...more });
    site.secure = async (name = 'alice') => (await site.plain()).startTls(showing(box, name));
    site.transmitting = async () => {
      const client = await site.secure();
      const before = site.connections.length;
      await client.option(GO, NO_NAME);
      // The client may hear the end of the handshake a moment before the server goes on.
      await waitFor('the server to take requests', () => site.connections.length > before);
      return client;
    };
    return site;
  }

  const write = (text) => pack(requestBytes({ command: WRITE, length: text.length }), text);

  before(async () => {
    box = new Sandbox();
    const authority = await Authority.create(box);
    await authority.issue('server', 'server', '/CN=server');
    await authority.issue('twofold', 'client', '/CN=alice/CN=bob');
    await authority.clients('alice', 'bob');
    tls = await AgentTls.load(quietEnvironment.logger, { certificates: box.path('server') }, false);
  });
  after(() => box.close());

  it('answers nothing on TCP before TLS, and starts it only once', async () => {
    const site = await start();
    const client = await site.plain();
    for (const option of [LIST, INFO, GO, STRUCTURED, LIST_CONTEXTS, SET_CONTEXT, 999])
      expect(await client.outcome(option, NO_NAME)).to.equal(TLS_REQUIRED);
    expect(await client.outcome(STARTTLS, pack('x'))).to.equal(INVALID);
    await client.startTls(showing(box, 'alice'));
    expect(await client.outcome(STARTTLS)).to.equal(INVALID);
    expect(await client.outcome(GO, NO_NAME)).to.equal(ACK);
    const old = await site.plain();
    old.sendOption(EXPORT_NAME);
    expect(await old.isClosedByServer()).to.equal(true);
  });

  it('forgets what was negotiated in the clear', async () => {
    const client = await (await start({ isUnix: true })).plain();
    expect(await client.outcome(STRUCTURED)).to.equal(ACK);
    await client.startTls(showing(box, 'alice'));
    await client.option(GO, NO_NAME);
    expect(await client.request({ command: READ, length: 1 })).not.to.have.property('chunk');
  });

  it('closes a connection with plaintext behind STARTTLS', async () => {
    const client = await (await start()).plain();
    client.socket.write(pack('IHAVEOPT', [4, STARTTLS], [4, 0], 'IHAVEOPT', [4, LIST], [4, 0]));
    expect(await client.isClosedByServer()).to.equal(true);
  });

  it('keeps a limited disk from others in every option', async () => {
    const site = await start({ isUnix: true, allow: ['alice'] });
    for (const [client, refusal] of [
      [await site.plain(), TLS_REQUIRED],
      [await site.secure('bob'), POLICY],
      [await site.secure('twofold'), POLICY],
    ]) {
      expect(await client.option(LIST)).to.have.length(1);
      await client.option(STRUCTURED);
      for (const option of [INFO, GO]) expect(await client.outcome(option, NO_NAME)).to.equal(refusal);
      for (const option of [LIST_CONTEXTS, SET_CONTEXT])
        expect(await client.outcome(option, ALLOCATION)).to.equal(POLICY);
      client.sendOption(EXPORT_NAME);
      expect(await client.isClosedByServer()).to.equal(true);
    }
    expect(await (await site.secure()).option(LIST)).to.have.length(2);
  });

  it('resumes no session', async () => {
    const site = await start();
    const certificates = await readCertificates(quietEnvironment.logger, box.path('alice'), 'client', true);
    const resuming = async (session) =>
      (await site.plain()).startTls((socket) => connectSecurely({ ...certificates, socket, session }));
    const [session] = await once((await resuming()).socket, 'session');
    const second = await resuming(session);
    await second.option(LIST);
    expect(second.socket.isSessionReused()).to.equal(false);
  });

  it('lets no client renegotiate, which could change its identity', async () => {
    const certificates = await readCertificates(quietEnvironment.logger, box.path('alice'), 'client', true);
    const client = await (await start()).plain();
    await client.startTls((socket) => connectSecurely({ ...certificates, socket, maxVersion: 'TLSv1.2' }));
    await client.option(LIST);
    const outcome = await new Promise((resolve) => client.socket.once('error', resolve).renegotiate({}, resolve));
    expect(outcome).to.be.an('error');
  });

  it('leaves a server that sends plaintext behind its answer to STARTTLS', async () => {
    const answer = pack([8, OPTION_REPLY_MAGIC], [4, STARTTLS], [4, ACK], [4, 0], 'more');
    const server = createServer((socket) => socket.end(pack('NBDMAGIC', 'IHAVEOPT', [2, 3], answer)).resume());
    box.defer(() => server.close());
    const address = await listen(server, { host: '127.0.0.1', port: 0 });
    expect((await failureOf(connectAs(box, 'alice', address, 'vm'))).message).to.match(/sent plaintext/);
  });

  it('answers a client that has closed its side', async () => {
    const site = await start();
    const client = await site.transmitting();
    client.socket.end(pack(write('hi'), requestBytes({ command: DISCONNECT })));
    await waitFor('the write', () => site.writes.length > 0);
    await (await site.transmitting()).request({ command: READ, length: 1 });
    site.release();
    expect(await client.reply()).to.include({ errno: 0 });
    expect(await client.isClosedByServer()).to.equal(true);
  });

  it('closes a connection whose records are damaged', async () => {
    const site = await start();
    const client = await site.transmitting();
    client.plain.write(pack([1, 23], [2, 0x303], [2, 32], Buffer.alloc(32)));
    await waitFor('the connection to be gone', () => site.nbd.connectionCount === 0);
  });

  for (const isUnix of [false, true]) {
    const kind = isUnix ? 'a Unix socket' : 'TCP';

    /** Leaves far more unread than TLS reads ahead, so that the end of the stream does not show. */
    async function stall(site) {
      const client = await site.transmitting();
      const writes = [...Array(256).fill(write('held')), ...Array(25).fill(write('old'.padEnd(4096)))];
      await new Promise((resolve) => client.socket.write(pack(...writes), resolve));
      await waitFor('the limit', () => site.writes.length === 256);
      return client;
    }

    it(`drops the writes that a departed client left unread on ${kind}`, async () => {
      const site = await start({ isUnix });
      (await stall(site)).socket.destroy();
      await site.transmitting();
      site.release();
      await site.connections[0].closed;
      expect(site.writes).to.have.length(256);
    });

    it(`tells a client that has left ${kind} from one that is only stalled`, async () => {
      const site = await start({ isUnix });
      const client = await stall(site);
      const [connection] = site.connections;
      if (isUnix) expect(await connection.mayHaveLeft()).to.equal(false);
      else await waitFor('a doubt', () => connection.mayHaveLeft());
      client.socket.destroy();
      await once(client.plain, 'close');
      expect(await connection.mayHaveLeft()).to.equal(true);
    });
  }

  it('carries on with a stalled client that is still there', async () => {
    const site = await start();
    (await site.transmitting()).socket.write(pack(...Array(300).fill(write('x'))));
    await waitFor('the limit', () => site.writes.length === 256);
    await site.transmitting();
    site.release();
    await waitFor('the rest', () => site.writes.length === 300);
  });

  it("gives no client's place to those that have not authenticated, and limits both", async () => {
    // This clock stands still, so that no client is dropped for taking too long.
    const site = await start({ mostConnections: 2, clock: { nowMs: () => 0, after: () => () => {} } });
    const slow = await site.plain({ localAddress: '127.0.0.2' });
    const idle = [];
    for (let i = 0; i < 200; i++) idle.push(await site.plain());
    await waitFor('the oldest to go', () => idle.filter((it) => it.inbox.isExhausted).length === 73);
    expect(site.nbd.connectionCount).to.equal(0);
    await slow.startTls(showing(box, 'bob'));
    expect(await slow.outcome(GO, NO_NAME)).to.equal(ACK);
    await connectAs(box, 'alice', site.address, 'vm');
    await failureOf(idle[199].startTls(showing(box, 'bob')).then((client) => client.option(LIST)));
    await site.nbd.close();
    expect(await idle[198].isClosedByServer()).to.equal(true);
  });

  it('gives a client 10 s to authenticate, and 30 s to choose a disk', async () => {
    const timers = new Set();
    const clock = {
      nowMs: () => 0,
      after(delayMs, fire) {
        const timer = { delayMs, fire };
        timers.add(timer);
        return () => timers.delete(timer);
      },
    };
    const pass = (ms) => timers.forEach(({ delayMs, fire }) => delayMs <= ms && fire());
    const site = await start({ clock });
    const [silent, halfway, undecided] = [await site.plain(), await site.plain(), await site.secure()];
    const guest = await site.transmitting();
    await halfway.option(STARTTLS);
    pass(10_000);
    await waitFor('both to be closed', () => silent.inbox.isExhausted && halfway.inbox.isExhausted);
    expect(await undecided.outcome(LIST)).to.equal(ACK);
    pass(30_000);
    expect(await undecided.isClosedByServer()).to.equal(true);
    expect(await guest.request({ command: READ, length: 1 })).to.include({ errno: 0 });
  });
});
