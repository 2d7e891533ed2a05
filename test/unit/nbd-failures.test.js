import { expect } from 'chai';
import { NbdServer } from '../../src/frontend/server.js';
import { standaloneExports } from '../../src/host/exports.js';
import { ConnectionLostError } from '../../src/nbd/client.js';
import { IoError } from '../../src/util/errors.js';
import { connectOnce, listenFor, quietEnvironment } from '../support/nbd.js';
import { eachInSandbox } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

describe('an NBD server whose device fails', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  async function connectToFailing(error, isStopping = () => false) {
    const fail = () => Promise.reject(error);
    const device = { read: fail, write: fail, flush: async () => {} };
    const exports = standaloneExports({ name: 'vm', sizeBytes: 4096, attach: () => device }, []);
    const nbd = new NbdServer(quietEnvironment, exports, Infinity, isStopping);
    box.defer(() => nbd.close());
    await listenFor(box, (socket) => nbd.accept(socket), { path: box.path('nbd.sock') });
    return connectOnce(box.path('nbd.sock'));
  }

  it('closes the connection of a request that fails during a stop, so that the client sends it again', async () => {
    let isStopping = false;
    const client = await connectToFailing(new Error('the disk is closed'), () => isStopping);

    expect((await failureOf(client.read(0, 1))).message).to.match(/answered EIO/);
    isStopping = true;
    await client.flush();
    expect(await failureOf(client.read(0, 1))).to.be.instanceOf(ConnectionLostError);
  });

  it('reports a lack of space to a write, and an I/O error to a read', async () => {
    const client = await connectToFailing(new IoError('ENOSPC', 'the disk cannot be opened in a full pool'));
    expect((await failureOf(client.write(0, Buffer.alloc(1)))).message).to.match(/answered ENOSPC/);
    expect((await failureOf(client.read(0, 1))).message).to.match(/answered EIO/);
  });
});
