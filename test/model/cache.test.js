import { crc32 } from '@node-rs/crc32';
import { expect } from 'chai';
import { CachedImage } from '../../src/cache/cached-image.js';
import { DiskCache } from '../../src/cache/disk-cache.js';
import { PoolCache } from '../../src/cache/pool-cache.js';
import { LARGE_STREAM_BYTES } from '../../src/cache/streams.js';
import { openDisk } from '../../src/staging/open.js';
import { CallLimiter } from '../../src/util/call-limiter.js';
import { KiB, MiB } from '../../src/util/units.js';
import { GuestModel } from '../support/guest-model.js';
import { Machine } from '../support/machine.js';
import { forEachSeed } from '../support/seeds.js';

const BLOCK = 4096;
const filled = (byte, bytes = BLOCK) => Buffer.alloc(bytes, byte);
const onImageAfter = (delays) => (operation, target) =>
  target === 'image' ? { delayMs: delays[operation] ?? 0 } : undefined;
const SLOW_DATASTORE = onImageAfter({ read: 5 });
const bytesIn = (machine, pattern) => machine.files(pattern).reduce((sum, [, { bytes }]) => sum + bytes.length, 0);

/** Opens disks that share a machine's image, pool and cache. Only one of them may write. */
async function openCached(machine, { policy = 'blend', sizeBytes = 256 * KiB }, ...priorities) {
  const { env, place, device, options } = machine.boot();
  machine.faults = SLOW_DATASTORE;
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

/** Runs `work` on a cached image with no log above it. `reads` lists the datastore's reads as [offset, length]. */
function withImage(machine, work, device) {
  return machine.run(async () => {
    const { env } = machine.boot();
    machine.faults = SLOW_DATASTORE;
    const below = device ?? machine.device;
    const reads = [];
    const watched = Object.assign(Object.create(below), {
      read: (...range) => (reads.push(range), below.read(...range)),
    });
    const cache = new PoolCache(env, { path: '/', capacity: MiB }, '/cache', { policy: 'lru', sizeBytes: 64 * KiB });
    const limiter = () => new CallLimiter(env.clock, 'the storage', 8, 30_000);
    const own = new DiskCache(cache, cache.admit('normal'), limiter());
    await cache.makeRoom(0);
    await work(new CachedImage(env.clock, watched, limiter(), own, () => true), reads);
  });
}

async function isCached(image, offset) {
  const before = image.hitBytes;
  await image.read(offset, BLOCK);
  return image.hitBytes > before;
}

describe('what the read cache takes in', () => {
  const slowZeroes = (machine) => ({
    sizeBytes: 1024 * MiB,
    read: (offset, length) => machine.sleep(20).then(() => filled(0, length)),
    write: () => machine.sleep(20),
  });

  it('leaves out a datastore that is as fast as the pool, until it turns slow', () => {
    const machine = new Machine(1, filled(7, 4 * MiB));
    return withImage(machine, async (image) => {
      const readAtRandom = async (count) => {
        while (count-- > 0) await image.read(machine.random.below(500) * 2 * BLOCK, BLOCK);
      };
      machine.faults = (operation, target) => (target.endsWith('.cache') ? { delayMs: 0.2 } : undefined);
      await readAtRandom(500);
      await image.write(3 * BLOCK, filled(1));
      expect([await isCached(image, 3 * BLOCK), await isCached(image, 3 * BLOCK)]).to.deep.equal([false, false]);
      machine.faults = SLOW_DATASTORE;
      await readAtRandom(200);
      expect([await isCached(image, 3 * BLOCK), await isCached(image, 3 * BLOCK)]).to.deep.equal([false, true]);
    });
  });

  for (const [kind, request] of Object.entries({
    read: (image, at) => image.read(at, MiB),
    written: (image, at) => image.write(at, filled(0, MiB)),
  })) {
    it(`leaves out the rest of a large stream that is ${kind}`, () => {
      const machine = new Machine(1, filled(7));
      const work = async (image) => {
        await image.read(512 * MiB, BLOCK);
        for (let at = 0; at <= LARGE_STREAM_BYTES; at += MiB) await request(image, at);
        expect(await isCached(image, LARGE_STREAM_BYTES - BLOCK)).to.equal(true);
        expect(await isCached(image, LARGE_STREAM_BYTES + MiB - BLOCK)).to.equal(false);
      };
      return withImage(machine, work, slowZeroes(machine));
    });
  }

  it('only updates the blocks that it has, for a disk that does not read', () => {
    const machine = new Machine(1, filled(7, 8 * MiB));
    return withImage(machine, async (image) => {
      await image.write(0, filled(1, 4 * MiB));
      await image.write(4 * MiB - BLOCK, filled(2, 2 * BLOCK));
      expect(await image.read(4 * MiB - BLOCK, 2 * BLOCK)).to.deep.equal(filled(2, 2 * BLOCK));
      expect(image).to.include({ hitBytes: BLOCK, missBytes: BLOCK });
    });
  });

  it('answers reads at the speed of the datastore while the pool hangs', () => {
    const machine = new Machine(1, filled(7));
    const work = async (image) => {
      machine.faults = () => ({ delayMs: 1e9 });
      const startMs = machine.clock.nowMs();
      for (let read = 0; read < 100; read++) await image.read(read * 2 * MiB, MiB);
      expect(machine.clock.nowMs() - startMs).to.be.closeTo(100 * 20, 1);
    };
    return withImage(machine, work, slowZeroes(machine));
  });
});

describe('reading ahead', () => {
  it('makes few reads of a sequential stream, stays within bounds, and leaves random reads alone', () => {
    const machine = new Machine(1, filled(7, 16 * MiB));
    return withImage(machine, async (image, reads) => {
      for (let read = 0; read < 20; read++) await image.read(15 * MiB + read * 2 * BLOCK, BLOCK);
      expect(reads.splice(0)).to.have.length(20);
      for (let at = 0; at < 8 * MiB; at += 2 * BLOCK) await image.read(at, 2 * BLOCK);
      expect(reads.length).to.be.below(40);
      expect(reads.reduce((sum, [, length]) => sum + length, 0)).to.be.within(9 * MiB, 11 * MiB);
    });
  });

  it('fails no read because of a bad sector ahead of it', () => {
    const machine = new Machine(1, filled(7));
    const device = {
      sizeBytes: MiB,
      read: async (offset, length) =>
        offset + length > 101 * BLOCK ? Promise.reject(new Error('EIO')) : filled(7, length),
    };
    const work = async (image) => {
      for (let block = 0; block < 101; block++) expect(await image.read(block * BLOCK, BLOCK)).to.deep.equal(filled(7));
    };
    return withImage(machine, work, device);
  });

  it('never gives stale data, whether this host or another changes the image', () =>
    forEachSeed(30, (seed) => {
      const blocks = 64;
      const machine = new Machine(seed, filled(0, blocks * BLOCK));
      const { random } = machine;
      return withImage(machine, async (image) => {
        machine.faults = (operation, target) => ({
          delayMs: target === 'image' ? 2 + random.below(random.pick([1, 30])) : 0,
          error: operation === 'reply' && random.chance(0.02) ? 'EIO' : undefined,
        });
        // Each change fills a block with a higher number. A read must show every change that ended before it began.
        const ended = Array(blocks).fill(0);
        let isOver = false;
        const change = async () => {
          for (let number = 1; number < 100; number++) {
            const block = random.below(blocks);
            const isDelegated = random.chance(0.5);
            await (isDelegated ? machine.device : image).write(block * BLOCK, filled(number));
            if (isDelegated) await image.changedElsewhere(block * BLOCK, BLOCK);
            ended[block] = number;
          }
          isOver = true;
        };
        const scan = async () => {
          while (!isOver) {
            const count = random.pick([1, 2, 3]);
            for (let block = random.below(blocks / 2); block + count <= blocks; block += count) {
              const least = ended.slice(block, block + count);
              const data = await image
                .read(block * BLOCK, count * BLOCK)
                .catch((error) => void expect(error.code).to.equal('EIO'));
              for (let at = 0; data && at < count; at++) expect(data[at * BLOCK]).to.be.at.least(least[at]);
              await machine.sleep(random.below(3));
            }
          }
        };
        await Promise.all([change(), scan(), scan()]);
      });
    }));

  it('keeps nothing for a disk that comes back from another owner', () =>
    withCache({}, async (machine, disk) => {
      await misses(disk, 0, 8);
      await disk.close();
      machine.image.write(0, filled(1, MiB));
      const [again] = await openCached(machine, {});
      expect(await again.read(8 * BLOCK, BLOCK)).to.deep.equal(filled(1));
    }));
});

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
        // The cache removes a file only after the writes that it has queued.
        await machine.sleep(100);
        machine.onStep = () => expect(bytesIn(machine, /\.(seg|cache)$/)).to.be.at.most(4 * MiB);
        for (let at = 0; at < 2.5 * MiB; at += 64 * KiB) await disk.write(at, filled(1, 64 * KiB));
        expect(disk.status()).to.include({ throttledMs: 0, dirtyBytes: 2.5 * MiB });
        machine.onStep = () => {};
        await disk.drain();
        // The cache gets the room of the log's spent segments only once the first pass has had them removed.
        await misses(disk, 0, 1024);
        await machine.sleep(100);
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
        const scan = async () => {
          for (let step = 0; step < 120; step++) {
            await guest.checkRead(disk, (step * BLOCK) % guest.sizeBytes, BLOCK);
            await machine.sleep(random.below(20));
          }
        };
        await Promise.all([guest.work(disk, machine, 300), scan()]);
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
