import { expect } from 'chai';
import { Medium } from '../fakes/medium.js';
import { SimulatedDevice } from '../fakes/simulated-device.js';
import { differenceFileBytes } from '../../src/snapshot/difference-file.js';
import { DifferenceFiles } from '../../src/snapshot/difference-files.js';
import { Machine } from '../support/machine.js';
import { failureOf } from '../support/seeds.js';

describe('a difference file whose blocks a deletion has freed', () => {
  it('is refused for a snapshot that an old catalog has brought back', () => {
    const machine = new Machine(1, []).boot();
    const snapshot = { id: 'ab'.repeat(16), path: 'vm@s.diff', sizeBytes: 65_536, usedBytes: 0 };
    const medium = new Medium(Buffer.alloc(differenceFileBytes(snapshot.sizeBytes)));
    const images = { openImage: async () => new SimulatedDevice(machine.env.clock, medium) };
    const open = (it) => new DifferenceFiles(images, {}, { held: async () => {} }).find(it);
    return machine.run(async () => {
      const file = await open(snapshot);
      const [{ address }] = await file.append([{ offset: 0, length: 4096, data: Buffer.alloc(4096, 1) }]);
      await file.commit();
      expect((await open(snapshot)).usedBytes).to.be.above(0);
      await file.free([{ offset: address, length: 4096 }]);
      expect((await open({ ...snapshot, isDeleting: true })).usedBytes).to.be.above(0);
      expect((await failureOf(open(snapshot))).message).to.include('has freed some of its blocks');
    });
  });
});
