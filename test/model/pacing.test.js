import { expect } from 'chai';
import { KiB, MiB } from '../../src/util/units.js';
import { GuestModel } from '../support/guest-model.js';
import { HOUR_MS, Machine } from '../support/machine.js';
import { failureOf } from '../support/seeds.js';

const onImage = (fate) => (operation, target) => (target === 'image' ? fate : undefined);
const onImageWrite = (fate) => (operation, target) => (target === 'image' && operation === 'write' ? fate : undefined);
const poolBytes = (machine) => machine.files(/\.seg$/).reduce((sum, [, { bytes }]) => sum + bytes.length, 0);

describe('destaging', () => {
  it('spreads bursts over the window, at the rate of their average', async () => {
    const machine = new Machine(1, Buffer.alloc(MiB), { windowMs: 60_000, capacityBytes: 16 * MiB });
    const perStep = [];
    await machine.run(async () => {
      const disk = await machine.open();
      for (let step = 0; step < 36; step++) {
        const before = disk.status().destagedBytes;
        if (step % 4 === 0) for (let i = 0; i < 64; i++) await disk.write(i * 8192, Buffer.alloc(8192, step));
        await machine.sleep(5000);
        perStep.push(disk.status().destagedBytes - before);
      }
    });
    for (const bytes of perStep.slice(12)) expect(bytes).to.be.closeTo(128 * KiB, 20 * KiB);
  });

  it('brings a single write to the image within the age limit, however much is read', async () => {
    for (const [windowMs, maxAgeMs] of [
      [HOUR_MS, 60_000],
      [15_000, 60_000],
    ]) {
      const machine = new Machine(1, Buffer.alloc(MiB), { windowMs, maxAgeMs });
      await machine.run(async () => {
        const disk = await machine.open();
        await disk.write(512, Buffer.from('once'));
        for (let second = 0; second < 60; second++) {
          if (second === 10) expect(disk.status().dirtyBytes).to.equal(4);
          await Promise.all([disk.read(0, 4096), machine.sleep(1000)]);
        }
        expect(disk.status().dirtyBytes).to.equal(0);
        expect(machine.image.bytes.toString('latin1', 512, 516)).to.equal('once');
      });
    }
  });

  it('counts the age of recovered data from its commit, not from the restart', async () => {
    const machine = new Machine(1, Buffer.alloc(MiB));
    await machine.run(async () => {
      await (await machine.open()).write(0, Buffer.alloc(4096, 1));
      machine.kill();
      await machine.sleep(5 * HOUR_MS);
      const disk = await machine.open();
      await machine.sleep(1000);
      expect(disk.status().dirtyBytes).to.equal(0);
    });
  });

  it('needs far fewer datastore calls with coalesce for a guest that flushes constantly', async () => {
    const calls = {};
    for (const order of ['fifo', 'coalesce']) {
      const machine = new Machine(1, Buffer.alloc(MiB), { order, capacityBytes: 16 * MiB });
      calls[order] = 0;
      machine.faults = (operation, target) => void (target === 'image' && calls[order]++);
      await machine.run(async () => {
        const disk = await machine.open();
        for (let i = 0; i < 200; i++) {
          await disk.write((i % 8) * 4096, Buffer.alloc(4096, i));
          await disk.flush();
        }
        await disk.drain();
      });
    }
    expect(calls.fifo).to.equal(400);
    expect(calls.coalesce).to.be.below(20);
  });

  it('finishes a drain under constant writes', async () => {
    const machine = new Machine(1, Buffer.alloc(MiB));
    machine.faults = onImage({ delayMs: 5 });
    await machine.run(async () => {
      const disk = await machine.open();
      await disk.write(0, Buffer.from('before'));
      let drained = false;
      const writing = (async () => {
        for (let i = 0; !drained; i++) await disk.write(4096 * (1 + (i % 200)), Buffer.alloc(4096, i));
      })();
      await machine.sleep(100);
      await disk.drain();
      drained = true;
      await writing;
      expect(machine.image.afterPowerCut(machine.random, false).bytes.toString('latin1', 0, 6)).to.equal('before');
    });
  });

  it('retries a datastore that fails or hangs while the guest carries on', async () => {
    for (const fate of [{ error: 'EIO' }, { error: 'ENOSPC' }, { delayMs: 120_000 }]) {
      const machine = new Machine(1, Buffer.alloc(MiB), { windowMs: 100, maxAgeMs: 400 });
      await machine.run(async () => {
        const disk = await machine.open();
        machine.faults = onImage(fate);
        for (let i = 0; i < 20; i++) {
          await disk.write(i * 4096, Buffer.alloc(4096, i + 1));
          expect(await disk.read(0, 4096)).to.deep.equal(Buffer.alloc(4096, 1));
          await machine.sleep(1000);
        }
        expect((await failureOf(disk.drain())).message).to.match(fate.error ? /bytes 0-4095/ : /not answered/);
        machine.faults = () => undefined;
        await machine.sleep(125_000);
        expect(disk.status()).to.include({ dirtyBytes: 0, destageFailure: undefined });
        expect(machine.image.bytes[19 * 4096]).to.equal(20);
      });
    }
  });
});

