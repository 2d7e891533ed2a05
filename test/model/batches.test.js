import { expect } from 'chai';
import { RecordWriter } from '../../src/catalog/record-writer.js';
import { findLog } from '../../src/staging/location.js';
import { salvage } from '../../src/staging/salvage.js';
import { KiB, MiB } from '../../src/util/units.js';
import { GuestModel } from '../support/guest-model.js';
import { HOUR_MS, Machine } from '../support/machine.js';
import { failureOf, forEachSeed } from '../support/seeds.js';

const DISK_BYTES = 96 * KiB;
const SECTOR_BYTES = 512;

/** Only a drain destages. Steps are small, so that the small disk takes many of them. */
function setUp(seed, options) {
  const guest = new GuestModel(DISK_BYTES, SECTOR_BYTES);
  const machine = new Machine(seed, guest.firstContents, {
    order: 'coalesce',
    capacityBytes: 4 * MiB,
    rewindMs: HOUR_MS,
    ...options,
  });
  machine.copyStepBytes = 16 * KiB;
  return { guest, machine };
}

/** Each commit is a change at random and a flush. */
async function commit(guest, disk, { random }, commits) {
  for (let left = commits; left > 0; left--) {
    const sectors = 1 + random.below(16);
    const offset = random.below(DISK_BYTES / SECTOR_BYTES - sectors) * SECTOR_BYTES;
    await guest.change(disk, random.pick([...Array(8).fill('write'), 'zero', 'trim']), offset, sectors * SECTOR_BYTES);
    await guest.flush(disk);
  }
}

function isOrdered(guest, image) {
  try {
    guest.checkOrdered(image);
    return true;
  } catch {
    return false;
  }
}

/** Stages 60 commits, and kills the process when their batch is half applied. */
async function killInBatch(seed, options) {
  const { guest, machine } = setUp(seed, options);
  await machine.run(async () => {
    const disk = await machine.open(options);
    await commit(guest, disk, machine, 60);
    await machine.sleep(1000);
    await new Promise((resolve, reject) => {
      machine.onStep = () => isOrdered(guest, machine.image.bytes) || resolve(machine.kill());
      disk.drain().then(() => reject(new Error('the batch was never half applied')), reject);
    });
    machine.onStep = () => {};
  });
  return { guest, machine };
}

async function expectOrderedWithoutPool(machine, guest) {
  const replayed = await machine.run(() => machine.discardStaged());
  machine.cutPower();
  guest.checkOrdered(machine.image.bytes);
  return replayed?.found;
}

async function recordOf({ place }) {
  return (await place.catalog.read(place.key)).record;
}

function countCalls(machine) {
  const calls = { write: 0, flush: 0 };
  machine.faults = (operation, target) => void (target === 'image' && calls[operation]++);
  return calls;
}

