import { expect } from 'chai';
import { RecordWriter } from '../../src/catalog/record-writer.js';
import { storedLog } from '../../src/staging/location.js';
import { PreloadedLog } from '../../src/staging/preloaded-log.js';
import { openDisk } from '../../src/staging/open.js';
import { ForebayError } from '../../src/util/errors.js';
import { KiB } from '../../src/util/units.js';
import { GuestModel } from '../support/guest-model.js';
import { HOUR_MS, Machine } from '../support/machine.js';
import { forEachSeed } from '../support/seeds.js';

/** Hosts that share a machine's storage, and take its disk from each other whatever state the last owner is in. */
class Hosts {
  all = [];
  lockHolder = undefined;

  constructor(machine) {
    this.machine = machine;
  }

  /** `opening` gives the disk, or `undefined` if another host was quicker. `whileOwned` runs after the log was preloaded. */
  takeOver(whileOwned) {
    const { env, place, device, process, options } = this.machine.boot();
    const lockImage = async () => {
      await process.reach('lock', 'image');
      if (this.lockHolder?.isAlive) throw new ForebayError('the image is locked');
      this.lockHolder = process;
      return { release: async () => void (this.lockHolder = undefined) };
    };
    const open = async () => {
      const owner = { host: `host${this.all.length}`, pid: 1 };
      const { record } = await place.catalog.read('vm');
      const preloaded =
        whileOwned && (await PreloadedLog.read(env, storedLog(record, options.poolPath), options.windowMs));
      await whileOwned?.(preloaded);
      const writer = await RecordWriter.claim(place.catalog, await place.catalog.read('vm'), owner);
      // Nothing reacts to the news, so that only the lease and the lock stand between an old owner and the data.
      const succession = { record: writer, preloaded, onFenced: () => {}, nextOwner: () => null };
      return openDisk(env, place, device, { ...options, owner, lockImage, succession });
    };
    const host = { process, opening: open().catch((error) => void (host.failure = error)) };
    this.all.push(host);
    return host;
  }
}

