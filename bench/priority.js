/** A high-priority disk beside a low-priority one that floods a full pool. */
import { Cluster } from '../test/support/cluster.js';
import { interleave, median, withinTarget } from './measure.js';

const SIZE = '1G';
const FLOODS = {
  '4 KiB, depth 32': { rw: 'randwrite', bs: '4k', iodepth: 32 },
  '1 MiB, depth 8': { rw: 'write', bs: '1m', iodepth: 8 },
};

export async function priority(box, { runs, seconds }) {
  const cluster = await Cluster.of(box, ['a'], {
    pools: { ssd: { path: 'ssd', capacity: '256M' } },
    datastores: { slow: {} },
  });
  for (const [disk, priority] of Object.entries({ db: 'high', bulk: 'low' })) {
    await box.nbdkit(`${disk}.sock`, '--filter=delay', 'null', SIZE, 'wdelay=5ms');
    await cluster.must('a', 'disk', 'add', disk, '--image', box.uri(`${disk}.sock`));
    await cluster.must('a', 'disk', 'set', disk, '--priority', priority);
  }
  const run = (disk, job) => box.fio(cluster.uri('a', disk), { size: SIZE, time_based: 1, runtime: seconds, ...job });
  // A rate that its datastore can keep up with, so that only the neighbour can slow it.
  const latency = async () => {
    const { write } = await run('db', { rw: 'randwrite', bs: '4k', rate_iops: 1000, ramp_time: 1 });
    return write.clat_ns.percentile['99.000000'] / 1000;
  };
  const rows = [['99% write latency (µs), by flood', 'alone', 'flooded', "flood's MiB/s", 'ratio', 'target', '']];
  for (const [name, job] of Object.entries(FLOODS)) {
    const floodRates = [];
    const { alone, flooded } = await interleave(name, runs, {
      alone: () => cluster.must('a', 'drain').then(latency),
      async flooded() {
        while (!(await cluster.disk('a', 'bulk')).throttled) await run('bulk', { ...job, runtime: 1 });
        const [result, { write }] = await Promise.all([latency(), run('bulk', { ...job, runtime: seconds + 1 })]);
        floodRates.push(write.bw / 1024);
        return result;
      },
    });
    const figures = [Math.round(alone), Math.round(flooded), median(floodRates).toFixed(1)];
    rows.push([name, ...figures, ...withinTarget(flooded / alone, 3)]);
  }
  return rows;
}