describe('coalesced batches', () => {
  const { stackTraceLimit } = Error;
  before(() => void (Error.stackTraceLimit = 6));
  after(() => void (Error.stackTraceLimit = stackTraceLimit));

  it('leave the datastore a state of the guest at every step, through kills, failures and changes of order', async () => {
    const seen = { halfApplied: 0, batch: 0, 'no batch': 0, 'no file': 0 };
    await forEachSeed(12, async (seed) => {
      const { guest, machine } = setUp(seed);
      const { random } = machine;
      const forks = [];
      for (let life = 0; life < 6; life++) {
        await machine.run(async () => {
          const disk = await machine.open({ order: life % 3 === 2 ? 'fifo' : 'coalesce' });
          await commit(guest, disk, machine, 10 + random.below(50));
          const failureChance = random.pick([0, 0.03]);
          machine.faults = () => (random.chance(failureChance) ? { error: random.pick(['EIO', 'ENOSPC']) } : undefined);
          let stepsLeft = 1 + random.below(150);
          await new Promise((resolve) => {
            machine.onStep = () => {
              forks.push([machine.forkAfterPowerCut(forks.length), guest.snapshot()]);
              if (--stepsLeft === 0) resolve();
            };
            disk.drain().then(resolve, resolve);
          });
          machine[random.pick(['kill', 'cutPower'])]();
          machine.faults = machine.onStep = () => undefined;
        });
        for (const [fork, knowledge] of forks.splice(0)) {
          if (!isOrdered(knowledge, fork.image.bytes)) seen.halfApplied++;
          seen[await expectOrderedWithoutPool(fork, knowledge)]++;
        }
      }
      await machine.run(async () => {
        await (await machine.open()).drain();
        await machine.close();
        expect(await recordOf(machine)).not.to.have.property('journal');
      });
      guest.checkComplete(machine.image.bytes);
      expect([...machine.journals.keys()]).to.deep.equal([]);
    });
    expect(Math.min(seen.halfApplied, seen.batch, seen['no batch'])).to.be.above(100);
  });

  it('are completed by a recover that is itself cut short at any step', async () => {
    const { guest, machine } = await killInBatch(1);
    const forks = [];
    machine.onStep = () => forks.push(machine.forkAfterPowerCut(forks.length));
    expect(await expectOrderedWithoutPool(machine, guest)).to.equal('batch');
    guest.checkComplete(machine.image.bytes);
    expect(forks.length).to.be.above(10);
    for (const fork of forks) await expectOrderedWithoutPool(fork, guest);
    expect(machine.journals.size).to.equal(0);
  });

  it('are not applied from a damaged journal, and the way out is named', async () => {
    const { machine } = await killInBatch(1);
    const [[path, { bytes }]] = machine.journals;
    bytes[bytes.lastIndexOf('FBLG') + 200] ^= 1;
    const before = Buffer.from(machine.image.bytes);
    const { message } = await machine.run(() => failureOf(machine.discardStaged()));
    expect(message).to.include(`${path} is damaged`).and.include(`rm ${path}`);
    expect(machine.image.bytes.equals(before)).to.equal(true);
    machine.journals.delete(path);
    expect(await machine.run(() => machine.discardStaged())).to.include({ found: 'no file' });
  });

  it('are not applied over an image that was restored from a backup', async () => {
    const { guest, machine } = await killInBatch(1);
    const backup = Buffer.alloc(DISK_BYTES, 7);
    const own = Buffer.from(machine.image.bytes);
    backup.copy(machine.image.bytes);
    expect((await machine.run(() => failureOf(machine.discardStaged()))).message).to.match(/has changed the image/);
    expect(machine.image.bytes.equals(backup)).to.equal(true);
    own.copy(machine.image.bytes);
    expect(await expectOrderedWithoutPool(machine, guest)).to.equal('batch');
  });

  it('are finished from the log if their journal was deleted', async () => {
    const { guest, machine } = await killInBatch(1);
    machine.journals.clear();
    await machine.run(async () => (await machine.open()).drain());
    guest.checkComplete(machine.image.bytes);
  });

  it('give a salvage what the log has lost', async () => {
    const { guest, machine } = await killInBatch(1);
    for (const [, { bytes }] of machine.files(/\.seg$/))
      for (let at = 0; at < bytes.length - 4096; at += 4096)
        if (bytes.toString('latin1', at + 4, at + 8) === 'FBLG' && bytes[at + 11] === 1) bytes[at + 4096] ^= 1;
    await machine.run(async () => {
      const { env, place, device, journalPlace } = machine.boot();
      const entry = await place.catalog.read('vm');
      const log = await findLog(env, place, entry, '/pool');
      const writer = RecordWriter.underLock(place.catalog, entry);
      expect((await salvage(env, place, writer, log, device, journalPlace)).losses).to.deep.equal([]);
      expect(await recordOf(machine)).not.to.have.property('journal');
    });
    guest.checkComplete(machine.image.bytes);
  });

  it('without a journal, reach as far after a crash as the one that was cut short', async () => {
    const { guest, machine } = await killInBatch(1, { journal: undefined });
    await machine.run(async () => {
      // The small pool would make smaller batches.
      const disk = await machine.open({ journal: undefined, capacityBytes: MiB });
      machine.onStep = () => disk.status().destagedBytes > 0 && guest.checkOrdered(machine.image.bytes);
      await disk.drain();
      guest.checkComplete(machine.image.bytes);
    });
  });

  it('get as near to damage in the log as rounds do, and leave the image in order', async () => {
    const { guest, machine } = setUp(1);
    await machine.run(async () => {
      const disk = await machine.open();
      await commit(guest, disk, machine, 30);
      const knowledge = guest.snapshot();
      await guest.change(disk, 'write', 0, 4096);
      const written = await disk.read(0, 4096);
      const [, { bytes }] = machine.files(/\.seg$/).find(([, medium]) => medium.bytes.includes(written));
      bytes[bytes.indexOf(written)] ^= 1;
      expect((await failureOf(disk.drain())).message).to.match(/fails its checksum.*--salvage/);
      knowledge.checkComplete(machine.image.bytes);
    });
  });

  it('give way to rounds while the datastore has no room for a journal, and come back', async () => {
    const { guest, machine } = setUp(1);
    await machine.run(async () => {
      const disk = await machine.open();
      await commit(guest, disk, machine, 40);
      machine.faults = (operation, target) =>
        target === 'journal' && operation === 'write' ? { error: 'ENOSPC' } : {};
      machine.onStep = () => guest.checkOrdered(machine.image.bytes);
      await disk.drain();
      guest.checkComplete(machine.image.bytes);
      expect(machine.messages).to.include('cannot coalesce; destaging in fifo order for now');
      machine.onStep = () => {};
      await machine.sleep(2000);
      await commit(guest, disk, machine, 60);
      const calls = countCalls(machine);
      await disk.drain();
      expect(calls.flush).to.be.below(20);
    });
  });

  it('hand their reserve to the image if the datastore fills after the commit', async () => {
    const { guest, machine } = setUp(1);
    await machine.run(async () => {
      const disk = await machine.open();
      await commit(guest, disk, machine, 60);
      let isFull;
      machine.onStep = () => void (isFull ??= isOrdered(guest, machine.image.bytes) ? undefined : true);
      machine.faults = (operation, target) => {
        if (operation === 'shrink') isFull = false;
        return isFull && operation === 'write' && target === 'image' ? { error: 'ENOSPC' } : undefined;
      };
      await disk.drain();
      expect(isFull).to.equal(false);
      guest.checkComplete(machine.image.bytes);
    });
  });

  it('go on in rounds while the catalog hangs', async () => {
    const { guest, machine } = setUp(1);
    await machine.run(async () => {
      const disk = await machine.open();
      await commit(guest, disk, machine, 40);
      machine.faults = (_, target) => (target.startsWith('/catalog/disks') ? { delayMs: HOUR_MS } : undefined);
      await disk.drain();
      guest.checkComplete(machine.image.bytes);
    });
  });

  it('keep one journal while they follow each other, and remove it when the disk is idle', async () => {
    const { guest, machine } = setUp(1);
    await machine.run(async () => {
      const disk = await machine.open();
      const paths = new Set();
      for (let batch = 0; batch < 3; batch++) {
        await commit(guest, disk, machine, 30);
        await disk.drain();
        for (const path of machine.journals.keys()) paths.add(path);
      }
      expect(paths.size).to.equal(1);
      await machine.sleep(130_000);
      expect(machine.journals.size).to.equal(0);
      expect(await recordOf(machine)).not.to.have.property('journal');
    });
  });

  it('write a stream that seldom flushes only once', async () => {
    const machine = new Machine(1, Buffer.alloc(24 * MiB), { order: 'coalesce', capacityBytes: 128 * MiB });
    await machine.run(async () => {
      const disk = await machine.open();
      for (let at = 0; at < 24; at++) {
        await disk.write(at * MiB, Buffer.alloc(MiB, at + 1));
        if (at % 6 === 5) await disk.flush();
      }
      await disk.drain();
      expect(disk.datastoreCalls.totals().writtenBytes).to.equal(24 * MiB);
      expect(machine.journals.size).to.equal(0);
      expect(machine.image.bytes[24 * MiB - 1]).to.equal(24);
    });
  });
});

