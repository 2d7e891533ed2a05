/** Forebay in front of a datastore that takes 5 ms for everything, against writing to that datastore directly. */
import { againstTarget, discardServer, interleave, requestRate } from './measure.js';

const JOB = { rw: 'randwrite', bs: '4k', size: '1G' };
const WORKLOADS = [
  { name: '4 KiB write, depth 1', target: 8, iodepth: 1, flags: [] },
  {
    name: '4 KiB write, depth 32, pool full',
    target: 0.85,
    iodepth: 32,
    flags: ['--staging-size', '32M'],
    fillFirst: true,
  },
];

export async function slowDatastore(box, { runs, seconds }) {
  // In memory, so that the datastore is a device of its own and its latency is the 5 ms alone. Each run has its own,
  // since nbdkit may crash when a client is killed.
  const onDatastore = (measure) => async () => {
    const server = await box.nbdkit('slow.sock', '--filter=delay', 'memory', JOB.size, 'rdelay=5ms', 'wdelay=5ms');
    return measure().finally(() => server.kill());
  };
  const rows = [['5 ms datastore (requests/s)', 'direct', 'forebay', 'ratio', 'target', '']];
  for (const { name, target, iodepth, flags, fillFirst } of WORKLOADS) {
    const job = { ...JOB, iodepth, randrepeat: 0 };
    const rates = await interleave(name, runs, {
      direct: onDatastore(() => requestRate(box, box.uri('slow.sock'), job, seconds)),
      forebay: onDatastore(async () => {
        const server = await box.serve(box.uri('slow.sock'), '--staging', 'pool', ...flags);
        // The ramp keeps the writes coming until the measurement begins, so none of it lands in free space.
        const rate = await requestRate(box, box.uri(), { ...job, ...(fillFirst && { ramp_time: 4 }) }, seconds);
        await discardServer(box, server, 'pool');
        return rate;
      }),
    });
    rows.push([
      name,
      Math.round(rates.direct),
      Math.round(rates.forebay),
      ...againstTarget(rates.forebay / rates.direct, target),
    ]);
  }
  return rows;
}
