import { expect } from 'chai';
import { openDisk } from '../../src/staging/open.js';
import { RecordWriter } from '../../src/catalog/record-writer.js';
import { isBug } from '../../src/util/errors.js';
import { ExtentMap } from '../../src/util/extent-map.js';
import { KiB } from '../../src/util/units.js';
import { Medium } from '../fakes/medium.js';
import { SimulatedDevice } from '../fakes/simulated-device.js';
import { GuestModel } from '../support/guest-model.js';
import { Machine } from '../support/machine.js';
import { failureOf, forEachSeed } from '../support/seeds.js';

const block = (byte) => Buffer.alloc(4 * KiB, byte);

/** Opens the machine's disk by a lease, with an environment of its own in which a bug halts it. */
async function openGuarded(machine, options) {
  await machine.open().then(() => machine.close());
  const { env, place, device } = machine.boot();
  const record = await RecordWriter.claim(place.catalog, await place.catalog.read('vm'), machine.options.owner);
  const succession = { record, onFenced: () => {}, nextOwner: () => null };
  const guarded = { bugs: [] };
  const onBug = (error) => {
    guarded.bugs.push(error);
    guarded.halted = guarded.disk.halt();
  };
  guarded.disk = await openDisk({ ...env, onBug }, place, device, { ...machine.options, ...options, succession });
  return guarded;
}

async function expectNothingLost(machine, guest) {
  machine.faults = () => undefined;
  machine.cutPower();
  guest.checkOrdered(machine.image.bytes);
  const disk = await machine.open();
  expect(await guest.checkRead(disk)).to.equal(true);
  await disk.drain();
  guest.checkComplete(machine.image.bytes);
}

