import { expect } from 'chai';
import { KiB, MiB } from '../../src/util/units.js';
import { HOUR_MS, Machine } from '../support/machine.js';
import { failureOf } from '../support/seeds.js';

/** Segments of 8 MiB, and so records of up to 2 MiB. */
const OPTIONS = { capacityBytes: 128 * MiB, windowMs: 168 * HOUR_MS, maxAgeMs: 168 * HOUR_MS };
const LARGEST_RECORD_BYTES = 2 * MiB + 4 * KiB;
const bytesOf = (byte, length = 4 * KiB) => Buffer.alloc(length, byte);

/** Runs `work` on a new disk, and kills the machine. The head has confirmed the records unless `work` prevents that. */
async function killedAfter(work) {
  const machine = new Machine(1, Buffer.alloc(4 * MiB), OPTIONS);
  await machine.run(async () => {
    await work(await machine.open(), machine);
    await machine.sleep(200);
    machine.kill();
  });
  return machine;
}

const stopConfirming = async (machine) => {
  await machine.sleep(200);
  machine.faults = (operation, path) => (operation === 'write' && /head$/.test(path) ? { delayMs: 60_000 } : undefined);
};

/** Opens the disk, lets the destager look at it, and gives how much was read from segments. */
async function bytesReadToOpen(machine, check) {
  let readBytes = 0;
  machine.faults = (_, path, range) => void (readBytes += /seg$/.test(path) ? (range?.length ?? 0) : 0);
  await machine.run(async () => {
    const disk = await machine.open();
    await machine.sleep(1000);
    await check?.(disk);
    machine.kill();
  });
  return readBytes;
}

function firstSegment(machine) {
  machine.faults = () => undefined;
  return machine.files(/01\.seg$/)[0][1].bytes;
}

describe('a start after a kill', () => {
  it('reads one largest record past what is staged, and at the next start only what is staged', async () => {
    const machine = await killedAfter((disk) => disk.write(0, bytesOf(1)));
    const check = async (disk) => expect(await disk.read(0, 4 * KiB)).to.deep.equal(bytesOf(1));
    expect(await bytesReadToOpen(machine, check)).to.be.within(LARGEST_RECORD_BYTES, 2.5 * MiB);
    expect(await bytesReadToOpen(machine, check)).to.be.below(200 * KiB);
  });

  for (const [count, length] of [
    [500, 4 * KiB],
    [8, 512 * KiB],
  ]) {
    it(`passes over ${count} destaged records of ${length} bytes`, async () => {
      const machine = await killedAfter(async (disk) => {
        for (let left = count; left > 0; left--) await disk.write(MiB, bytesOf(1, length));
        await disk.drain();
        await disk.write(0, bytesOf(2));
      });
      const check = async (disk) => expect(await disk.read(0, 4 * KiB)).to.deep.equal(bytesOf(2));
      expect(await bytesReadToOpen(machine, check)).to.be.below(LARGEST_RECORD_BYTES + 1.75 * MiB);
    });
  }

  it('takes a largest record that was wiped, and never confirmed, for damage if another follows', async () => {
    const machine = await killedAfter(async (disk, machine) => {
      await disk.write(0, bytesOf(1));
      await stopConfirming(machine);
      await disk.write(0, bytesOf(2, 2 * MiB));
      await disk.write(0, bytesOf(3));
    });
    firstSegment(machine).fill(0, 8 * KiB, 8 * KiB + LARGEST_RECORD_BYTES);
    expect((await failureOf(machine.run(() => machine.open()))).message).to.match(/record 2 is missing/);
  });

  it('finds a record behind a hole of any size once it has seen one that was not confirmed', async () => {
    const machine = await killedAfter(async (disk, machine) => {
      await disk.write(0, bytesOf(1));
      await stopConfirming(machine);
      for (const length of [4 * KiB, 2 * MiB, 2 * MiB, 4 * KiB]) await disk.write(0, bytesOf(2, length));
    });
    firstSegment(machine).fill(0, 16 * KiB, 16 * KiB + 2 * LARGEST_RECORD_BYTES);
    expect((await failureOf(machine.run(() => machine.open()))).message).to.match(/records 3 to 4 are missing/);
  });

  it('keeps every whole record, however far behind the head is', async () => {
    const machine = await killedAfter(async (disk, machine) => {
      await disk.write(0, bytesOf(1));
      await stopConfirming(machine);
      for (const byte of [2, 3, 4]) await disk.write(0, bytesOf(byte, 2 * MiB));
    });
    await bytesReadToOpen(machine, async (disk) => expect((await disk.read(MiB, 1))[0]).to.equal(4));
  });
});
