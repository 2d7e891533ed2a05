/** The read cache: its hit ratio on a real guest's trace, and its speed in front of a slow datastore. */
import { formatSize, GiB, MiB } from '../src/util/units.js';
import { connectOnce } from '../test/support/nbd.js';
import { againstTarget, discardServer, interleave, requestRate } from './measure.js';
import { readTrace } from './trace.js';

const BLOCK_BYTES = 4096;
const POLICIES = ['lru', 'blend', 'lfu'];

export async function hits(box, { trace }) {
  const { requests, sizeBytes } = await readTrace(trace);
  const percent = (ratio) => `${(100 * ratio).toFixed(1)}%`;
  const rows = [['bytes read from the pool', 'exact LRU', ...POLICIES]];
  for (const cacheBytes of [256 * MiB, GiB]) {
    const row = [formatSize(cacheBytes), percent(exactLru(requests, cacheBytes / BLOCK_BYTES))];
    for (const policy of POLICIES) {
      // Staged data is read from the pool too, so a short window keeps it from adding to the cache's size.
      const flags = ['--cache-size', cacheBytes, '--cache-policy', policy, '--window', '100ms'];
      const server = await box.serve('vm.raw', '--size', sizeBytes, ...flags);
      const client = await connectOnce(box.path('nbd.sock'));
      for (const { isWrite, offset, length } of requests)
        await (isWrite ? client.write(offset, Buffer.alloc(length, 1)) : client.read(offset, length));
      const { readHitBytes, readMissBytes } = await box.diskStatus();
      row.push(percent(readHitBytes / (readHitBytes + readMissBytes)));
      await discardServer(box, server, 'vm.raw', 'vm.raw.forebay');
    }
    rows.push(row);
  }
  return rows;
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
  await box.fio(box.uri(), { rw: 'read', bs: '1m', size });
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
