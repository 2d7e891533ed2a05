import { crc32 } from '@node-rs/crc32';
import { expect } from 'chai';
import { PoolCache } from '../../src/cache/pool-cache.js';
import { openDisk } from '../../src/staging/open.js';
import { KiB, MiB } from '../../src/util/units.js';
import { GuestModel } from '../support/guest-model.js';
import { Machine } from '../support/machine.js';
import { forEachSeed } from '../support/seeds.js';

const BLOCK = 4096;
const filled = (byte, bytes = BLOCK) => Buffer.alloc(bytes, byte);
const onImageAfter = (delays) => (operation, target) =>
  target === 'image' ? { delayMs: delays[operation] ?? 0 } : undefined;
const bytesIn = (machine, pattern) => machine.files(pattern).reduce((sum, [, { bytes }]) => sum + bytes.length, 0);

/** Opens disks that share a machine's image, pool and cache. Only one of them may write. */
async function openCached(machine, { policy = 'blend', sizeBytes = 256 * KiB }, ...priorities) {
  const { env, place, device, options } = machine.boot();
  const pool = { path: options.poolPath, capacity: options.capacityBytes };
  const cache = new PoolCache(env, pool, '/pool/cache', { policy, sizeBytes });
  const disks = [];
  for (const priority of priorities.length > 0 ? priorities : ['normal'])
    disks.push(await openDisk(env, { ...place, key: priority }, device, { ...options, cache, priority }));
  await cache.makeRoom(0);
  return disks;
}

/** Reads a run of blocks one by one, and gives how many of them the datastore was asked for. */
async function misses(disk, first, count) {
  const before = disk.status().readMissBytes;
  for (let block = first; block < first + count; block++) await disk.read(block * BLOCK, BLOCK);
  return (disk.status().readMissBytes - before) / BLOCK;
}

function withCache(settings, work, options) {
  const machine = new Machine(1, filled(7, 4 * MiB), options);
  return machine.run(async () => work(machine, ...(await openCached(machine, settings))));
}

