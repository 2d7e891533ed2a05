/** Forebay against the C servers, all durable, all on one device. */
import { mkdirSync } from 'node:fs';
import { Cluster } from '../test/support/cluster.js';
import { FOREBAY } from '../test/support/processes.js';
import {
  againstTarget,
  discardServer,
  interleave,
  LOAD_HEADINGS,
  loadCells,
  underLoad,
  withBaseline,
} from './measure.js';

export const SIZE = '1G';
const RANDOM_READ = { rw: 'randread', bs: '4k', iodepth: 32 };
const STAGE_ALL = { rw: 'write', bs: '64k', iodepth: 16, size: SIZE };
export const WORKLOADS = [
  { name: '4 KiB random write, depth 32', target: 2, job: { rw: 'randwrite', bs: '4k', iodepth: 32 } },
  { name: '4 KiB random write, depth 1', target: 1, job: { rw: 'randwrite', bs: '4k', iodepth: 1 } },
  { name: '1 MiB sequential write, depth 8', target: 1, job: { rw: 'write', bs: '1m', iodepth: 8 } },
  { name: '4 KiB random read, depth 32', target: 1, job: RANDOM_READ },
];

/** Each starts a server for one image on a socket. */
const PEERS = {
  'qemu-nbd native': (box, socket, image) => qemuNbd(box, socket, image, 'native'),
  'qemu-nbd io_uring': (box, socket, image) => qemuNbd(box, socket, image, 'io_uring'),
  nbdkit: (box, socket, image) => box.nbdkit(socket, '--filter=fua', 'file', image, 'fuamode=force'),
};

function qemuNbd(box, socket, image, aio) {
  const flags = ['-t', '-f', 'raw', '--cache=directsync', `--aio=${aio}`, '-k', box.path(socket)];
  return box.listening(socket, 'qemu-nbd', ...flags, image);
}

export function writeImage(box, path, size = SIZE) {
  return box.must('dd', 'if=/dev/urandom', `of=${path}`, 'bs=4k', `count=${size}`, 'iflag=count_bytes', 'conv=fsync');
}

/** Gives each peer images of its own, and a contender that serves each of them from a process of its own. */
async function preparePeers(box, disks, job, seconds) {
  const sockets = Array.from({ length: disks }, (_, number) => `peer${number}.sock`);
  const uris = sockets.map((socket) => box.uri(socket));
  const contenders = {};
  for (const [name, start] of Object.entries(PEERS)) {
    const images = sockets.map((_, number) => `${name.replace(/\W/g, '-')}${number}.raw`);
    for (const image of images) await writeImage(box, image, job.size);
    contenders[name] = async () => {
      const servers = await Promise.all(sockets.map((socket, at) => start(box, socket, images[at])));
      return underLoad(box, servers, uris, job, seconds).finally(() => Promise.all(servers.map((it) => it.kill())));
    };
  }
  return contenders;
}

function rowsOf(workload, results, target, extraCells = () => []) {
  const best = Math.max(...Object.keys(PEERS).map((name) => results[name].rate));
  return Object.entries(results).map(([name, result], at) => [
    at === 0 ? workload : '',
    name,
    ...loadCells(result),
    ...extraCells(result),
    ...(name in PEERS ? ['', '', ''] : againstTarget(result.rate / best, target)),
  ]);
}

export async function peers(box, { runs, seconds, workload, baseline }) {
  const rows = [['one disk', 'server', ...LOAD_HEADINGS, 'ratio', 'target', '']];
  for (const { name, target, job } of WORKLOADS.filter((it) => it.name.includes(workload))) {
    const sized = { ...job, size: SIZE };
    const others = await preparePeers(box, 1, sized, seconds);
    await writeImage(box, 'forebay.raw');
    const measure = (server) => underLoad(box, [server], [box.uri()], sized, seconds);
    const forebay = (flags, prepare) => async () => {
      const server = await box.serve('forebay.raw', '--staging-size', '16G', ...flags);
      await prepare?.(server);
      return measure(server).finally(() => discardServer(box, server, 'forebay.raw.forebay'));
    };
    const pools =
      job === RANDOM_READ
        ? { 'empty pool': forebay([]), 'all staged': forebay([], () => box.fio(box.uri(), STAGE_ALL)) }
        : {
            'new pool': forebay([]),
            'used pool': forebay([], (server) => measure(server).then(() => box.must(FOREBAY, 'drain'))),
            'keeping pace': forebay(['--window', '500ms']),
          };
    rows.push(
      ...rowsOf(name, await interleave(name, runs, { ...others, ...withBaseline(box, baseline, pools) }), target),
    );
  }
  return rows;
}

const BUSY_DISKS = 16;
const BUSY_SIZE = '128M';
const BUSY_WORKLOADS = [
  { name: '4 KiB random write, depth 8', job: { rw: 'randwrite', bs: '4k', iodepth: 8, size: BUSY_SIZE } },
  { name: '4 KiB random read, depth 8', job: { rw: 'randread', bs: '4k', iodepth: 8, size: BUSY_SIZE } },
];

/** Many guests at once on one agent, whose one thread serves them all. */
export async function busy(box, { runs, seconds, workload }) {
  const cluster = new Cluster(box, { pools: { ssd: { path: 'ssd', capacity: '16G' } }, destage: {} });
  const disks = Array.from({ length: BUSY_DISKS }, (_, number) => `vm${number}`);
  const uris = disks.map((disk) => cluster.uri('a', disk));
  const rows = [[`${BUSY_DISKS} disks`, 'server', ...LOAD_HEADINGS, 'slowest disk', 'ratio', 'target', '']];
  mkdirSync(box.path('slow'), { recursive: true });
  for (const { name, job } of BUSY_WORKLOADS.filter((it) => it.name.includes(workload))) {
    const others = await preparePeers(box, BUSY_DISKS, job, seconds);
    for (const disk of disks) await writeImage(box, `slow/${disk}.raw`, job.size);
    const agent = async () => {
      const server = await cluster.launch('a');
      for (const disk of disks)
        await cluster.ask('a', { command: 'add', disk, image: box.path(`slow/${disk}.raw`), knownRaw: true });
      const notes = disks.map((disk) => `slow/${disk}.raw.forebay-cluster`);
      return underLoad(box, [server], uris, job, seconds).finally(() =>
        discardServer(box, server, 'catalog', 'ssd', ...notes),
      );
    };
    const results = await interleave(name, runs, { ...others, agent });
    rows.push(...rowsOf(name, results, 1, ({ slowestShare }) => [slowestShare.toFixed(2)]));
  }
  return rows;
}
