/** Forebay against the C servers, all durable, all on one device. */
import { FOREBAY } from '../test/support/processes.js';
import { againstTarget, discardServer, interleave, requestRate } from './measure.js';

export const SIZE = '1G';
const RANDOM_READ = { rw: 'randread', bs: '4k', iodepth: 32 };
const STAGE_ALL = { rw: 'write', bs: '64k', iodepth: 16, size: SIZE };
export const WORKLOADS = [
  { name: '4 KiB random write, depth 32', target: 1.5, job: { rw: 'randwrite', bs: '4k', iodepth: 32 } },
  { name: '4 KiB random write, depth 1', target: 0.8, job: { rw: 'randwrite', bs: '4k', iodepth: 1 } },
  { name: '1 MiB sequential write, depth 8', target: 0.7, job: { rw: 'write', bs: '1m', iodepth: 8 } },
  { name: '4 KiB random read, depth 32', target: 0.7, job: RANDOM_READ },
];

export function writeImage(box, path) {
  return box.must('dd', 'if=/dev/urandom', `of=${path}`, 'bs=4k', `count=${SIZE}`, 'iflag=count_bytes', 'conv=fsync');
}

export async function peers(box, { runs, seconds, workload }) {
  const qemuNbd = (aio) => (image) =>
    box.listening(
      'nbd.sock',
      'qemu-nbd',
      '-t',
      '-f',
      'raw',
      '--cache=directsync',
      `--aio=${aio}`,
      '-k',
      box.path('nbd.sock'),
      image,
    );
  const others = {
    'qemu-nbd native': qemuNbd('native'),
    'qemu-nbd io_uring': qemuNbd('io_uring'),
    nbdkit: (image) => box.nbdkit('nbd.sock', '--filter=fua', 'file', image, 'fuamode=force'),
  };
  const imageOf = (name) => `${name.replace(/\W/g, '-')}.raw`;
  const rows = [['workload (requests/s)', ...Object.keys(others), 'pool', 'forebay', 'ratio', 'target', '']];

  for (const { name, target, job } of WORKLOADS.filter((it) => it.name.includes(workload))) {
    for (const server of [...Object.keys(others), 'forebay']) await writeImage(box, imageOf(server));
    const measure = () => requestRate(box, box.uri(), { ...job, size: SIZE }, seconds);
    const peer = (server) => async () => {
      const running = await others[server](imageOf(server));
      return measure().finally(() => running.kill());
    };
    const forebay = (flags, prepare) => async () => {
      const running = await box.serve(imageOf('forebay'), '--staging-size', '16G', ...flags);
      await prepare?.();
      return measure().finally(() => discardServer(box, running, `${imageOf('forebay')}.forebay`));
    };
    const pools =
      job === RANDOM_READ
        ? { empty: forebay([]), 'all staged': forebay([], () => box.fio(box.uri(), STAGE_ALL)) }
        : {
            new: forebay([]),
            used: forebay([], () => measure().then(() => box.must(FOREBAY, 'drain'))),
            'keeping pace': forebay(['--window', '500ms']),
          };
    const rates = await interleave(name, runs, {
      ...Object.fromEntries(Object.keys(others).map((server) => [server, peer(server)])),
      ...pools,
    });
    const peerRates = Object.keys(others).map((server) => Math.round(rates[server]));
    Object.keys(pools).forEach((pool, index) => {
      const start = [name, ...peerRates].map((cell) => (index === 0 ? cell : ''));
      rows.push([
        ...start,
        pool,
        Math.round(rates[pool]),
        ...againstTarget(rates[pool] / Math.max(...peerRates), target),
      ]);
    });
  }
  return rows;
}
