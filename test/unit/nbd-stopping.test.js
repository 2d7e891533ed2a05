import { expect } from 'chai';
import { createServer } from 'node:net';
import { standaloneExports } from '../../src/host/exports.js';
import { listen } from '../../src/io/listen.js';
import { ConnectionLostError } from '../../src/nbd/client.js';
import { NbdServer } from '../../src/frontend/server.js';
import { connectOnce, quietEnvironment } from '../support/nbd.js';
import { eachInSandbox } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

describe('an NBD server that is stopping', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('closes the connection of a request that fails, so that the client sends it again', async () => {
    let isStopping = false;
    const device = { read: () => Promise.reject(new Error('the disk is closed')), flush: async () => {} };
    const exports = standaloneExports({ name: 'vm', sizeBytes: 4096, attach: () => device }, []);
    const nbd = new NbdServer(quietEnvironment, exports, Infinity, () => isStopping);
    const listener = createServer({ pauseOnConnect: true, allowHalfOpen: true }, (socket) => nbd.accept(socket));
    box.defer(() => (listener.close(), nbd.close()));
    await listen(listener, { path: box.path('nbd.sock') });
    const client = await connectOnce(box.path('nbd.sock'));

    expect((await failureOf(client.read(0, 1))).message).to.match(/answered EIO/);
    isStopping = true;
    await client.flush();
    expect(await failureOf(client.read(0, 1))).to.be.instanceOf(ConnectionLostError);
  });
});
