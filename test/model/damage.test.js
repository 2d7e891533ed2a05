import { expect } from 'chai';
import { RecordWriter } from '../../src/catalog/record-writer.js';
import { checkLog } from '../../src/staging/inspect.js';
import { findLog } from '../../src/staging/location.js';
import { salvage } from '../../src/staging/salvage.js';
import { ForebayError } from '../../src/util/errors.js';
import { KiB, MiB } from '../../src/util/units.js';
import { GuestModel } from '../support/guest-model.js';
import { Machine } from '../support/machine.js';
import { failureOf, forEachSeed } from '../support/seeds.js';

const block = (byte) => Buffer.alloc(4096, byte);

/** A killed machine with blocks 1, 2, 3… staged, one record each. Seven records fill a segment. */
async function withStagedBlocks(count, { settleMs = 1000 } = {}) {
  const machine = new Machine(1, Buffer.alloc(256 * KiB));
  await machine.run(async () => {
    const disk = await machine.open();
    for (let number = 1; number <= count; number++) await disk.write(number * 4096, block(number));
    if (settleMs > 0) await machine.sleep(settleMs);
    machine.kill();
  });
  return machine;
}

/** Flips a bit in the payload of a block's record, or in its header. */
function corrupt(machine, number, part) {
  const [, medium] = machine.files(/\.seg$/).find(([, { bytes }]) => bytes.includes(block(number)));
  medium.bytes[medium.bytes.indexOf(block(number)) + (part === 'header' ? 70 - 4096 : 100)] ^= 1;
}

async function runSalvage(machine) {
  const { env, place, device, journalPlace } = machine.boot();
  const entry = await place.catalog.read('vm');
  return salvage(
    env,
    place,
    RecordWriter.underLock(place.catalog, entry),
    await findLog(env, place, entry, '/pool'),
    device,
    journalPlace,
  );
}

async function expectRefusal(machine, pattern) {
  const before = machine.files(/./).map(([path, { bytes }]) => [path, Buffer.from(bytes)]);
  const error = await failureOf(machine.run(() => machine.open()));
  expect(error).to.be.instanceOf(ForebayError);
  expect(error.message).to.match(pattern);
  expect(machine.files(/./).map(([path, { bytes }]) => [path, bytes])).to.deep.equal(before);
  expect(machine.env.files.openFiles).to.equal(0);
}