describe('a log that is short of space', () => {
  it('speeds up from the average to the rate of the writes and no further, and slows no writer', async () => {
    const settings = { windowMs: HOUR_MS, maxAgeMs: 4 * HOUR_MS, capacityBytes: 16 * MiB };
    const machine = new Machine(1, Buffer.alloc(MiB), settings);
    const steps = [];
    await machine.run(async () => {
      const disk = await machine.open();
      for (let step = 0; step < 24; step++) {
        const before = disk.status().destagedBytes;
        for (let i = 1; i <= 32; i++) {
          await disk.write(0, Buffer.alloc(32 * KiB, step));
          await machine.sleep(step * 8000 + i * 250 - machine.clock.nowMs());
        }
        const { destagedBytes, usedBytes, reason, throttledMs } = disk.status();
        steps.push({ part: (destagedBytes - before) / MiB, usedBytes, reason, throttledMs });
      }
    });
    for (const { part, usedBytes, reason, throttledMs } of steps) {
      // Two of the 16 segments hold no dirty data, so the log is 80% full at 70% of its capacity.
      expect(reason).to.equal(usedBytes < 0.7 * settings.capacityBytes ? 'average' : 'space');
      // A step holds 32 writes, so it is exact only to one of them.
      expect(part).to.be.at.most(33 / 32);
      // Only the first write waits, for its segment to be made.
      expect(throttledMs).to.equal(steps[0].throttledMs);
    }
    for (const { part } of steps.slice(-10)) expect(part).to.be.at.least(31 / 32);
  });

  it('takes ten times its size over a slow datastore, with no error and no long wait', async () => {
    const machine = new Machine(1, Buffer.alloc(8 * MiB), { capacityBytes: 4 * MiB, ioTimeoutMs: 1000 });
    machine.faults = onImageWrite({ delayMs: 20 });
    const waits = [];
    await machine.run(async () => {
      const disk = await machine.open();
      const queue = async () => {
        while (disk.status().writtenBytes < 40 * MiB) {
          const startedMs = machine.clock.nowMs();
          await disk.write(machine.random.below(512) * 16 * KiB, Buffer.alloc(16 * KiB, 1));
          waits.push(machine.clock.nowMs() - startedMs);
          expect(poolBytes(machine)).to.be.at.most(4 * MiB);
        }
      };
      await Promise.all([queue(), queue()]);
      // Four calls at a time, 20 ms each, is 3.1 MiB/s.
      expect(36 / (machine.clock.nowMs() / 1000)).to.be.above(3.1 * 0.8);
    });
    expect(Math.max(...waits)).to.be.below(150);
  });

  it('lets a burst of large writes use the headroom of a log that is full of small ones', async () => {
    const machine = new Machine(1, Buffer.alloc(MiB), { capacityBytes: 32 * MiB });
    machine.faults = onImage({ delayMs: 50 });
    await machine.run(async () => {
      const disk = await machine.open();
      while (disk.log.fullness < 0.945) await disk.write(0, Buffer.alloc(8 * KiB, 1)).then(() => disk.flush());
      const timeBurst = async () => {
        const startedMs = machine.clock.nowMs();
        await Promise.all([0, 1, 2, 3].map((at) => disk.write(at * 256 * KiB, Buffer.alloc(256 * KiB, 2))));
        return machine.clock.nowMs() - startedMs;
      };
      expect(await timeBurst()).to.be.below(2000);
      // A second one at once is a flood, and goes at the datastore's pace.
      expect(await timeBurst()).to.be.above(4000);
      expect(disk.log.fullness).to.be.below(1);
    });
  });

  it('does not time a write out while a very slow datastore still takes something', async () => {
    const guest = new GuestModel(4 * MiB);
    const machine = new Machine(1, guest.firstContents, { ioTimeoutMs: 1000 });
    machine.faults = onImage({ delayMs: 700 });
    await machine.run(async () => {
      const disk = await machine.open();
      await Promise.all(Array.from({ length: 400 }, (_, i) => guest.change(disk, 'write', i * 8192, 4096)));
      expect(machine.clock.nowMs()).to.be.above(10_000);
      expect(guest.failures).to.deep.equal([]);
    });
  });

  it('fails a write only after the datastore has taken nothing for the whole timeout, then resumes', async () => {
    const machine = new Machine(1, Buffer.alloc(MiB));
    await machine.run(async () => {
      const disk = await machine.open();
      machine.faults = onImageWrite({ error: 'EIO' });
      let startedMs;
      const flood = async () => {
        for (;;) {
          startedMs = machine.clock.nowMs();
          await disk.write(0, Buffer.alloc(4096, 1));
        }
      };
      expect((await failureOf(flood())).message).to.match(/no room/);
      // The destager gets 100 ms for a last try.
      expect(machine.clock.nowMs() - startedMs).to.be.closeTo(30_100, 1);
      await disk.flush();
      expect(await disk.read(0, 8192)).to.deep.equal(Buffer.concat([Buffer.alloc(4096, 1)], 8192));
      machine.faults = () => undefined;
      await disk.write(0, Buffer.alloc(512 * KiB, 2));
    });
  });

  it('counts space right after a restart with the pool nearly full of 512-byte writes', async () => {
    const guest = new GuestModel(256 * KiB);
    const machine = new Machine(1, guest.firstContents);
    await machine.run(async () => {
      machine.faults = onImageWrite({ error: 'EIO' });
      let disk = await machine.open();
      let sector = 0;
      while (disk.status().usedBytes < 650 * KiB) await guest.change(disk, 'write', 512 * sector++, 512);
      machine.kill();
      disk = await machine.open();
      expect(disk.status().dirtyBytes).to.equal(512 * sector);
      while (guest.failures.length === 0) await guest.change(disk, 'write', 512 * sector++, 512);
      expect(poolBytes(machine)).to.be.at.most(MiB);
      machine.cutPower();
      expect(await guest.checkRead(await machine.open())).to.equal(true);
    });
  });

  it('carries on in the segments that it has when its file system fills, and grows again afterwards', async () => {
    for (const freeBytes of [2.2 * MiB, 3.2 * MiB, 6 * MiB]) {
      const guest = new GuestModel(MiB);
      const machine = new Machine(1, guest.firstContents, { capacityBytes: 16 * MiB });
      machine.volume.capacityBytes = freeBytes;
      await machine.run(async () => {
        const disk = await machine.open();
        for (let i = 0; i < 100; i++) await guest.change(disk, 'write', (i % 8) * 128 * KiB, 128 * KiB);
        expect(guest.failures).to.deep.equal([]);
        expect(await guest.checkRead(disk)).to.equal(true);
        machine.volume.capacityBytes = Infinity;
        await machine.sleep(3000);
        for (let i = 0; i < 60; i++) await guest.change(disk, 'write', 0, 128 * KiB);
        expect(poolBytes(machine)).to.be.above(7 * MiB);
      });
    }
  });

  it('opens and drains when its file system has no byte left', async () => {
    const guest = new GuestModel(256 * KiB);
    const machine = new Machine(1, guest.firstContents);
    await machine.run(async () => {
      await guest.work(await machine.open(), machine, 50);
      machine.kill();
      machine.volume.capacityBytes = machine.files(/./).reduce((sum, [, { bytes }]) => sum + bytes.length, 0);
      await (await machine.open()).drain();
      guest.checkComplete(machine.image.bytes);
    });
  });
});

