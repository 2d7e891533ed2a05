import { expect } from 'chai';
import { FRAME_BYTES } from '../../src/log/frame.js';
import { readDescriptions, sealHeader } from '../../src/log/record.js';
import { checkLog } from '../../src/staging/inspect.js';
import { findLog } from '../../src/staging/location.js';
import { sleep } from '../../src/util/clock.js';
import { KiB } from '../../src/util/units.js';
import { Scene } from '../soak/scene.js';
import { partsOf, reachDisk } from '../support/insides.js';
import { Machine } from '../support/machine.js';
import { failureOf } from '../support/seeds.js';

const BLOCK_BYTES = 4 * KiB;
const block = (byte) => Buffer.alloc(BLOCK_BYTES, byte);
const isSegmentWrite = (operation, path) => operation === 'write' && path.endsWith('.seg');

/** Plays with a disk whose first segment is open, and holds one record that the head has confirmed. */
function withDisk(play) {
  const machine = new Machine(1, Buffer.alloc(512 * KiB), { capacityBytes: 2048 * KiB });
  return machine.run(async () => {
    const disk = await machine.open();
    await disk.write(0, block(99));
    await machine.sleep(1000);
    await play(machine, disk);
  });
}

/** Gives the next writes to segments these fates, in the order in which they are issued. */
function setFates(machine, ...fates) {
  machine.faults = (...call) => (isSegmentWrite(...call) ? fates.shift() : undefined);
}

/**
 * Writes blocks 1 to 4, which go out as three records: 1, 2, and then 3 and 4 together.
 * @returns the numbers of the blocks that are acknowledged, which grows as they are
 */
async function writeThreeRecords(machine, disk) {
  const answered = [];
  for (const numbers of [[1], [2], [3, 4]]) {
    for (const number of numbers) disk.write(number * BLOCK_BYTES, block(number)).then(() => answered.push(number));
    await machine.sleep(0.01);
  }
  return answered;
}

/** Where the header of the record lies that begins with this block, in the first segment that has it. */
function placeOf(machine, number) {
  const [path, { bytes }] = machine.files(/\.seg$/).find(([, medium]) => medium.bytes.includes(block(number)));
  return { path, bytes, at: bytes.indexOf(block(number)) - BLOCK_BYTES };
}

const SPOILERS = {
  whole: () => {},
  payload: ({ bytes, at }) => (bytes[at + BLOCK_BYTES + 100] ^= 1),
  header: ({ bytes, at }) => (bytes[at + 70] ^= 1),
  absent: ({ bytes, at }) => bytes.fill(0, at, at + 2 * BLOCK_BYTES),
};

async function findingsIn(machine) {
  const { env, place } = machine.boot();
  const log = await findLog(env, place, await place.catalog.read('vm'), '/pool');
  const kinds = [];
  for await (const { kind } of checkLog(env.files, log, { whileWritten: false, withPayloads: true })) kinds.push(kind);
  return kinds;
}

async function blocksIn(disk) {
  const bytes = await disk.read(BLOCK_BYTES, 4 * BLOCK_BYTES);
  return [1, 2, 3, 4].filter((number) => bytes[(number - 1) * BLOCK_BYTES] === number);
}