describe('a damaged log', () => {
  it('never gives wrong data, whichever bit of the pool or the catalog flips', async () => {
    const outcomes = new Set();
    await forEachSeed(250, async (seed) => {
      const guest = new GuestModel(96 * KiB);
      const machine = new Machine(seed, guest.firstContents, { ioTimeoutMs: 1000 });
      const { random } = machine;
      await machine.run(async () => {
        for (let lives = 1 + random.below(2); lives > 0; lives--) {
          await guest.work(await machine.open(), machine, 1 + random.below(random.pick([10, 150])));
          await machine.sleep(200);
          machine.kill();
        }
        const [, { bytes }] = random.pick(machine.files(/./).filter(([, medium]) => medium.bytes.some(Boolean)));
        const start =
          random.pick([...Array(Math.ceil(bytes.length / 4096)).keys()].filter((i) => i === 0 || bytes[i * 4096 + 4])) *
          4096;
        bytes[start + random.below(Math.min(random.pick([120, 4096]), bytes.length - start))] ^= 1 << random.below(8);

        const disk = await machine.open().catch((error) => void expect(error).to.be.instanceOf(ForebayError));
        if (!disk) return outcomes.add('refused');
        for (let offset = 0; offset < guest.sizeBytes; offset += 4096) {
          if (!(await guest.checkRead(disk, offset, 4096))) outcomes.add('read error');
        }
        const drained = await disk.drain().then(
          () => true,
          () => false,
        );
        guest.checkOrdered(machine.image.bytes);
        if (drained) guest.checkComplete(machine.image.bytes);
        outcomes.add(drained ? 'harmless' : 'stuck');
      });
    });
    if (!process.env.SEED) expect([...outcomes]).to.have.members(['refused', 'read error', 'harmless', 'stuck']);
  });

  it('drops a torn last record, says so, and keeps the ones before it', async () => {
    for (const part of ['header', 'payload']) {
      const machine = await withStagedBlocks(3, { settleMs: 0 });
      corrupt(machine, 3, part);
      await machine.run(async () => {
        const disk = await machine.open();
        expect(await disk.read(4096, 3 * 4096)).to.deep.equal(Buffer.concat([block(1), block(2), block(0)]));
      });
      expect(machine.messages.join()).to.match(/dropped a torn record/);
    }
  });

  it('does not take damage to a confirmed last record for a torn write', async () => {
    const header = await withStagedBlocks(3);
    corrupt(header, 3, 'header');
    await expectRefusal(header, /record 3 is missing.*recover --salvage/s);

    const payload = await withStagedBlocks(3);
    corrupt(payload, 3, 'payload');
    await payload.run(async () => {
      const disk = await payload.open();
      expect(await failureOf(disk.read(3 * 4096, 1))).to.include({ code: 'EIO' });
      expect((await failureOf(disk.drain())).message).to.match(/bytes 12288-16383 fails its checksum/);
      expect(payload.image.bytes.subarray(4096, 4 * 4096)).to.deep.equal(Buffer.concat([block(1), block(2), block(0)]));
    });
  });

  it('does not replay past a hole, even before the end is confirmed', async () => {
    const machine = await withStagedBlocks(3, { settleMs: 0 });
    corrupt(machine, 2, 'header');
    await expectRefusal(machine, /record 2 is missing/);
  });

  it('is refused when any segment is missing or cut short, the last one too', async () => {
    for (const number of [1, 2, 3]) {
      const pattern = new RegExp(`0${number}\\.seg$`);
      const missing = await withStagedBlocks(16, { settleMs: 0 });
      missing.volume.names.delete(missing.files(pattern)[0][0]);
      await expectRefusal(missing, /the segment is missing/);

      const short = await withStagedBlocks(16, { settleMs: 0 });
      const [[, medium]] = short.files(pattern);
      medium.bytes = medium.bytes.subarray(0, 8192);
      await expectRefusal(short, /has 8192 bytes/);
    }
  });

  it('is refused without its head or its checkpoint, and salvaged whole', async () => {
    for (const name of ['head', 'checkpoint']) {
      const machine = await withStagedBlocks(16);
      machine.volume.names.delete(machine.files(new RegExp(`${name}$`))[0][0]);
      await expectRefusal(machine, new RegExp(`/${name}: `));
      expect((await machine.run(() => runSalvage(machine))).savedBytes).to.equal(16 * 4096);
    }
  });

  it('is salvaged past blocks that the device cannot read', async () => {
    const machine = await withStagedBlocks(3, { settleMs: 0 });
    const [, segment] = machine.files(/\.seg$/).find(([, { bytes }]) => bytes.includes(block(3)));
    const badBlocks = [
      [/01\.seg$/, segment.bytes.indexOf(block(3))],
      [/head$/, 0],
      [/checkpoint$/, 4096],
    ];
    machine.faults = (operation, path, { position, length } = {}) =>
      badBlocks.some(([pattern, at]) => pattern.test(path) && position <= at && at < position + length)
        ? { error: 'EIO' }
        : undefined;
    await expectRefusal(machine, /the end of the log cannot be read/);
    const { savedBytes, losses } = await machine.run(() => runSalvage(machine));
    expect(savedBytes).to.equal(2 * 4096);
    expect(losses.map((loss) => loss.range)).to.deep.include({ offset: 3 * 4096, length: 4096 });
  });

  it('is refused when the pool is gone or another one, until its writes are given up', async () => {
    const machine = await withStagedBlocks(3);
    for (const [path] of machine.files(/^\/pool/)) machine.volume.names.delete(path);
    await expectRefusal(machine, /holds no pool. Nothing was changed.*--discard-staged/s);

    const other = new Machine(2, Buffer.alloc(4096));
    await other.run(() => other.open());
    machine.volume.names.set(...other.files(/pool.json/)[0]);
    await expectRefusal(machine, /holds a different pool/);

    await machine.run(async () => {
      await machine.discardStaged('/pool');
      expect(await (await machine.open()).read(4096, 4096)).to.deep.equal(block(0));
    });
  });

  it('is verified and salvaged with the affected range named, and the rest saved', async () => {
    const machine = await withStagedBlocks(16);
    corrupt(machine, 4, 'payload');
    await machine.run(async () => {
      const { env, place } = machine.boot();
      const log = await findLog(env, place, await place.catalog.read('vm'), '/pool');
      const ranges = [];
      for await (const found of checkLog(env.files, log, { whileWritten: false, withPayloads: true })) {
        if (found.kind === 'damage') ranges.push(found.range);
      }
      expect(ranges).to.deep.equal([{ offset: 4 * 4096, length: 4096 }]);

      const { losses, keptAt } = await runSalvage(machine);
      expect(losses.map((loss) => loss.range)).to.deep.equal(ranges);
      expect(machine.volume.names.has(keptAt)).to.equal(true);
      machine.cutPower();
      const disk = await machine.open();
      for (let number = 1; number <= 16; number++) {
        expect(await disk.read(number * 4096, 4096)).to.deep.equal(block(number === 4 ? 0 : number));
      }
    });
  });

  it("takes neither a recycled segment's old records nor a guest's copy of records for new ones", async () => {
    const machine = new Machine(1, Buffer.alloc(MiB));
    const donor = await withStagedBlocks(6);
    const imitation = donor.files(/\.seg$/)[0][1].bytes;
    await machine.run(async () => {
      let disk = await machine.open();
      for (let round = 0; round < 40; round++) await disk.write(512 * KiB, imitation);
      await disk.drain();
      for (let round = 0; round < 9; round++) await disk.write(0, block(0xaa));
      const { dirtyBytes } = disk.status();
      machine.cutPower();
      disk = await machine.open();
      expect(disk.status().dirtyBytes).to.equal(dirtyBytes);
      expect(await disk.read(0, 8 * 4096)).to.deep.equal(Buffer.concat([block(0xaa)], 8 * 4096));
    });
  });
});
