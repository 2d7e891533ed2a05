/** What snapshots cost a guest. */
import { setTimeout as delay } from 'node:timers/promises';
import { GiB, KiB, MiB, TiB } from '../src/util/units.js';
import { Cluster } from '../test/support/cluster.js';
import { againstTarget, discardServer, interleave, median, requestRate, withinTarget } from './measure.js';
import { SIZE, WORKLOADS, writeImage } from './peers.js';

const CUTS = 20;
const GENERATIONS = 100;
const pools = { ssd: { path: 'ssd', capacity: '16G' } };

/** For each of several runs of some work: the longest that a write took meanwhile, on any of the connections. */
async function longestWritesMs(clients, work) {
  const longest = [];
  for (let number = 0; number < CUTS; number++) {
    let [isOver, mostMs] = [false, 0];
    const writing = clients.map(async (client) => {
      while (!isOver) {
        const startedMs = performance.now();
        await client.write(0, Buffer.alloc(4 * KiB));
        mostMs = Math.max(mostMs, performance.now() - startedMs);
      }
    });
    await Promise.all([work(`s${number}`), delay(50)]);
    isOver = true;
    await Promise.all(writing);
    longest.push(mostMs);
  }
  return longest;
}

export async function cuts(box) {
  const ids = ['a', 'b', 'c'];
  const cluster = await Cluster.of(box, ids, { pools, destage: { window: '7d' } });
  const rows = [['longest write (ms)', 'without a cut', 'worst', 'median', 'target', '']];
  const measure = async (label, disks, mostMs) => {
    const clients = await Promise.all(disks.map(([id, name]) => cluster.connect(id, name)));
    const quiet = await longestWritesMs(clients, () => undefined);
    const request = { command: 'createSnapshot', disks: disks.map(([, name]) => name) };
    const cut = await longestWritesMs(clients, (name) => cluster.ask('a', { ...request, name }));
    rows.push([label, median(quiet).toFixed(2), Math.max(...cut).toFixed(2), ...withinTarget(median(cut), mostMs)]);
    for (const client of clients) client.close();
  };
  await cluster.create('a', 'small', 64 * MiB);
  await measure('64 MiB disk, nothing staged', [['a', 'small']], 10);
  await cluster.create('a', 'large', TiB);
  await box.fio(cluster.uri('a', 'large'), {
    rw: 'randwrite',
    bs: '16k',
    iodepth: 32,
    io_size: 2 * GiB,
    norandommap: 1,
  });
  await measure('1 TiB disk, 2 GiB staged', [['a', 'large']], 10);
  for (const id of ids) await cluster.create(id, `on-${id}`);
  await measure(
    'three disks on three hosts',
    ids.map((id) => [id, `on-${id}`]),
    250,
  );
  return rows;
}

export async function generations(box, { runs, seconds }) {
  const cluster = new Cluster(box, { pools, destage: {} });
  const [writes, , , reads] = WORKLOADS;
  const rate = (name, { job }) => requestRate(box, cluster.uri('a', name), { ...job, size: SIZE }, seconds);
  /** Each generation overwrites about a hundredth of the disk, and all of that is destaged. */
  const withHistory = async (isKept, work) => {
    await writeImage(box, 'slow/vm.raw');
    const server = await cluster.launch('a');
    await cluster.must('a', 'disk', 'add', 'vm', '--image', 'slow/vm.raw');
    const client = await cluster.connect('a', 'vm');
    for (let number = 0; number < GENERATIONS; number++) {
      if (isKept) await cluster.ask('a', { command: 'createSnapshot', disks: ['vm'], name: `s${number}` });
      const offsets = Array.from({ length: 160 }, (_, at) => (((number * 160 + at) * 7919) % 16_384) * 64 * KiB);
      await Promise.all(offsets.map((offset) => client.write(offset, Buffer.alloc(64 * KiB, number + 1))));
    }
    client.close();
    await cluster.must('a', 'drain');
    return work().finally(async () => {
      await discardServer(box, server, 'catalog', 'ssd', 'slow');
      await box.must('mkdir', 'slow');
    });
  };
  const written = await interleave(writes.name, runs, {
    without: () => withHistory(false, () => rate('vm', writes)),
    with: () => withHistory(true, () => rate('vm', writes)),
  });
  const read = await withHistory(true, () =>
    interleave(reads.name, runs, { live: () => rate('vm', reads), oldest: () => rate('vm@s0', reads) }),
  );
  const row = (label, base, value, target) => [
    label,
    ...[base, value].map(Math.round),
    ...againstTarget(value / base, target),
  ];
  return [
    [`${GENERATIONS} generations (requests/s)`, 'base', 'measured', 'ratio', 'target', ''],
    row(`${writes.name}, against no snapshots`, written.without, written.with, 0.95),
    row(`${reads.name}, oldest against live`, read.live, read.oldest, 0.5),
  ];
}
