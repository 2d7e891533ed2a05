/** The read cache: its hit ratio on a real guest's trace, and its speed in front of a slow datastore. */
import { PoolCache } from '../src/cache/pool-cache.js';
import { Caching } from '../src/staging/caching.js';
import { sleep } from '../src/util/clock.js';
import { formatSize, GiB, MiB } from '../src/util/units.js';
import { VirtualClock } from '../test/fakes/virtual-clock.js';
import { againstTarget, interleave, requestRate } from './measure.js';
import { readTrace } from './trace.js';

const [DATASTORE_MS, POOL_MS] = [5, 0.1];
const BLOCK_BYTES = 4096;
const POLICIES = ['lru', 'blend', 'lfu'];

export async function hits(box, { trace }) {
  const { requests, sizeBytes } = await readTrace(trace);
  const percent = (ratio) => `${(100 * ratio).toFixed(1)}%`;
  const rows = [['bytes read from the pool', 'exact LRU', ...POLICIES]];
  for (const cacheBytes of [256 * MiB, GiB]) {
    const row = [formatSize(cacheBytes), percent(exactLru(requests, cacheBytes / BLOCK_BYTES))];
    for (const policy of POLICIES)
      row.push(percent(await hitRatio(requests, sizeBytes, { policy, sizeBytes: cacheBytes })));
    rows.push(row);
  }
  return rows;
}

/**
 * Runs the real cache in virtual time, between a slow datastore and a fast pool that both hold only zeroes. There is no log,
 * so each write is destaged at once and no staged data adds to the cache's size.
 */
async function hitRatio(requests, sizeBytes, settings) {
  const clock = new VirtualClock();
  const zeroes = Buffer.alloc(32 * MiB);
  const nothing = async () => {};
  const file = {
    read: (into) => sleep(clock, POOL_MS).then(() => void into.fill(0)),
    write: () => sleep(clock, POOL_MS),
    close: nothing,
  };
  const files = {
    open: async () => file,
    freeBytes: async () => Infinity,
    list: async () => [],
    remove: nothing,
    makeDirectory: nothing,
    syncDirectory: nothing,
  };
  const datastore = {
    sizeBytes,
    concurrency: 64,
    read: (offset, length) => sleep(clock, DATASTORE_MS).then(() => zeroes.subarray(0, length)),
    write: () => sleep(clock, DATASTORE_MS),
  };
  const cache = new PoolCache(
    { clock, files, logger: console },
    { path: '/pool', capacity: 16 * GiB },
    '/pool/cache',
    settings,
  );
  const log = { fullness: 0, supply: {} };
  const { image } = new Caching(clock, log, datastore, cache, { priority: 'normal', ioTimeoutMs: 30_000 });
  cache.room.logs.clear();
  const replay = async () => {
    await cache.makeRoom(0);
    for (const { isWrite, offset, length } of requests)
      await (isWrite ? image.write(offset, zeroes.subarray(0, length)) : image.read(offset, length));
  };
  await clock.run(replay());
  return image.hitBytes / (image.hitBytes + image.missBytes);
}

/** Reads and writes both bring whole blocks in. */
function exactLru(requests, mostBlocks) {
  const blocks = new Set();
  const oldest = blocks.values();
  let [hitBytes, readBytes] = [0, 0];
  for (const { isWrite, offset, length } of requests) {
    for (let at = offset - (offset % BLOCK_BYTES); at < offset + length; at += BLOCK_BYTES) {
      const bytes = isWrite ? 0 : Math.min(at + BLOCK_BYTES, offset + length) - Math.max(at, offset);
      readBytes += bytes;
      if (blocks.delete(at)) hitBytes += bytes;
      if (blocks.add(at).size > mostBlocks) blocks.delete(oldest.next().value);
    }
  }
  return hitBytes / readBytes;
}

export async function warm(box, { runs, seconds }) {
  const size = '1G';
  await box.nbdkit('slow.sock', '--filter=delay', '--filter=cow', 'pattern', size, 'rdelay=5ms');
  await box.serve(box.uri('slow.sock'), '--staging', 'pool');
  // This reads every block once. It does so in random order, because a long sequential read bypasses the cache.
  await box.fio(box.uri(), { rw: 'randread', bs: '1m', size });
  const rows = [['warm reads, 5 ms datastore (requests/s)', 'direct', 'forebay', 'ratio', 'target', '']];
  for (const iodepth of [1, 32]) {
    const name = `4 KiB random read, depth ${iodepth}`;
    const job = { rw: 'randread', bs: '4k', size, iodepth };
    const { direct, forebay } = await interleave(name, runs, {
      direct: () => requestRate(box, box.uri('slow.sock'), job, seconds),
      forebay: () => requestRate(box, box.uri(), job, seconds),
    });
    rows.push([name, Math.round(direct), Math.round(forebay), ...againstTarget(forebay / direct, 10)]);
  }
  return rows;
}

/** A cache that is larger than the host's free memory is read from the pool's drive. The two I/O engines take turns at that. */
export async function cold(box, { runs }) {
  const job = { rw: 'randread', size: '1G' };
  await box.nbdkit('slow.sock', '--filter=delay', '--filter=cow', 'pattern', job.size, 'rdelay=5ms');
  const contenders = {};
  for (const io of ['io_uring', 'threads']) {
    const sockets = ['--listen', `unix:${io}.sock`, '--admin', `unix:${io}.admin`];
    await box.serve(box.uri('slow.sock', io), '--staging', io, '--io', io, ...sockets);
    contenders[io] = async () => {
      await box.fio(box.uri(`${io}.sock`), { ...job, bs: '1m', iodepth: 2 });
      await box.must('sync', '--file-system', '.');
      await box.must('find', io, '-name', '*.cache', '-exec', 'dd', 'if={}', 'iflag=nocache', 'count=0', ';');
      // fio reads no block twice.
      return (await box.fio(box.uri(`${io}.sock`), { ...job, bs: '4k', iodepth: 32, io_size: '512M' })).read.iops;
    };
  }
  const name = '4 KiB random read, depth 32';
  const { io_uring: ring, threads } = await interleave(name, runs, contenders);
  return [
    ['cached, not in memory (requests/s)', 'io_uring', 'threads', 'ratio'],
    [name, Math.round(ring), Math.round(threads), `${(ring / threads).toFixed(2)}x`],
  ];
}
