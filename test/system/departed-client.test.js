import { expect } from 'chai';
import { NbdServer } from '../../src/frontend/server.js';
import { standaloneExports } from '../../src/host/exports.js';
import { KiB, MiB } from '../../src/util/units.js';
import { describeOnEachEngine } from '../support/engines.js';
import { connectOnce, listenFor, pack, quietEnvironment, RawClient, requestBytes } from '../support/nbd.js';
import { eachInSandbox, waitFor } from '../support/processes.js';

const [READ, WRITE] = [0, 1];

describeOnEachEngine('a client that leaves', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('has none of its old writes land on those of its next connection', async () => {
    const writes = [];
    let isHung = false;
    const device = { write: (_, data) => (writes.push(data[0]), isHung ? new Promise(() => {}) : Promise.resolve()) };
    const disk = { name: 'vm', sizeBytes: 64 * MiB, attach: () => device };
    const nbd = new NbdServer(quietEnvironment, standaloneExports(disk, []));
    const address = await listenFor(box, (socket) => nbd.accept(socket), { host: '127.0.0.1', port: 0 });
    box.defer(() => nbd.close());
    const [OLD, NEW] = [1, 2];
    const old = Buffer.alloc(32 * KiB, OLD);

    const first = await connectOnce(address);
    // TCP's buffers grow with use.
    await Promise.all(Array.from({ length: 500 }, () => first.write(0, old)));
    isHung = true;
    // Only what the kernel takes at once is sent, since the client then leaves.
    while (first.socket.writableLength === 0) {
      first.write(0, old).catch(() => {});
      await new Promise(process.nextTick);
    }
    first.close();
    const second = await connectOnce(address);
    second.write(0, Buffer.of(NEW)).catch(() => {});
    await waitFor('the new write', () => writes.includes(NEW));
    for (let seen; seen !== writes.length;) {
      seen = writes.length;
      (await connectOnce(address)).close();
    }
    expect(writes.length).to.be.above(501);
    expect(writes.at(-1)).to.equal(NEW);
  });

  it('loses the writes that were still on their way at its next connection, if they meet the limit', async () => {
    let [writes, release] = [0];
    const released = new Promise((resolve) => (release = resolve));
    const connections = [];
    const device = { write: () => (writes++, released) };
    const disk = { name: 'vm', sizeBytes: MiB, attach: (connection) => (connections.push(connection), device) };
    const nbd = new NbdServer(quietEnvironment, standaloneExports(disk, []));
    const address = await listenFor(box, (socket) => nbd.accept(socket), { host: '127.0.0.1', port: 0 });
    box.defer(() => nbd.close());
    const first = await connectOnce(address);
    box.defer((await connectOnce(address)).close);
    await waitFor('both connections', () => connections.length === 2);
    const late = pack(...Array(300).fill(pack(requestBytes({ command: WRITE, length: 1 }), 'x')));
    await new Promise((resolve) => first.socket.write(late, resolve));
    first.close();
    await waitFor('the limit', () => writes === 256);
    release();
    await connections[0].closed;
    expect(writes).to.equal(256);
  });

  it('gets all its replies after closing its side, although the server is stopped and continued', async () => {
    const server = await box.serve('vm.raw', '--size', '16M');
    const client = await RawClient.transmitting(box.path('nbd.sock'));
    box.defer(() => client.socket.destroy());
    client.send({ command: READ, length: 16 * MiB });
    client.socket.end();
    await client.inbox.read(16);
    for (let piece = 0; piece < 16; piece++) {
      server.process.kill('SIGSTOP');
      await waitFor('the stop', () => server.isStopped);
      server.process.kill('SIGCONT');
      await client.inbox.read(MiB);
    }
    expect(await client.isClosedByServer()).to.equal(true);
  });
});
