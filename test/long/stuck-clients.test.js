import { expect } from 'chai';
import { MiB } from '../../src/util/units.js';
import { connectOnce, pack, RawClient, requestBytes } from '../support/nbd.js';
import { eachInSandbox } from '../support/processes.js';

const [READ, WRITE] = [0, 1];
const ALMOST_ALL = Buffer.alloc(31 * MiB, 1);

describe('clients that get stuck', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  const reads = (count, length) => pack(...Array(count).fill(requestBytes({ command: READ, length })));
  const ways = {
    'never read the largest replies': () => [reads(4, 32 * MiB)],
    'never read many replies': () => [reads(64, MiB)],
    'send only a part of a write': () => [requestBytes({ command: WRITE, length: 32 * MiB }), ALMOST_ALL],
  };

  for (const [how, bytesToSend] of Object.entries(ways)) {
    it(`hold a bounded total, and starve nobody, if 60 of them ${how}`, async () => {
      const server = await box.serve('vm.raw', '--size', '128M', '--staging-size', '256M', '--cache-size', '0');
      const guest = await connectOnce(box.path('nbd.sock'));
      const data = Buffer.alloc(32 * MiB, 'guest');
      await guest.write(0, data);
      const before = server.memoryBytes();
      for (let i = 0; i < 60; i++) {
        const { socket } = await RawClient.transmitting(box.path('nbd.sock'));
        box.defer(() => socket.destroy());
        for (const bytes of bytesToSend()) socket.write(bytes);
      }

      await server.until('it closed a stuck connection', () => server.stderr.includes('others needed its memory'));
      await guest.write(64 * MiB, data);
      for (const [offset, length] of [
        [0, 32 * MiB],
        [64 * MiB, MiB],
        [64 * MiB, 4096],
      ])
        expect((await guest.read(offset, length)).equals(data.subarray(0, length))).to.equal(true);
      // The budget, and as much again that is free but not yet collected.
      expect(server.memoryBytes('VmHWM') - before).to.be.below(600 * MiB);
      expect((await server.stop()).status).to.equal(0);
    });
  }

  it('are not confused with 40 clients that together want more than the budget', async () => {
    const server = await box.serve('vm.raw', '--size', '64M', '--staging-size', '256M');
    const data = Buffer.alloc(16 * MiB, 'busy');
    await (await connectOnce(box.path('nbd.sock'))).write(0, data);
    const work = async () => {
      const client = await connectOnce(box.path('nbd.sock'));
      const [read] = await Promise.all([
        client.read(0, data.length),
        client.write(32 * MiB, data.subarray(0, 4 * MiB)),
      ]);
      return read.equals(data);
    };
    expect(await Promise.all(Array.from({ length: 40 }, work))).not.to.include(false);
    expect(server.stderr).not.to.include('others needed its memory');
  });
});