describe('a disk that meets a bug', () => {
  /** For each part of a disk, a call on storage that it makes. That call throws as faulty code would. */
  const CALLS = {
    'the log writer': (operation, path) => operation === 'write' && path.endsWith('.seg'),
    'a read of the image': (operation, path) => operation === 'read' && path === 'image',
    "the destager's write": (operation, path) => operation === 'write' && path === 'image',
    "the destager's flush": (operation) => operation === 'flush',
    'the checkpoint': (operation, path) => operation === 'write' && path.endsWith('checkpoint'),
    'the segment supply': (operation) => operation === 'statfs',
    "the lease's renewal": (operation, path) => operation === 'read' && path.endsWith('fence'),
  };

  for (const [part, isFaulty] of Object.entries(CALLS)) {
    it(`halts and loses nothing, when the bug is in ${part}`, () =>
      forEachSeed(3, (seed) => {
        const guest = new GuestModel(256 * KiB);
        const machine = new Machine(seed, guest.firstContents, { windowMs: 2000 });
        return machine.run(async () => {
          const guarded = await openGuarded(machine);
          const { disk, bugs } = guarded;
          await guest.work(disk, machine, 10);
          const bug = new TypeError('undefined is not a function');
          machine.faults = (...call) => {
            if (bugs.length === 0 && isFaulty(...call)) throw bug;
          };
          // The model expects a read to fail only with EIO.
          await guest.work(disk, machine, 1000, () => bugs.length > 0).catch((error) => expect(error).to.equal(bug));
          expect(bugs[0]).to.equal(bug);
          expect(await failureOf(disk.write(0, block(1)))).to.include({ code: 'EIO' });

          await guarded.halted;
          expect(machine.env.files.openFiles).to.equal(0);
          const { record } = await machine.place.catalog.read('vm');
          expect(record.epochs.at(-1).end).to.equal(null);
          machine.onStep = () => expect.fail('a halted disk has changed storage');
          await machine.sleep(20_000);
          machine.onStep = () => {};
          await expectNothingLost(machine, guest);
        });
      }));
  }

  /** Runs a test on a disk that destages only when it is drained. */
  function withDisk(test, options) {
    const guest = new GuestModel(256 * KiB);
    const machine = new Machine(1, guest.firstContents, { rewindMs: 3_600_000 });
    return machine.run(async () => {
      const guarded = await openGuarded(machine, options);
      await guest.change(guarded.disk, 'write', 0, 8 * KiB);
      // Lets the spare segments be made, and the write be confirmed.
      await machine.sleep(1000);
      await test({ machine, guest, guarded, disk: guarded.disk });
      await guarded.halted;
      await expectNothingLost(machine, guest);
    });
  }

  it('acknowledges neither the records in flight nor the writes behind them, and stores nothing else', () =>
    withDisk(async ({ machine, guest, disk }) => {
      const changed = [];
      let halted;
      machine.faults = (operation, path) => {
        if (disk.isClosed && operation !== 'read') changed.push(path);
        if (!halted && operation === 'write' && path.endsWith('.seg'))
          halted = Promise.resolve().then(() => disk.halt());
      };
      await Promise.all([guest.change(disk, 'write', 0, 4 * KiB), guest.change(disk, 'write', 4 * KiB, 128 * KiB)]);
      await halted;
      await machine.sleep(20_000);
      expect(guest.failures.map(({ code }) => code)).to.deep.equal(['EIO', 'EIO']);
      expect(changed).to.deep.equal([]);
    }));

  /** Data that throws when it is copied into a record. */
  const faultyData = (length, error) => ({
    length,
    get 0() {
      throw error;
    },
    subarray() {
      throw error;
    },
  });

  it('fails the writes that were being copied into a record', () =>
    withDisk(async ({ guarded, disk }) => {
      const bug = new TypeError('a planted bug');
      const failures = await Promise.all(
        [4, 4, 128].map((size) => failureOf(disk.write(0, faultyData(size * KiB, bug)))),
      );
      expect(failures.map(({ code }) => code)).to.deep.equal(['EIO', 'EIO', 'EIO']);
      expect(guarded.bugs).to.deep.equal([bug]);
    }));

  it('takes a failed allocation for no bug, and fails only the request that needed the memory', () =>
    withDisk(async ({ machine, guest, guarded, disk }) => {
      const noMemory = new RangeError('Array buffer allocation failed');
      for (const size of [4, 256])
        expect(await failureOf(disk.write(0, faultyData(size * KiB, noMemory)))).to.equal(noMemory);
      machine.faults = (operation, path) => {
        if (operation === 'read' && path === 'image') throw noMemory;
      };
      expect(await failureOf(disk.read(128 * KiB, 4 * KiB))).to.equal(noMemory);
      machine.faults = () => undefined;
      await guest.change(disk, 'write', 0, 4 * KiB);
      expect(guest.failures).to.deep.equal([]);
      expect(guarded.bugs).to.deep.equal([]);
      expect(isBug(Object.assign(new RangeError(), { code: 'ERR_MEMORY_ALLOCATION_FAILED' }))).to.equal(false);
      await disk.close();
    }));

  it('stores no checkpoint for the round that was being written', () =>
    withDisk(async ({ machine, disk }) => {
      const written = [];
      machine.faults = (operation, path) => {
        if (operation === 'flush') void disk.halt();
        if (operation === 'write' && disk.isClosed) written.push(path);
      };
      await failureOf(disk.drain());
      await disk.halt();
      expect(written).to.deep.equal([]);
    }));

  it('leaves the image alone when a hook fails before a round', () => {
    const hook = { endOfRound: () => Infinity, beforeRound: (transfer) => transfer.missing() };
    return withDisk(
      async ({ machine, guest, guarded, disk }) => {
        await failureOf(disk.drain());
        expect(guarded.bugs[0]).to.be.instanceOf(TypeError);
        expect(machine.image.bytes.equals(guest.firstContents)).to.equal(true);
      },
      { hooks: () => [hook] },
    );
  });

  it('does not stop another disk of the same process', () =>
    withDisk(async ({ machine, disk }) => {
      const device = new SimulatedDevice(machine.process, new Medium(Buffer.alloc(64 * KiB)));
      const other = await openDisk(machine.env, { ...machine.place, key: 'other' }, device, machine.options);
      await disk.halt();
      await other.write(0, block(7));
      await other.drain();
      expect(await device.read(0, 4 * KiB)).to.deep.equal(block(7));
    }));

  /** Each of these corrupts the disk's memory as a bug might. The next write, read or drain must notice. */
  const CORRUPTIONS = {
    'sequence numbers have no gap': ({ log }) => log.nextSequence++,
    'the index points into a live segment': ({ parts }) => parts.backlog.index.set('write', 0, 512, 2 ** 40),
    'the index of a drained log is empty': ({ parts }) => parts.backlog.index.set('trim', 200 * KiB, 512, 2 ** 40),
    'a drained log has no dirty bytes': ({ parts }) => parts.backlog.history.wrote(512, 0),
  };

  for (const [invariant, corrupt] of Object.entries(CORRUPTIONS)) {
    it(`halts unless ${invariant}`, () =>
      withDisk(async ({ guest, guarded, disk }) => {
        corrupt(disk);
        await guest.change(disk, 'write', 16 * KiB, 4 * KiB);
        await disk.read(0, 512).catch(() => {});
        await disk.drain().catch(() => {});
        expect(guarded.bugs[0]?.message).to.contain(invariant);
      }));
  }

  it('is not told of a failure of storage', () =>
    withDisk(async ({ machine, guest, guarded, disk }) => {
      machine.faults = () => ({ error: machine.random.chance(0.3) ? 'EIO' : undefined });
      await guest.work(disk, machine, 50);
      expect(guarded.bugs).to.deep.equal([]);
    }));
});

describe('the extent map', () => {
  it('takes an extent that it cannot hold for a bug', () => {
    for (const length of [0, 2 ** 32, NaN])
      expect(() => new ExtentMap().set('write', 0, length, 0))
        .to.throw()
        .and.satisfy(isBug);
  });
});