describe('the pace of batches', () => {
  /** A guest commits 8 KiB at random, on a datastore whose calls take 1 ms and whose flushes 10. */
  async function play(options, forMs, restMs, observe = () => {}) {
    const machine = new Machine(1, Buffer.alloc(8 * MiB), { order: 'coalesce', ...options });
    machine.faults = (operation, target) => ({ delayMs: target !== 'image' ? 0.1 : operation === 'flush' ? 10 : 1 });
    const { clock, random } = machine;
    const data = Buffer.alloc(8 * KiB, 1);
    return machine.run(async () => {
      const disk = await machine.open();
      const seen = { disk, commits: 0, longestMs: 0, oldestMs: 0 };
      while (clock.nowMs() < forMs) {
        const startedMs = clock.nowMs();
        await disk.write(random.below(1024) * data.length, data);
        await disk.flush();
        seen.commits++;
        seen.longestMs = Math.max(seen.longestMs, clock.nowMs() - startedMs);
        seen.oldestMs = Math.max(seen.oldestMs, disk.load().oldestDirtyAgeMs);
        observe(disk, clock.nowMs());
        if (restMs > 0) await machine.sleep(restMs);
      }
      return seen;
    });
  }

  /** The bytes that went to the datastore in each of the 4 s after the first minute. */
  async function bytesByPeriod(options) {
    const totals = [];
    const note = (disk, nowMs) => (totals[Math.floor(nowMs / 4000)] = disk.datastoreCalls.totals().writtenBytes);
    const seen = await play({ capacityBytes: 64 * MiB, ...options }, 120_000, 40, note);
    return { ...seen, periods: totals.slice(15, 30).map((bytes, at) => bytes - totals[14 + at]) };
  }

  for (const [what, windowMs, maxAgeMs] of [
    ['the average', 30_000, 120_000],
    ['the age limit', 600_000, 30_000],
  ]) {
    it(`is even where ${what} sets the rate`, async () => {
      const { commits, disk, oldestMs, periods } = await bytesByPeriod({ windowMs, maxAgeMs });
      expect(Math.max(...periods) / Math.min(...periods)).to.be.below(1.6);
      expect(oldestMs).to.be.below(0.95 * maxAgeMs);
      expect(disk.datastoreCalls.totals().calls.flush).to.be.below(commits / 8);
    });
  }

  it('slows a flood smoothly, and takes it many times faster than fifo', async () => {
    const fifo = await play({ capacityBytes: 16 * MiB, order: 'fifo' }, 6000, 0);
    const coalesce = await play({ capacityBytes: 16 * MiB }, 6000, 0);
    expect(coalesce.commits).to.be.above(4 * fifo.commits);
    expect(coalesce.longestMs).to.be.below(200);
  });
});
