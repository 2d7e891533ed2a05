import { expect } from 'chai';
import { Pacing } from '../../src/cluster/pacing.js';
import { openDisk } from '../../src/staging/open.js';
import { applyShare, flowOf } from '../../src/rate/flow.js';
import { repeat } from '../../src/util/task.js';
import { KiB, MiB } from '../../src/util/units.js';
import { Traffic } from '../../src/log/io-priority.js';
import { NO_RATE } from '../../src/rate/share.js';
import { GuestModel } from '../support/guest-model.js';
import { Machine } from '../support/machine.js';
import { failureOf, forEachSeed } from '../support/seeds.js';

const filled = (byte, bytes = 4096) => Buffer.alloc(bytes, byte);
const onImage = (fate) => (operation, target) => (target === 'image' ? fate : undefined);
const switchTo = (disk, mode) => disk.follow({ order: 'fifo', priority: 'normal', mode });

describe('write-through', () => {
  it('has all that it answered in the image, with the pool gone and the power cut', () =>
    forEachSeed(20, (seed) => {
      const machine = new Machine(seed, Buffer.alloc(64 * KiB), { mode: 'write-through' });
      const { random } = machine;
      const writer = async (disk, at) => {
        for (let byte = 1; byte < 10; byte++) {
          await disk.write(at, filled(byte));
          expect(machine.image.afterPowerCut(random, false).bytes.subarray(at, at + 4096)).to.deep.equal(filled(byte));
        }
      };
      return machine.run(async () => {
        const disk = await machine.open();
        machine.faults = (...call) =>
          onImage({ delayMs: random.below(9), error: random.chance(0.03) && 'EIO' })(...call);
        await Promise.all([0, 8192, 16_384].map((at) => writer(disk, at)));
      });
    }));

  it('is switched on under load without a long wait, and off again', () => {
    const machine = new Machine(1, Buffer.alloc(4 * MiB), { capacityBytes: 8 * MiB });
    return machine.run(async () => {
      const disk = await machine.open();
      for (let at = 0; at < 4 * MiB; at += 8192) await disk.write(at, filled(1));
      machine.faults = onImage({ delayMs: 20 });
      switchTo(disk, 'write-through');
      let [isSwitched, answered] = [false, 0];
      const switching = disk.untilWrittenThrough().then(() => (isSwitched = true));
      for (; !isSwitched; answered++) await disk.write(0, filled(2));
      await switching;
      expect(answered).to.be.above(3);
      await disk.write(4096, filled(3));
      expect(disk.status().dirtyBytes).to.equal(0);

      machine.faults = onImage({ delayMs: 20_000 });
      const held = disk.write(0, filled(4));
      await machine.sleep(100);
      switchTo(disk, 'write-back');
      await held;
      expect(machine.image.bytes[0]).to.equal(2);
    });
  });

  it('covers a write that was on its way to the pool during the switch', () => {
    const machine = new Machine(1, Buffer.alloc(MiB));
    return machine.run(async () => {
      const disk = await machine.open();
      machine.faults = (operation, target) => (target.endsWith('.seg') ? { delayMs: 200 } : undefined);
      const writing = disk.write(0, filled(1));
      switchTo(disk, 'write-through');
      await Promise.all([disk.untilWrittenThrough(), writing]);
      expect(machine.image.bytes[0]).to.equal(1);
    });
  });

  for (const isSwitching of [false, true])
    it(`${isSwitching ? 'goes on with a switch' : 'holds from the first write on'} when a disk is opened with a backlog`, () => {
      const machine = new Machine(1, Buffer.alloc(MiB));
      return machine.run(async () => {
        const before = await machine.open();
        for (let at = 0; at < 64 * 4096; at += 4096) await before.write(at, filled(1)).then(() => before.flush());
        machine.kill();
        machine.faults = onImage({ delayMs: 20 });
        await (await machine.open({ mode: 'write-through', isSwitching })).write(0, filled(2));
        expect(machine.image.bytes[0]).to.equal(isSwitching ? 1 : 2);
      });
    });

  it('fails a write that the datastore does not take, and keeps the order of later ones', () => {
    const machine = new Machine(1, Buffer.alloc(64 * KiB), { mode: 'write-through' });
    return machine.run(async () => {
      const disk = await machine.open();
      machine.faults = onImage({ error: 'EIO' });
      expect((await failureOf(disk.write(0, filled(1)))).message).to.match(/of the image/);
      machine.faults = () => undefined;
      await disk.write(0, filled(2));
      expect(machine.image.bytes.subarray(0, 4096)).to.deep.equal(filled(2));
    });
  });
});