describe('the read cache', () => {
  it('serves what was destaged and what was read once, while the datastore hangs', () =>
    withCache({}, async (machine, disk) => {
      await disk.read(0, 2 * BLOCK);
      await disk.write(BLOCK + 512, filled(1, 2 * BLOCK));
      await disk.drain();
      await machine.sleep(100);
      machine.faults = (operation, target) => (target === 'image' ? { delayMs: 1e9 } : undefined);
      const expected = Buffer.concat([filled(7, BLOCK + 512), filled(1, 2 * BLOCK)]);
      expect(await disk.read(0, expected.length)).to.deep.equal(expected);
      expect(disk.status()).to.include({ dirtyBytes: 0, cachedBytes: 4 * BLOCK, readMissBytes: 2 * BLOCK });
    }));

  it('keeps nothing with the policy none', () =>
    withCache({ policy: 'none' }, async (machine, disk) => {
      await misses(disk, 0, 8);
      expect(await misses(disk, 0, 8)).to.equal(8);
    }));

  it('reads a block again from the image when it fails its checksum', () =>
    withCache({}, async (machine, disk) => {
      await misses(disk, 0, 1);
      await machine.sleep(100);
      machine.files(/\.cache$/)[0][1].bytes[100] ^= 1;
      expect(await disk.read(0, BLOCK)).to.deep.equal(filled(7));
      expect(disk.status().errors.cache).to.equal(1);
      expect(await misses(disk, 0, 1)).to.equal(0);
    }));

  for (const [kind, change] of Object.entries({
    write: (disk) => disk.write(512, filled(0, 512)),
    zeroing: (disk) => disk.zero(512, 512),
  })) {
    it(`keeps nothing old of a slow read that a ${kind} overtook`, () =>
      withCache({}, async (machine, disk) => {
        machine.faults = onImageAfter({ reply: 1000 });
        const slow = disk.read(0, BLOCK);
        await machine.sleep(10);
        await change(disk);
        await disk.drain();
        await slow;
        expect(await disk.read(0, BLOCK)).to.deep.equal(filled(7).fill(0, 512, 1024));
      }));
  }

  it('keeps nothing old of a slow read that began while its block was being destaged', () =>
    withCache({}, async (machine, disk) => {
      await disk.write(512, filled(0, 512));
      machine.faults = onImageAfter({ write: 100, reply: 1000 });
      await Promise.all([disk.drain(), machine.sleep(10).then(() => disk.read(0, 512))]);
      expect(await disk.read(512, 512)).to.deep.equal(filled(0, 512));
    }));

  it('keeps both of two writes to a block, even if neither changes its checksum', () =>
    withCache({}, async (machine, disk) => {
      const sector = (byte) => {
        const data = filled(byte, 512);
        data.writeUInt32LE(crc32(data.subarray(0, 508)), 508);
        return data;
      };
      await disk.write(0, Buffer.concat(Array(8).fill(sector(1))));
      await disk.drain();
      await machine.sleep(100);
      await Promise.all([disk.write(0, sector(2)), disk.write(1024, sector(3))]);
      await disk.drain();
      expect(await disk.read(0, 1536)).to.deep.equal(Buffer.concat([2, 1, 3].map(sector)));
    }));

  it('keeps a working set through a scan, which lru does not', async () => {
    const lost = {};
    for (const policy of ['lru', 'lfu', 'blend']) {
      await withCache({ policy }, async (machine, disk) => {
        for (let round = 0; round < 4; round++) await misses(disk, 0, 24);
        await misses(disk, 100, 400);
        lost[policy] = await misses(disk, 0, 24);
      });
    }
    expect(lost).to.deep.equal({ lru: 24, lfu: 0, blend: 0 });
  });

  it('lets a new working set replace one that was popular once', () =>
    withCache({}, async (machine, disk) => {
      for (let round = 0; round < 50; round++) await misses(disk, 0, 60);
      for (let round = 0; round < 25; round++) await misses(disk, 100, 60);
      expect(await misses(disk, 100, 60)).to.equal(0);
    }));

  it('keeps the blocks of a high-priority disk longer, also when the priority is changed', async () => {
    const machine = new Machine(1, filled(7, 4 * MiB));
    await machine.run(async () => {
      const [a, b] = await openCached(machine, { policy: 'lru' }, 'high', 'low');
      await misses(a, 0, 32);
      await misses(b, 0, 200);
      expect(await misses(a, 0, 32)).to.equal(0);
      a.follow({ order: 'fifo', mode: 'write-back', priority: 'low' });
      await misses(b, 0, 200);
      expect(await misses(a, 0, 32)).to.equal(32);
    });
  });

  it('gives its room to the log, and takes it back after a drain', () =>
    withCache(
      { sizeBytes: Infinity },
      async (machine, disk) => {
        await misses(disk, 0, 1024);
        expect(disk.status().cachedBytes).to.be.above(3 * MiB);
        machine.onStep = () => expect(bytesIn(machine, /\.(seg|cache)$/)).to.be.at.most(4 * MiB);
        for (let at = 0; at < 2.5 * MiB; at += 64 * KiB) await disk.write(at, filled(1, 64 * KiB));
        expect(disk.status()).to.include({ throttledMs: 0, dirtyBytes: 2.5 * MiB });
        machine.onStep = () => {};
        await disk.drain();
        await misses(disk, 0, 1024);
        expect(disk.status().cachedBytes).to.be.above(3 * MiB);
      },
      { capacityBytes: 4 * MiB },
    ));

  it('leaves a file system that something else fills', () =>
    withCache({}, async (machine, disk) => {
      await misses(disk, 0, 64);
      await machine.sleep(100);
      machine.volume.capacityBytes = bytesIn(machine, /./);
      await machine.sleep(2000);
      expect(bytesIn(machine, /\.cache$/)).to.equal(0);
      expect(await disk.read(0, BLOCK)).to.deep.equal(filled(7));
    }));

  it('never gives stale data, whatever fails and however calls overtake each other', async () => {
    let hitBytes = 0;
    await forEachSeed(60, async (seed) => {
      const guest = new GuestModel(96 * KiB);
      const machine = new Machine(seed, guest.firstContents, { windowMs: 20, maxAgeMs: 40 });
      const { random } = machine;
      await machine.run(async () => {
        const settings = { policy: random.pick(['blend', 'lru', 'lfu']), sizeBytes: random.pick([32, 128]) * KiB };
        const [disk] = await openCached(machine, settings);
        machine.process.replyMs = () => (random.chance(0.1) ? random.below(40) : 0);
        machine.faults = (operation, target) => ({
          delayMs: random.chance(0.1) ? random.below(20) : 0,
          error: /^image$|cache$/.test(target) && random.chance(0.01) ? 'EIO' : undefined,
        });
        await guest.work(disk, machine, 300);
        machine.faults = () => undefined;
        await disk.drain();
        for (let at = 0; at < guest.sizeBytes; at += BLOCK)
          expect(await guest.checkRead(disk, at, BLOCK)).to.equal(true);
        hitBytes += disk.caching.image.hitBytes;
      });
    });
    expect(hitBytes).to.be.above(0);
  });
});
