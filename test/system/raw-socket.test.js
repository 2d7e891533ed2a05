import { expect } from 'chai';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Inbox } from '../../src/nbd/inbox.js';
import { SocketListener } from '../../src/socket/listener.js';
import { KiB, MiB } from '../../src/util/units.js';
import { SeededRandom } from '../fakes/random.js';
import { describeOnEachEngine } from '../support/engines.js';
import { listenFor } from '../support/nbd.js';
import { eachInSandbox, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

const written = (socket, data) => new Promise((resolve) => socket.write(data, resolve));
const closed = (socket) => new Promise((resolve) => socket.once('close', resolve));

for (const kind of ['Unix', 'TCP']) {
  describeOnEachEngine(`a client's ${kind} socket`, () => {
    let box, address, accepted;
    eachInSandbox((sandbox) => (box = sandbox));
    beforeEach(async () => {
      accepted = [];
      const wanted = kind === 'Unix' ? { path: box.path('socket') } : { host: '127.0.0.1', port: 0 };
      address = await listenFor(box, (socket) => accepted.push(socket), wanted);
      box.defer(() => accepted.forEach((socket) => socket.destroy()));
    });

    function dial() {
      const client = connect({ ...address, allowHalfOpen: true }).on('error', () => {});
      box.defer(() => client.destroy());
      return client;
    }

    async function connectPair() {
      const client = dial();
      const socket = await waitFor('the connection', () => accepted[0]);
      return { client, socket, inbox: new Inbox(socket) };
    }

    it('carries pieces of any size both ways, whole and in order', async () => {
      const { client, socket, inbox } = await connectPair();
      const random = new SeededRandom(1);
      const sizes = Array.from({ length: 400 }, () => random.below(random.pick([1, 30, 5000, 300 * KiB])));
      const pieces = [...sizes, 9 * MiB].map((bytes) => Buffer.alloc(bytes, random.bytes(251)));
      const all = Buffer.concat(pieces);
      client.write(all);
      for (const piece of pieces) expect((await inbox.read(piece.length)).equals(piece)).to.equal(true);
      socket.cork();
      for (const piece of pieces) socket.write(piece);
      socket.uncork();
      expect((await new Inbox(client).read(all.length)).equals(all)).to.equal(true);
      await waitFor('the last result', () => socket.movedBytes === 2 * all.length);
    });

    it('can still answer a client that has closed its side', async () => {
      const { client, socket, inbox } = await connectPair();
      client.end('last');
      expect(String(await inbox.read(4))).to.equal('last');
      expect(await failureOf(inbox.read(1))).to.include({ code: 'ECONNRESET' });
      expect(await written(socket, 'reply')).not.to.be.an('error');
      expect(String(await new Inbox(client).read(5))).to.equal('reply');
    });

    it('comes to the end of a client that left with both its requests and its replies unread', async () => {
      const { client, socket } = await connectPair();
      await written(client, Buffer.alloc(100, 1));
      // The client goes before it has had a turn to read this, so the socket has both bytes and an error to report.
      socket.write('reply');
      await new Promise(process.nextTick).then(() => new Promise(process.nextTick));
      await closed(client.destroy());
      await new Promise((resolve) => {
        const receive = (bytes) => (bytes === 0 ? resolve() : socket.receive(socket.scratch, receive));
        socket.once('close', resolve);
        receive();
      });
      await waitFor('a write to fail', () => written(socket, Buffer.alloc(0)));
    });

    it('ends a write and a receive that wait when it is destroyed, and touches their memory no more', async () => {
      const { client, socket } = await connectPair();
      const target = Buffer.alloc(4);
      const events = [];
      socket.on('error', () => {}).receive(target, () => events.push('received'));
      socket.write(Buffer.alloc(64 * MiB), (error) => events.push(error ? 'failed' : 'written'));
      await waitFor('a part to be sent', () => socket.movedBytes > 0);
      await closed(socket.destroy());
      expect(events).to.deep.equal(['failed']);
      await written(client, 'late');
      await nextTurn();
      expect([...target]).to.deep.equal([0, 0, 0, 0]);
    });

    it('serves more connections at once than its queues hold', async () => {
      const clients = Array.from({ length: 1200 }, dial);
      await waitFor('all connections', () => accepted.length === clients.length);
      const echoes = accepted.map(async (socket) => written(socket, await new Inbox(socket).read(4)));
      await nextTurn();
      const names = clients.map((_, number) => String(number).padStart(4));
      clients.forEach((client, number) => client.write(names[number]));
      await Promise.all(echoes);
      const answers = await Promise.all(clients.map((client) => new Inbox(client).read(4)));
      expect(answers.map(String)).to.deep.equal(names);
    });

    it('knows its addresses, and keeps a second listener off its own', async () => {
      const { socket } = await connectPair();
      const host = kind === 'TCP' ? '127.0.0.1' : undefined;
      expect([socket.localAddress, socket.remoteAddress]).to.deep.equal([host, host]);
      expect((await failureOf(listenFor(box, () => {}, address))).message).to.include('it is in use');
      await once(dial(), 'connect');
    });
  });
}

describe('a listener', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('says so if a plain file has the name of its socket, and leaves that file alone', async () => {
    writeFileSync(box.path('file'), 'kept');
    const { message } = await failureOf(new SocketListener().listen({ path: box.path('file') }));
    expect(message).to.match(/a file that is not a socket has that name.* Choose another address/);
    expect(readFileSync(box.path('file'), 'utf8')).to.equal('kept');
  });

  it('removes its socket when it closes', async () => {
    const listener = new SocketListener();
    await listener.listen({ path: box.path('socket') });
    expect(existsSync(box.path('socket'))).to.equal(true);
    listener.close();
    expect(existsSync(box.path('socket'))).to.equal(false);
  });
});