describe('priorities', () => {
  /** Two disks write flat out to a pool that takes 1 ms for each write. Gives the bytes that each got through. */
  function contest(...priorities) {
    const machine = new Machine(1, Buffer.alloc(MiB), { capacityBytes: 64 * MiB });
    return machine.run(async () => {
      const { env, place, device, options } = machine.boot();
      const traffic = new Traffic();
      const disks = [];
      for (const priority of priorities)
        disks.push(
          await openDisk(env, { ...place, key: `vm${disks.length}` }, device, { ...options, traffic, priority }),
        );
      await machine.sleep(1000);
      machine.faults = () => ({ delayMs: 1 });
      const untilMs = machine.clock.nowMs() + 300;
      const work = async (disk) => {
        while (machine.clock.nowMs() < untilMs) await disk.write(0, filled(1));
        return disk.status().writtenBytes;
      };
      return Promise.all(disks.map(work));
    });
  }

  it('have the lower disk give way without starving, and cost nothing among equals', async () => {
    const [equal] = await contest('low', 'low');
    const [high, low] = await contest('high', 'low');
    const [, normal] = await contest('high', 'normal');
    expect(high).to.be.closeTo(equal, equal / 10);
    expect(normal).to.be.within(high / 3, high / 1.5);
    expect(low).to.be.within(high / 12, high / 5);
  });
});

describe('a disk that is given a low priority', () => {
  it('shrinks its log to its smaller part of the pool, and no write waits for long', () => {
    const machine = new Machine(1, Buffer.alloc(MiB), { capacityBytes: 8 * MiB });
    const pacing = new Pacing({ maxRates: { slow: Infinity }, capacities: { ssd: 8 * MiB }, planMs: 1000 });
    const plan = {
      datastores: { slow: { ...NO_RATE, limitBytesPerSecond: 64 * KiB } },
      grants: { ssd: { mostBytes: 8 * MiB, keepBytes: 8 * MiB } },
    };
    return machine.run(async () => {
      const disk = await machine.open();
      while (disk.status().usedBytes < 6 * MiB) await disk.write(0, filled(1, 16 * KiB));
      const pace = () => {
        const paced = { datastore: 'slow', pools: ['ssd'], priority: 'low', disk };
        pacing.measure([flowOf(paced)]);
        applyShare(paced, pacing.divide(plan)[0]);
      };
      pace();
      repeat(machine.env, 'pace the disk', 200, pace);
      let longestMs = 0;
      for (const untilMs = machine.clock.nowMs() + 120_000; machine.clock.nowMs() < untilMs;) {
        const startedMs = machine.clock.nowMs();
        await disk.write(0, filled(2, 16 * KiB));
        longestMs = Math.max(longestMs, machine.clock.nowMs() - startedMs);
      }
      expect(longestMs).to.be.below(2000);
      expect(disk.status().usedBytes).to.be.below(0.7 * 8 * MiB);
    });
  });
});

describe('a scrub', () => {
  it('finds nothing in a sound log that is written and destaged meanwhile', () =>
    forEachSeed(15, (seed) => {
      const guest = new GuestModel(96 * KiB);
      const machine = new Machine(seed, guest.firstContents, { windowMs: seed % 2 ? 50 : 60_000 });
      return machine.run(async () => {
        const disk = await machine.open();
        let [isOver, checkedBytes] = [false, 0];
        const working = guest.work(disk, machine, 300).finally(() => (isOver = true));
        while (!isOver) {
          const found = await disk.scrub();
          expect(found.problem).to.equal(undefined);
          checkedBytes += found.checkedBytes;
          await machine.sleep(5);
        }
        await working;
        expect(checkedBytes).to.be.above(0);
      });
    }));

  it('names the range of staged data that has rotted', () => {
    const machine = new Machine(1, Buffer.alloc(64 * KiB));
    return machine.run(async () => {
      const disk = await machine.open();
      for (const byte of [1, 2, 3]) await disk.write(byte * 4096, filled(0xa0 + byte));
      const { bytes } = machine.files(/\.seg$/)[0][1];
      bytes[bytes.indexOf(filled(0xa2)) + 9] ^= 1;
      expect(await disk.scrub()).to.include({ problems: 1 });
      expect(disk.status().damage).to.match(/^bytes 8192-12287: .*checksum/);
    });
  });
});