describe('several records in flight', () => {
  it('are acknowledged, and seen by readers, only in order', () =>
    withDisk(async (machine, disk) => {
      setFates(machine, { delayMs: 20 }, { delayMs: 40 });
      const answered = await writeThreeRecords(machine, disk);
      await machine.sleep(10);
      expect([disk.log.recordsInFlight, answered, await blocksIn(disk)]).to.deep.equal([3, [], []]);
      await machine.sleep(20);
      expect([answered, await blocksIn(disk)]).to.deep.equal([[1], [1]]);
      await machine.sleep(20);
      expect(answered).to.deep.equal([1, 2, 3, 4]);
    }));

  it('are at most four, and a few small writes wait rather than make another', () =>
    withDisk(async (machine, disk) => {
      machine.faults = (...call) => (isSegmentWrite(...call) ? { delayMs: 20 } : undefined);
      const counts = [];
      for (let number = 0; number < 20; number++) {
        void disk.write(number * 512, Buffer.alloc(512));
        await machine.sleep(0.01);
        counts.push(disk.log.recordsInFlight);
      }
      expect(counts).to.deep.equal([1, 2, 2, 3, 3, 3, 3, ...Array(13).fill(4)]);
      await disk.writer.idle();
    }));

  it('end at the first torn one, and those behind it never come back', async () => {
    const states = Object.keys(SPOILERS);
    for (const tears of states.flatMap((a) => states.flatMap((b) => states.map((c) => [a, b, c])))) {
      await withDisk(async (machine, disk) => {
        setFates(machine, { delayMs: 5 });
        await writeThreeRecords(machine, disk);
        await machine.sleep(10);
        machine.kill();
        [1, 2, 3].map((number) => placeOf(machine, number)).forEach((place, at) => SPOILERS[tears[at]](place));
        const keptRecords = [...tears, 'absent'].findIndex((it) => it !== 'whole');
        const kept = [1, 2, 3, 4].slice(0, [0, 1, 2, 4][keptRecords]);
        const records = Array(1 + keptRecords).fill('record');
        const torn = tears.slice(keptRecords).some((it) => it !== 'absent') ? ['torn'] : [];
        expect(await findingsIn(machine), tears.join()).to.deep.equal([...records, ...torn]);
        const next = await machine.open();
        expect(await blocksIn(next), tears.join()).to.deep.equal(kept);
        await next.write(0, block(98));
        machine.cutPower();
        expect(await findingsIn(machine), tears.join()).to.deep.equal([...records, 'record']);
        await (await machine.open()).drain();
        expect(await blocksIn(machine.device), tears.join()).to.deep.equal(kept);
      });
    }
  });

  for (const state of ['payload', 'header', 'absent']) {
    it(`count as damage below a later record's mark, before the head confirms them (${state})`, () =>
      withDisk(async (machine, disk) => {
        setFates(machine, { delayMs: 5 }, { delayMs: 20 });
        const first = disk.write(BLOCK_BYTES, block(1));
        await machine.sleep(1);
        void disk.write(2 * BLOCK_BYTES, block(2));
        await first;
        void disk.write(3 * BLOCK_BYTES, block(3));
        await machine.sleep(5);
        machine.kill();
        // The second record has not landed, so the mark that confirms the first is in a record that is itself dropped.
        SPOILERS[state](placeOf(machine, 1));
        expect(await findingsIn(machine)).to.include('damage');
      }));
  }

  it('are not dropped because the header of one cannot be read', () =>
    withDisk(async (machine, disk) => {
      setFates(machine, { delayMs: 5 });
      await writeThreeRecords(machine, disk);
      await machine.sleep(10);
      machine.kill();
      const { path, at } = placeOf(machine, 1);
      machine.faults = (_, target, range) =>
        target === path && range?.position <= at && at < range.position + range.length ? { error: 'EIO' } : undefined;
      expect((await failureOf(machine.open())).message).to.contain('record 2 is missing or unreadable');
      setFates(machine);
      expect(await blocksIn(await machine.open())).to.deep.equal([1, 2, 3, 4]);
    }));

  it('are all written again after one fails, also if it fails a second time and leaves no trace', () =>
    withDisk(async (machine, disk) => {
      const failure = { delayMs: 5, error: 'EIO' };
      setFates(machine, failure, undefined, { delayMs: 50 });
      const { faults } = machine;
      let hasFailedAgain = false;
      machine.faults = (operation, path) => {
        if (path.endsWith('01.seg')) return faults(operation, path);
        if (!isSegmentWrite(operation, path) || !path.endsWith('02.seg') || hasFailedAgain) return undefined;
        hasFailedAgain = true;
        return failure;
      };
      const answered = await writeThreeRecords(machine, disk);
      await machine.sleep(40);
      expect([answered, disk.log.recordsInFlight]).to.deep.equal([[], 3]);
      await machine.sleep(5000);
      expect(answered).to.deep.equal([1, 2, 3, 4]);
      machine.kill();
      const [first, second, third] = machine.files(/\.seg$/).map(([, { bytes }]) => bytes);
      for (const bytes of [first, second, third]) expect(bytes.includes(block(4))).to.equal(true);
      // In the first segment the failed record has a whole header and no data, and in the second it has nothing.
      second.fill(0, 0, 2 * BLOCK_BYTES);
      const at = 2 * BLOCK_BYTES;
      const [record] = readDescriptions(third.subarray(FRAME_BYTES, BLOCK_BYTES));
      sealHeader({ ...record, position: at }, first.subarray(at), disk.log.liveSegments[0].stamp);
      first.fill(0, at + BLOCK_BYTES, at + 2 * BLOCK_BYTES);
      expect(await findingsIn(machine)).to.deep.equal(Array(4).fill('record'));
      expect(await blocksIn(await machine.open())).to.deep.equal([1, 2, 3, 4]);
    }));

  for (const [startsAtLevel1, most] of [
    [true, 1],
    [false, 2],
  ]) {
    it(`${startsAtLevel1 ? 'do not occur at format level 1' : 'occur in a cluster at level 2'}`, () =>
      Scene.play({ startsAtLevel1 }, async (scene) => {
        const { guest, site } = scene;
        await guest.model.change(guest, 'write', 0, 512);
        scene.trouble(/seg$/, { delayMs: 50 });
        const writes = [];
        for (const offset of [0, 8 * KiB]) {
          writes.push(guest.model.change(guest, 'write', offset, 512));
          await sleep(site.clock, 10);
        }
        expect(scene.insides.log.recordsInFlight).to.equal(most);
        await Promise.all(writes);
        const { bytes } = scene.files('ssd', /01\.seg$/)[0];
        expect(bytes.includes('FBLG\0\x02')).to.equal(!startsAtLevel1);
      }));
  }

  it('count as one failure of a replica if they fail together', () =>
    Scene.play({ poolCount: 2 }, async (scene) => {
      const { guest, site } = scene;
      await guest.model.change(guest, 'write', 0, 512);
      const end = scene.trouble(/^\/ssd2\/.*01\.seg$/, { delayMs: 100, error: 'EIO' });
      const writes = [];
      for (let number = 0; number < 8; number++) {
        writes.push(guest.model.change(guest, 'write', number * 512, 512));
        await sleep(site.clock, 5);
      }
      expect(scene.insides.log.recordsInFlight).to.equal(4);
      end();
      await Promise.all(writes);
      await sleep(site.clock, 5000);
      expect(partsOf(scene.owner.agent).counts.failovers).to.equal(0);
    }));

  it('leave no damage if one is torn in both replicas, and either replica fails at any point of recovery', async () => {
    for (const pool of ['ssd', 'ssd2']) {
      for (let goodCalls = 0, hasFailed = true; hasFailed; goodCalls++) {
        await Scene.play({ poolCount: 2 }, async (scene) => {
          const { guest, owner, site } = scene;
          await guest.model.change(guest, 'write', 0, 512);
          await sleep(site.clock, 1000);
          const payload = scene.insides.log.open.position + BLOCK_BYTES;
          // The owner dies with the record written in both replicas and not acknowledged.
          const landed = new Set();
          const dying = new Promise((resolve) => {
            owner.onLanded = (path) => path.endsWith('01.seg') && landed.add(path).size === 2 && resolve();
          });
          const writing = guest.model.change(guest, 'write', 0, 2 * BLOCK_BYTES);
          await dying;
          for (const host of site.hosts) host.kill();
          guest.reboot();
          scene.files('ssd', /01\.seg$/)[0].bytes[payload + 100] ^= 1;
          scene.files('ssd2', /01\.seg$/)[0].bytes[payload + BLOCK_BYTES + 100] ^= 1;
          let calls = 0;
          const isSegment = (path) => path.startsWith(`/${pool}/`) && /epoch-1-.*01\.seg$/.test(path);
          const failing = (_, __, path) => (isSegment(path) && calls++ >= goodCalls ? { error: 'ENODEV' } : undefined);
          site.troubles.add(failing);
          await Promise.all([writing, owner.start()]);
          await scene.until('the disk to be opened', () => reachDisk(owner.agent, 'vm1').catch(() => undefined));
          hasFailed = calls > goodCalls;
          site.troubles.delete(failing);
          expect(await guest.model.checkRead(scene.insides.staged), `${pool}, ${goodCalls}`).to.equal(true);
        });
      }
    }
  });
});