describe('an owner that is paused and replaced', () => {
  const block = (byte) => Buffer.alloc(4096, byte);

  function withOldOwner(work) {
    const machine = new Machine(1, Buffer.alloc(256 * KiB));
    const hosts = new Hosts(machine);
    return machine.run(async () => {
      await machine.open().then(() => machine.close());
      const { process, opening } = hosts.takeOver();
      const old = await opening;
      await work({ machine, hosts, process, old });
    });
  }

  /** The old owner has written 20 blocks, and is paused in its drain at its first write to a target. */
  function pausedAt(target, wakeAfterMs, work) {
    return withOldOwner(async ({ machine, hosts, process, old }) => {
      for (let number = 0; number < 20; number++) await old.write(number * 4096, block(1));
      await new Promise((resolve) => {
        process.faults = (operation, path) => void (operation === 'write' && target.test(path) && resolve());
        old.drain().catch(() => {});
      });
      process.pause();
      machine.clock.after(wakeAfterMs, () => process.resume());
      await work(machine, await hosts.takeOver().opening, old);
    });
  }

  it("keeps its successor's rounds waiting while its own write is on its way to the image", () =>
    pausedAt(/^image$/, 6000, async (machine, disk) => {
      await disk.write(0, block(2));
      await disk.drain();
      await machine.sleep(6000);
      expect(machine.image.bytes.subarray(0, 4096)).to.deep.equal(block(2));
    }));

  it('recycles no segment that its successor still needs', () =>
    pausedAt(/checkpoint$/, 4000, async (machine, disk, old) => {
      await machine.sleep(1000);
      for (let number = 0; number < 40; number++) await old.write(0, block(3)).catch(() => {});
      expect(await disk.read(0, 20 * 4096)).to.deep.equal(Buffer.alloc(20 * 4096, 1));
    }));

  it('leaves a log that opens, after a successor gave up on a full pool', () =>
    withOldOwner(async ({ machine, hosts, process, old }) => {
      await old.write(0, block(1));
      await machine.sleep(1000);
      process.pause();
      const late = old.write(4096, Buffer.alloc(100 * KiB, 2)).catch(() => {});
      machine.faults = (operation, path) => (/epoch-3.*head$/.test(path) ? { error: 'ENOSPC' } : undefined);
      expect(await hosts.takeOver().opening).to.equal(undefined);
      process.resume();
      await late;
      expect(await (await hosts.takeOver().opening).read(0, 4096)).to.deep.equal(block(1));
    }));

  it('acknowledges nothing that is lost, reads nothing stale and damages nothing, wherever it stopped', async () => {
    let refusedReads = 0;
    await forEachSeed(40, async (seed) => {
      const guest = new GuestModel(96 * KiB);
      const machine = new Machine(seed, guest.firstContents, { windowMs: seed % 2 ? 100 : HOUR_MS, ioTimeoutMs: 5000 });
      const { random } = machine;
      const hosts = new Hosts(machine);
      await machine.run(async () => {
        await machine.open().then(() => machine.close());
        for (let turn = 0; turn < 4; turn++) {
          const { process, opening } = hosts.takeOver();
          // Any call will do, but those on the image and the checkpoint are few and deserve their share.
          const [target, most] = random.pick([
            [/./, 30],
            [/./, 300],
            [/^image$/, 10],
            [/checkpoint$/, 8],
          ]);
          let callsLeft = 1 + random.below(most);
          await new Promise((resolve, reject) => {
            machine.onStep = () => random.chance(0.2) && guest.checkOrdered(machine.image.bytes);
            process.faults = (operation, path) => void (target.test(path) && --callsLeft === 0 && resolve());
            const live = async (disk) => {
              await guest.work(disk, { random, process }, 60);
              if (random.chance(0.5)) disk.drain().catch(() => {});
              await guest.work(disk, { random, process }, 60);
            };
            opening.then((disk) => disk && live(disk)).then(resolve, reject);
          });
          process.pause();
          machine.clock.after(random.pick([10, 2000, 3300, 3600, 8000]) + random.below(200), () => process.resume());
        }
        await machine.sleep(9000);
        const disk = await hosts.takeOver().opening;
        if (!disk) throw hosts.all.at(-1).failure;
        await guest.work(disk, machine, 40);
        for (const { opening } of hosts.all.slice(0, -1)) {
          const old = await opening;
          if (!old) continue;
          await guest.change(old, 'write', 0, 4096);
          if (!(await guest.checkRead(old))) refusedReads++;
          if (random.chance(0.5)) await old.close().catch(() => {});
        }
        expect(await guest.checkRead(disk)).to.equal(true);
        await disk.drain();
        await machine.sleep(6000);
        guest.checkComplete(machine.image.bytes);
      });
    });
    expect(refusedReads).to.be.above(0);
  });
});

describe('a handover with a preloaded log', () => {
  it('gives the next owner all that the last one acknowledged, whether or not that went on destaging', async () => {
    const outcomes = new Set();
    await forEachSeed(30, async (seed) => {
      const guest = new GuestModel(96 * KiB);
      const machine = new Machine(seed, guest.firstContents, { capacityBytes: 2 ** 21 });
      const { random } = machine;
      const hosts = new Hosts(machine);
      await machine.run(async () => {
        await machine.open().then(() => machine.close());
        let disk = await hosts.takeOver().opening;
        for (let turn = 0; turn < 4; turn++) {
          machine.faults = (operation, path) =>
            operation === 'write' && path.endsWith('.seg') && random.chance(0.02) ? { error: 'EIO' } : undefined;
          await guest.work(disk, machine, random.below(60));
          const [last, writing] = [disk, guest.work(disk, machine, 20)];
          let used;
          disk = await hosts.takeOver(async (preloaded) => {
            await writing;
            machine.faults = () => undefined;
            if (random.chance(0.3)) await last.drain().then(() => guest.work(last, machine, 5));
            await last.close();
            used = preloaded.found && preloaded;
          }).opening;
          if (used) outcomes.add(used.found ? 'stale' : 'taken');
          expect(await guest.checkRead(disk)).to.equal(true);
        }
        machine.cutPower();
        for (const { process } of hosts.all) process.isAlive = false;
        await (await hosts.takeOver().opening).drain();
        guest.checkComplete(machine.image.bytes);
      });
    });
    if (!process.env.SEED) expect([...outcomes]).to.have.members(['stale', 'taken']);
  });
});
