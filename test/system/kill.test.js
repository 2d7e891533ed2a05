import { expect } from 'chai';
import { readFileSync, writeFileSync } from 'node:fs';
import { systemClock } from '../../src/util/clock.js';
import { KiB } from '../../src/util/units.js';
import { SeededRandom } from '../fakes/random.js';
import { GuestModel } from '../support/guest-model.js';
import { connectOnce } from '../support/nbd.js';
import { eachInSandbox, waitFor } from '../support/processes.js';

describe('kill -9', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  for (const order of ['fifo', 'coalesce']) {
    it(`loses no acknowledged write of four connections, time after time (${order})`, async () => {
      const random = new SeededRandom(Number(process.env.SEED ?? 1));
      // Each connection has a quarter of the disk, since the model needs to know the order of overlapping writes.
      const guests = Array.from({ length: 4 }, () => new GuestModel(128 * KiB));
      const quarter = (client, index) => {
        const shifted = (name) => [
          name,
          (offset, what) => client[name](index * 128 * KiB + offset, what?.length ? Buffer.from(what) : what),
        ];
        return { ...Object.fromEntries(['read', 'write', 'zero', 'trim'].map(shifted)), flush: client.flush };
      };
      const checkImage = (check) => {
        const image = readFileSync(box.path('vm.raw'));
        guests.forEach((guest, index) => guest[check](image.subarray(index * 128 * KiB, (index + 1) * 128 * KiB)));
      };
      const acknowledged = () => guests.reduce((sum, guest) => sum + guest.changes.length, 0);
      writeFileSync(box.path('vm.raw'), Buffer.concat(guests.map((guest) => guest.firstContents)));

      for (let life = 0; life < 15; life++) {
        const server = await box.serve(
          'vm.raw',
          '--staging-size',
          '4M',
          '--order',
          order,
          '--window',
          random.pick(['100ms', '1h']),
        );
        const clients = await Promise.all(
          guests.map(async (_, index) => quarter(await connectOnce(box.path('nbd.sock')), index)),
        );
        for (const [index, guest] of guests.entries()) expect(await guest.checkRead(clients[index])).to.equal(true);
        const target = acknowledged() + 30 + random.below(500);
        const working = guests.map((guest, index) =>
          guest.work(clients[index], { random, process: systemClock }, Infinity, () => server.process.killed),
        );
        await waitFor('enough writes', () => acknowledged() >= target);
        await server.kill();
        await Promise.all(working);
        if (order === 'fifo') checkImage('checkOrdered');
      }
      expect((await box.forebay('recover', 'vm.raw')).status).to.equal(0);
      checkImage('checkComplete');
    });
  }

  it('keeps the one sector of a new disk, under any name and from any directory', async () => {
    const server = await box.serve('vm.raw', '--size', '1G', '--staging', 'ssd');
    await box.qemuIo(box.uri(), 'write -P 7 512 512');
    await server.kill();
    await box.must('ln', '-s', 'vm.raw', 'link.raw');
    await box.serve('link.raw', '--name', 'renamed');
    await box.qemuIo(box.uri('nbd.sock', 'renamed'), 'read -P 7 512 512');
    expect(await box.diskStatus()).to.deep.include({ dirtyBytes: 512, pools: [box.path('ssd')] });
  });

  it("loses nothing at a flush's reply while writes wait for a full pool", async () => {
    await box.must('truncate', '-s', '16M', 'vm.raw');
    await box.nbdkit('slow.sock', '--filter=delay', '--threads=1', 'file', 'vm.raw', 'wdelay=20ms');
    const args = [box.uri('slow.sock'), '--staging', 'ssd', '--staging-size', '1M'];
    const server = await box.serve(...args);
    const client = await connectOnce(box.path('nbd.sock'));
    const acknowledged = [];
    const write = (i) =>
      client.write(i * 64 * KiB, Buffer.alloc(32 * KiB, i + 1)).then(
        () => acknowledged.push(i),
        () => {},
      );
    const writes = Array.from({ length: 200 }, (_, i) => write(i));
    await waitFor('more than the pool holds', () => acknowledged.length > 40);
    await client.flush();
    await server.kill();
    await Promise.all(writes);
    expect(acknowledged.length).to.be.below(200);
    await box.serve(...args);
    await box.qemuIo(box.uri(), ...acknowledged.map((i) => `read -P ${i + 1} ${i * 64}k 32k`), 'write 15M 1M');
  });
});
