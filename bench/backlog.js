/** What a large backlog of 4 KiB writes costs in memory and in the time to restart. */
import { GiB, MiB } from '../src/util/units.js';
import { connectOnce } from '../test/support/nbd.js';
import { discardServer, median } from './measure.js';

/** Room and a window that leave everything dirty. */
const SERVE = ['vm.raw', '--size', '64G', '--staging-size', '64G', '--window', '7d'];

/** fio writes no block twice, so each write adds one extent. */
async function stage(box, offsetGiB, gibibytes, iodepth) {
  const range = { offset: `${offsetGiB * 4}G`, size: `${gibibytes * 4}G`, io_size: `${gibibytes}G` };
  await box.fio(box.uri(), { rw: 'randwrite', bs: '4k', iodepth, ...range });
}

export async function memory(box) {
  const server = await box.serve(...SERVE);
  const rows = [['dirty', 'extents', 'peak resident', 'allowed', '']];
  for (const [from, to] of [
    [0, 1],
    [1, 10],
  ]) {
    await stage(box, from, to - from, 32);
    const { dirtyBytes } = await box.diskStatus();
    const extents = Math.round(dirtyBytes / 4096);
    const [peak, allowed] = [server.memoryBytes('VmHWM'), 200 * MiB + 48 * extents];
    const sizes = [peak, allowed].map((bytes) => `${Math.round(bytes / MiB)} MiB`);
    rows.push([`${(dirtyBytes / GiB).toFixed(2)} GiB`, extents, ...sizes, peak <= allowed ? 'met' : 'MISSED']);
  }
  return rows;
}

export async function restart(box, { runs }) {
  const rows = [['restart after kill -9', 'dirty', 'until a write is answered', 'target', '']];
  // At depth 1 each write is a record of its own, which is the most that recovery can have to read.
  for (const iodepth of [32, 1]) {
    let server = await box.serve(...SERVE);
    await stage(box, 0, 2, iodepth);
    const timesMs = [];
    for (let run = 0; run < runs; run++) {
      await server.kill();
      const startedMs = performance.now();
      server = await box.serve(...SERVE);
      const client = await connectOnce(box.path('nbd.sock'));
      await client.write(0, await client.read(0, 4096));
      timesMs.push(performance.now() - startedMs);
    }
    const dirty = `${((await box.diskStatus()).dirtyBytes / GiB).toFixed(2)} GiB`;
    const seconds = median(timesMs) / 1000;
    rows.push([
      `4 KiB writes at depth ${iodepth}`,
      dirty,
      `${seconds.toFixed(2)} s`,
      '3 s',
      seconds <= 3 ? 'met' : 'MISSED',
    ]);
    await discardServer(box, server, 'vm.raw.forebay');
  }
  return rows;
}