describe('storage that does not answer', () => {
  it('fails reads and writes with EIO at the timeout, and ties up a bounded number of calls', async () => {
    const machine = new Machine(1, Buffer.alloc(MiB), { ioTimeoutMs: 2000 });
    await machine.run(async () => {
      const disk = await machine.open();
      await disk.write(0, Buffer.alloc(4096, 1));
      await machine.sleep(1000);
      let calls = 0;
      machine.faults = () => ({ delayMs: ++calls && 60_000 });
      for (let round = 0; round < 3; round++) {
        const startedMs = machine.clock.nowMs();
        const requests = Array.from({ length: 100 }, () => [
          disk.read(0, 512),
          disk.read(8192, 512),
          disk.trim(4096, 512),
        ]);
        for (const error of await Promise.all(requests.flat().map(failureOf))) expect(error.code).to.equal('EIO');
        expect(machine.clock.nowMs() - startedMs).to.be.closeTo(2000, 1);
      }
      expect(calls).to.be.below(41);
      machine.faults = () => undefined;
      await machine.sleep(60_000);
      await disk.write(4096, Buffer.alloc(4096, 2));
      expect(await disk.read(4095, 2)).to.deep.equal(Buffer.from([1, 2]));
    });
  });

  it('keeps a segment from being recycled under a slow read', async () => {
    const machine = new Machine(1, Buffer.alloc(MiB));
    await machine.run(async () => {
      const disk = await machine.open();
      await disk.write(0, Buffer.alloc(4096, 1));
      machine.faults = () => {
        machine.faults = () => undefined;
        return { delayMs: 10_000 };
      };
      const slow = disk.read(0, 4096);
      for (let i = 0; i < 40; i++) await disk.write(64 * KiB, Buffer.alloc(64 * KiB, 2));
      expect(await slow).to.deep.equal(Buffer.alloc(4096, 1));
    });
  });
});
