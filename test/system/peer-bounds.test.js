import { expect } from 'chai';
import { Duplex } from 'node:stream';
import { Inbox } from '../../src/nbd/inbox.js';
import { PeerConnection } from '../../src/peer/connection.js';
import { overwriteFence } from '../../src/log/lease.js';
import { SteppedClock } from '../../src/sim/stepped-clock.js';
import { errorCode, ignore } from '../../src/util/errors.js';
import { MiB } from '../../src/util/units.js';
import { admit, beginLog, blocksOf, frameBytes, GREETING, HoldingHost, readBlock, SETTINGS } from '../support/peers.js';
import { eachInSandbox, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

const { ioTimeoutMs, mirror } = SETTINGS;
const EPOCH = { number: 1, key: '11111111' };

describe('what a peer and an owner cost each other', () => {
  let box, host, identity, pool, log;
  eachInSandbox((sandbox) => (box = sandbox));
  beforeEach(async () => {
    host = await HoldingHost.start(box);
    pool = host.reach();
    log = await beginLog(pool, (identity = await admit(pool)));
  });
  const stallSegments = (call) => host.stall((name, path) => name === call && path.endsWith('.seg'));
  const large = blocksOf('large', 4 * MiB);
  const writeLarge = (count) => Array.from({ length: count }, () => log.segment.write(large, 0).catch((it) => it));

  /** Waits for that many calls, and shows that no more come while another request is answered. */
  async function expectCalls({ calls }, count) {
    await waitFor(`${count} calls`, () => calls.length >= count);
    await pool.check(log.replica);
    expect(calls).to.have.length(count);
  }

  async function flood(from, count, message) {
    const client = await host.greet({ ...GREETING, from });
    const { logId } = log.replica;
    await client.ask({ op: 'open', handle: 1, logId, epoch: EPOCH, file: { segment: 1 }, mode: 'read' });
    client.send(...Array.from({ length: count }, (_, id) => ({ id, message })));
    return client;
  }

  const read = (length) => ({ op: 'read', handle: 1, position: 0, length });

  it('lets renewals, marks, seals and releases pass segment data that hangs', async () => {
    const stalled = stallSegments('write');
    writeLarge(12);
    await expectCalls(stalled, 8);
    await readBlock(log.fence);
    await (await log.files.open(log.path('checkpoint'), 'create')).write(blocksOf('mark'), 0);
    await overwriteFence(await log.files.open(log.path('fence'), 'update'));
    expect(await pool.release(log.replica)).to.equal(true);
  });

  it('queues at most 64 MiB for a peer that has fallen behind, and frees it after ioTimeout', async () => {
    const stalled = stallSegments('write');
    const writes = writeLarge(4);
    await expectCalls(stalled, 4);
    await host.pass(mirror.timeoutMs + 250);
    writes.push(...writeLarge(12));
    for (const refused of await Promise.all(writeLarge(3))) expect(refused.message).to.include('too far behind');
    await host.pass(ioTimeoutMs - mirror.timeoutMs);
    for (const failed of await Promise.all(writes)) expect(failed.message).to.include('did not answer within 30');
    expect(host.sockets.filter((socket) => socket.destroyed)).to.have.length(1);
    await readBlock(log.fence);
  });

  it('refuses no data while the peer is not late', async () => {
    const stalled = stallSegments('write');
    const writes = writeLarge(20);
    await expectCalls(stalled, 8);
    await host.pass(mirror.timeoutMs);
    await host.cut();
    for (const failed of await Promise.all(writes)) expect(failed.message).to.include('connection was closed');
  });

  it('puts no new replica on a congested peer, so that replicas do not take turns at being given up', async () => {
    const stalled = stallSegments('write');
    const writing = log.segment.write(blocksOf('slow'), 0);
    await expectCalls(stalled, 1);
    await admit(pool);
    await host.pass(mirror.timeoutMs / 2);
    expect((await failureOf(admit(pool))).message).to.include('not keeping up');
    await pool.admit({ bytes: 0, isRenewal: true });
    stalled.end();
    await writing;
    await admit(pool);
  });

  it('stops waiting for a host that is down: for a write at once, and for a read after ioTimeout', async () => {
    const stalled = stallSegments('write');
    const writing = failureOf(log.segment.write(blocksOf('lost'), 0));
    await expectCalls(stalled, 1);
    host.isGone = true;
    await host.pass(250);
    expect((await writing).message).to.include('it is down');
    let failure;
    readBlock(log.segment).catch((error) => (failure = error));
    await host.pass(ioTimeoutMs - 200);
    expect(failure).to.equal(undefined);
    await host.pass(400);
    expect(errorCode(failure)).to.equal('EHOSTUNREACH');
    expect(host.sockets).to.have.length(2);
  });

  it('hangs up on a reply that nobody asked for', async () => {
    const socket = new Duplex({ read: ignore, write: (_, __, done) => done() });
    const connection = new PeerConnection(new SteppedClock(), new Inbox(socket), { host: 'b' });
    const asking = failureOf(connection.ask({ op: 'free' }));
    socket.push(frameBytes({ id: 2, message: {} }));
    expect((await asking).message).to.include('a reply answers no request');
    expect(socket.destroyed).to.equal(true);
  });

  it('carries out at most 256 requests of a connection at once', async () => {
    const stalled = stallSegments('read');
    const client = await flood('c', 300, read(4096));
    await expectCalls(stalled, 256);
    stalled.end();
    for (let left = 300; left > 0; left--) expect((await client.reply()).data).to.have.length(4096);
  });

  it('holds 32 MiB for a connection, and 4 MiB once all of them hold 128 MiB', async () => {
    for (let round = 0; round < 2; round++) {
      const stalled = stallSegments('read');
      let count = 0;
      for (const [at, more] of [8, 8, 8, 8, 1, 1].entries()) {
        await flood(`h${at}`, 20, read(4 * MiB));
        await expectCalls(stalled, (count += more));
      }
      // The second round shows that connections which end give their share back.
      await host.cut();
      stalled.end();
      await waitFor('the files to be closed', () => host.openFiles === 0);
    }
  });

  it('reads no more for an owner that takes no replies', async () => {
    await log.segment.write(large, 0);
    const reads = stallSegments('read');
    reads.end();
    await flood('c', 100, read(4 * MiB));
    await expectCalls(reads, 8);
  });

  it('counts a list as the longest reply', async () => {
    const stalled = host.stall((name, path) => name === 'list' && path.includes('epoch-'));
    await flood('c', 100, { op: 'list', logId: log.replica.logId, epoch: EPOCH });
    await expectCalls(stalled, 32);
  });

  it('fails a list that is too long, and keeps the connection', async () => {
    const { files } = host.env;
    host.env.files = { ...files, list: async () => Array(80_000).fill('00000001.seg') };
    expect(errorCode(await failureOf(log.files.list(log.path())))).to.equal('EOVERFLOW');
    expect(host.sockets.filter((socket) => socket.destroyed)).to.deep.equal([]);
  });

  it('keeps only the newest of the connections that wait for a hung one', async () => {
    const stalled = stallSegments('read');
    await flood('c', 1, read(4096));
    await expectCalls(stalled, 1);
    let newest;
    for (let left = 10; left > 0; left--) newest = await host.greet({ ...GREETING, from: 'c' });
    await waitFor('the others to be closed', () => host.server.connectionCount === 3);
    stalled.end();
    expect((await newest.ask({ op: 'admit', bytes: 0, isRenewal: false })).result).to.deep.equal(identity);
  });
});
