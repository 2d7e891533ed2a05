/** What a second copy of the log costs, and what losing one does. */
import { readdirSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { GiB } from '../src/util/units.js';
import { Cluster } from '../test/support/cluster.js';
import { againstTarget, discardServer, interleave, median, requestRate, withinTarget } from './measure.js';
import { SIZE, WORKLOADS, writeImage } from './peers.js';

const pools = (capacity, ...names) => Object.fromEntries(names.map((name) => [name, { path: name, capacity }]));

export async function copies(box, { runs, seconds, workload }) {
  const cluster = new Cluster(box, { pools: pools('8G', 'one', 'two'), destage: {} });
  const rows = [['pools on one device (requests/s)', 'one copy', 'two copies', 'ratio', 'target', '']];
  for (const [at, { name, job }] of WORKLOADS.entries()) {
    if (!name.includes(workload)) continue;
    await writeImage(box, 'slow/vm.raw');
    const measure = async (count) => {
      const server = await cluster.launch('a');
      await cluster.must('a', 'disk', 'add', 'vm', '--image', 'slow/vm.raw', '--copies', count);
      return requestRate(box, cluster.uri('a', 'vm'), { ...job, size: SIZE }, seconds).finally(() =>
        discardServer(box, server, 'catalog', 'one', 'two', 'slow/vm.raw.forebay-cluster'),
      );
    };
    const { one, two } = await interleave(name, runs, { one: () => measure('1'), two: () => measure('2') });
    const [ratio, ...verdict] = againstTarget(two / one, 0.6);
    rows.push([name, Math.round(one), Math.round(two), ratio, ...(at === 0 ? verdict : ['', ''])]);
  }
  return rows;
}

/** fio verifies what it wrote, and fails on any error. */
export async function poolLoss(box, { runs }) {
  const mount = await box.mountSmall('one', '4G');
  const cluster = await Cluster.of(box, ['a', 'b'], {
    pools: pools('3G', 'one', 'two', 'three'),
    destage: { window: '7d' },
  });
  const job = { rw: 'randwrite', bs: '4k', iodepth: 32, size: '1G', verify: 'crc32c', verify_state_save: 0 };
  const waits = [];
  for (let run = 0; run < runs; run++) {
    await cluster.create('a', 'vm', GiB, { pools: ['one', 'two'] });
    const running = box.fio(cluster.uri('a', 'vm'), { ...job, verify_backlog: 4096 });
    await cluster.until('a', 'a backlog', ({ disks }) => disks[0].dirtyBytes > GiB / 2);
    await mount.freeze();
    await cluster.until('a', 'the failover', ({ disks }) => disks[0].pools.includes('three'));
    await mount.thaw();
    for (const name of readdirSync(box.path('one'))) await box.asRoot('rm', '-rf', box.path('one', name));
    const { read, write } = await running;
    waits.push(Math.max(read.lat_ns.max, write.lat_ns.max) / 1e9);
    await cluster.ask('a', { command: 'remove', disk: 'vm', deleteImage: true });
    await box.must('rm', 'catalog/test/pools/one.json');
    await delay(2000);
  }
  console.error(`longest waits: ${waits.map((it) => it.toFixed(2)).join(' ')}`);
  return [
    ['a pool is frozen and then wiped, 512 MiB dirty', 'seconds', 'target', ''],
    ['longest request', ...withinTarget(median(waits), 5)],
  ];
}
