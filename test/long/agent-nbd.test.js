import { expect } from 'chai';
import { readFileSync } from 'node:fs';
import { KiB, MiB } from '../../src/util/units.js';
import { ConnectionLostError } from '../../src/nbd/client.js';
import { Cluster } from '../support/cluster.js';
import { eachInSandbox, waitFor } from '../support/processes.js';

describe("an agent's NBD clients", () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /** Keeps a connection busy until a request fails. */
  function keepBusy(client, isReadOnly = false) {
    const busy = { answers: 0 };
    const data = Buffer.alloc(64 * KiB, 1);
    const work = async (offset) => {
      for (; ; busy.answers++) {
        if (!isReadOnly) await client.write(offset, data).then(client.flush);
        await client.read(offset, data.length);
      }
    };
    busy.failures = Promise.all([0, 1, 2, 3].map((at) => work(at * MiB).catch((error) => error)));
    return busy;
  }

  it('get no error when the owner stops, and then the agent that they use', async () => {
    const cluster = await Cluster.of(box, ['a', 'b']);
    for (const disk of ['near', 'far', 'through']) await cluster.create('a', disk);
    await cluster.must('a', 'disk', 'set', 'through', '--mode', 'write-through');
    await cluster.ask('a', { command: 'move', disk: 'far', host: 'a' });
    await cluster.ask('a', { command: 'createSnapshot', disks: ['near'], name: 's' });
    const use = async (id, name) => keepBusy(await cluster.connect(id, name), name.includes('@'));
    const clients = {
      a: await Promise.all(['near', 'through', 'near@s'].map((name) => use('a', name))),
      b: await Promise.all(['far', 'near@s'].map((name) => use('b', name))),
    };

    for (const id of ['a', 'b']) {
      const before = clients[id].map(({ answers }) => answers);
      await waitFor('answers', () => clients[id].every(({ answers }, at) => answers > before[at] + 8));
      expect((await cluster.agents[id].stop()).status).to.equal(0);
      for (const { failures } of clients[id])
        for (const failure of await failures) expect(failure).to.be.instanceOf(ConnectionLostError);
    }
  });

  it('get block status in whole sectors for forwarded disks, snapshots and dirty bitmaps', async () => {
    const cluster = await Cluster.of(box, ['a', 'b']);
    await cluster.create('a', 'vm', MiB);
    await cluster.ask('a', { command: 'createSnapshot', disks: ['vm'], name: 'old' });
    const client = await cluster.connect('a', 'vm');
    const expected = Buffer.alloc(MiB);
    for (const offset of [100, 70_000, 300_031]) {
      await client.write(offset, Buffer.from('x'));
      expected.write('x', offset);
    }
    await cluster.ask('a', { command: 'createSnapshot', disks: ['vm'], name: 'new' });

    for (const id of ['a', 'b']) {
      for (const name of ['vm', 'vm@new']) {
        await box.must('qemu-img', 'convert', '-f', 'raw', '-O', 'raw', cluster.uri(id, name), 'copy.raw');
        expect(readFileSync(box.path('copy.raw')).equals(expected), `${name} at ${id}`).to.equal(true);
      }
      const map = await box.must('nbdinfo', '--map=qemu:dirty-bitmap:old', '--json', cluster.uri(id, 'vm@new'));
      const extents = JSON.parse(map);
      expect(extents.filter(({ offset }) => offset % 512 !== 0)).to.deep.equal([]);
      expect(extents.findLast(({ offset }) => offset <= 70_000).type).to.equal(1);
    }
  });
});
