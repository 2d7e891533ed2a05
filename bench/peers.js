/** Forebay against the C servers, all durable, all on one device. */
import { mkdirSync, mkdtempSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { KiB } from '../src/util/units.js';
import { FOREBAYS, PEERS, sandboxFor, startForebay, startPeer } from './contenders.js';
import { againstTarget, cpuSecondsOf, inParallel, interleave, onDevice, underLoad } from './measure.js';

export const SIZE = '1G';
const DEEP_WRITES = { rw: 'randwrite', bs: '4k', iodepth: 32 };
const SINGLE_WRITES = { ...DEEP_WRITES, iodepth: 1 };
const LARGE_WRITES = { rw: 'write', bs: '1m', iodepth: 8 };
const DEEP_READS = { ...DEEP_WRITES, rw: 'randread' };

/** Other parts use these too. */
export const WORKLOADS = [
  { name: '4 KiB random write, depth 32', job: DEEP_WRITES },
  { name: '4 KiB random write, depth 1', job: SINGLE_WRITES },
  { name: '1 MiB sequential write, depth 8', job: LARGE_WRITES },
  { name: '4 KiB random read, depth 32', job: DEEP_READS },
];

/** The rows of one load differ only in how Forebay is set up, so they share the runs of the device and the peers. */
const ONE_DISK = [
  {
    job: DEEP_WRITES,
    rows: [
      { key: 'write', name: '4 KiB write, depth 32', target: 3 },
      { key: 'pace', name: '4 KiB write, depth 32, destaging keeps pace', target: 1.5, window: '500ms' },
    ],
  },
  { job: SINGLE_WRITES, rows: [{ key: 'single', name: '4 KiB write, depth 1', target: 1 }] },
  { job: LARGE_WRITES, rows: [{ key: 'large', name: '1 MiB write, depth 8', target: 0.9 }] },
  {
    job: DEEP_READS,
    rows: [
      { key: 'staged', name: '4 KiB read, depth 32, staged', target: 1.5, warmUp: startStaged },
      { key: 'cached', name: '4 KiB read, depth 32, cached', target: 1.5, warmUp: startCached },
      { key: 'image', name: '4 KiB read, depth 32, from the image', target: 1.25 },
    ],
  },
  { job: DEEP_WRITES, client: underQemu, rows: [{ key: 'qemu', name: '4 KiB write, depth 32, from qemu-img' }] },
];
const MANY_DISKS = [
  { job: { ...DEEP_WRITES, iodepth: 8 }, rows: [{ key: 'busy-write', name: '4 KiB write, depth 8', target: 2 }] },
  { job: { ...DEEP_READS, iodepth: 8 }, rows: [{ key: 'busy-read', name: '4 KiB read, depth 8', target: 1.25 }] },
];

const keysOf = (loads) => loads.flatMap(({ rows }) => rows.map(({ key }) => key));
export const PEERS_ROWS = keysOf(ONE_DISK);
export const BUSY_ROWS = keysOf(MANY_DISKS);

/** Forebay's code is compiled while it runs, so it needs longer to get up to speed, above all in many processes at once. */
const RAMP_MS = { peer: 500, forebay: 1000, manyForebays: 10_000 };
/** The device's figure is steady, and no target depends on it. */
const DEVICE_SECONDS = 1;
const STAGE_ALL = { rw: 'write', bs: '64k', iodepth: 16 };
/** This reads every block once. It does so in random order, because a long sequential read bypasses the cache. */
const CACHE_ALL = { rw: 'randread', bs: '1m', iodepth: 2 };
/** A staged block stays in the page cache from its second read on. */
const READ_ALL_TWICE = { ...DEEP_READS, loops: 2 };
const QEMU_RAMP_REQUESTS = 10_000;
/** qemu-img has no random pattern. An odd number of blocks scatters its writes, and still reaches every block. */
const QEMU_STEP_BYTES = 40_503 * 4 * KiB;

export function peers(box, options) {
  return compare(box, ONE_DISK, { ...options, disks: 1, size: SIZE });
}

/** Many guests at once. One agent serves them all, and every other server has a process for each. */
export function busy(box, options) {
  return compare(box, MANY_DISKS, { ...options, disks: 16, size: '128M' });
}

export function writeImage(box, path, size = SIZE) {
  return box.must('dd', 'if=/dev/urandom', `of=${path}`, 'bs=4k', `count=${size}`, 'iflag=count_bytes', 'conv=fsync');
}

async function compare(box, loads, options) {
  const { disks, only, size } = options;
  // A direct write throws its pages out of the page cache, so those who use that cache have images of their own.
  const images = { direct: imagesIn(box.path('direct'), disks), buffered: imagesIn(box.path('buffered'), disks) };
  const all = [...images.direct, ...images.buffered];
  await inParallel(all.length, (at) => writeImage(box, all[at], size));
  const figures = ['requests/s', '99% in ms', 'CPU µs each', ...(disks > 1 ? ['slowest disk'] : [])];
  const table = [[disks > 1 ? `${disks} disks` : 'one disk', 'server', ...figures, 'of device', 'ratio', 'target', '']];
  for (const load of loads) {
    const rows = load.rows.filter(({ key }) => only?.includes(key) ?? true);
    if (rows.length === 0) continue;
    const results = await measure(box, images, { ...load, rows }, options);
    for (const row of rows) table.push(...linesOf(row, results, options));
  }
  return table;
}

function imagesIn(directory, count) {
  mkdirSync(directory, { recursive: true });
  return Array.from({ length: count }, (_, number) => join(directory, `vm${number}.raw`));
}

function forebaysOf(box, baseline, io) {
  const builds = [
    ...io.map((engine) => ({ build: `, ${engine}`, program: box.program, engine })),
    ...(baseline ? [{ build: ', baseline', program: resolve(baseline, 'bin/forebay.js'), engine: 'auto' }] : []),
  ];
  return Object.entries(FOREBAYS).flatMap(([kind, start]) =>
    builds.map(({ build, ...more }) => ({ name: kind + build, start, ...more })),
  );
}

/** Gives the medians of the device and the peers by name, and of each Forebay by its row's key and its name. */
async function measure(box, images, { job: pattern, client = underLoad, rows }, { baseline, io, runs, seconds, size }) {
  const job = { ...pattern, size };
  const drive = ({ servers, uris }, rampMs) => client(box, servers, uris, job, seconds, rampMs);
  const driveAndStop = (started, rampMs) => drive(started, rampMs).finally(started.stop);
  // Before each run, because some machines drop what has lain unused in the page cache for a few seconds.
  const loadImages = async () => {
    if (job.rw !== 'randread') return;
    for (const image of images.buffered) await box.must('dd', `if=${image}`, 'of=/dev/null', 'bs=1M');
  };
  const contenders = { device: () => onDevice(box, images.direct, job, DEVICE_SECONDS) };
  for (const [name, peer] of Object.entries(PEERS)) {
    const own = peer.isDirect ? images.direct : images.buffered;
    contenders[name] = async () => {
      if (!peer.isDirect) await loadImages();
      return driveAndStop(await startPeer(box, peer, own), RAMP_MS.peer);
    };
  }
  const kept = [];
  for (const { key, window, warmUp } of rows) {
    for (const forebay of forebaysOf(box, baseline, io)) {
      const warm = await warmUp?.(box, forebay, size);
      if (warm) kept.push(warm);
      contenders[`${key}, ${forebay.name}`] = async () => {
        await (warm ? warm.beforeRun?.() : loadImages());
        if (warm) return drive(warm, RAMP_MS.forebay);
        const started = await startForebay(box, forebay, images.buffered, window);
        return driveAndStop(started, started.servers.length > 1 ? RAMP_MS.manyForebays : RAMP_MS.forebay);
      };
    }
  }
  const results = await interleave(rows.map(({ key }) => key).join(' and '), runs, contenders);
  for (const { stop } of kept) await stop();
  return results;
}

/** Staging takes longer than a run and reads change nothing, so this server is kept for all runs. Its image is never read. */
async function startStaged(box, forebay, size) {
  const images = imagesIn(mkdtempSync(box.path('staged-')), 1);
  await box.must('truncate', '-s', size, ...images);
  const started = await startForebay(box, forebay, images, '7d');
  await box.fio(started.uris[0], { ...STAGE_ALL, size });
  return { ...started, beforeRun: () => box.fio(started.uris[0], { ...READ_ALL_TWICE, size }) };
}

/** This server is kept too. Its datastore takes 5 ms, because the cache backs off in front of a fast one. */
async function startCached(box, forebay, size) {
  const socket = `${basename(mkdtempSync(box.path('cached-')))}/slow.sock`;
  const datastore = await box.nbdkit(socket, '--filter=delay', '--filter=cow', 'pattern', size, 'rdelay=5ms');
  const own = sandboxFor(box, forebay);
  const started = await forebay.start(own, [box.uri(socket)]);
  const beforeRun = async () => {
    await box.fio(started.uris[0], { ...CACHE_ALL, size });
    await box.must('sync', '--file-system', '.');
  };
  await beforeRun();
  return { ...started, beforeRun, stop: () => own.close().then(() => datastore.kill()) };
}

/** QEMU's own client. It runs for a number of requests and not for a time, so the ramp also finds that number. */
async function underQemu(box, [server], [uri], { bs, iodepth }, seconds) {
  const rateOf = async (count) => {
    const flags = ['-w', '--pattern=165', '-t', 'none', '-s', bs, '-S', QEMU_STEP_BYTES, '-d', iodepth, '-c', count];
    const output = await box.must('qemu-img', 'bench', '-f', 'raw', ...flags.map(String), uri);
    return count / Number(/completed in ([\d.]+) seconds/.exec(output)[1]);
  };
  const count = Math.ceil(seconds * (await rateOf(QEMU_RAMP_REQUESTS)));
  const beforeSeconds = cpuSecondsOf(server);
  const rate = await rateOf(count);
  return { rate, cpuUs: ((cpuSecondsOf(server) - beforeSeconds) * 1e6) / count };
}

function linesOf({ key, name, target }, results, { disks }) {
  const best = Math.max(...Object.keys(PEERS).map((peer) => results[peer].rate));
  const line = (server, { rate, p99Ms, cpuUs, slowestShare }, verdict = ['', '', '']) => [
    server === 'device' ? name : '',
    server,
    Math.round(rate),
    p99Ms?.toFixed(2) ?? '',
    cpuUs?.toFixed(1) ?? '',
    ...(disks > 1 ? [slowestShare.toFixed(2)] : []),
    `${(rate / results.device.rate).toFixed(2)}x`,
    ...verdict,
  ];
  const verdictOn = (ratio) => (target ? againstTarget(ratio, target) : [`${ratio.toFixed(2)}x`, '', '']);
  return [
    ...['device', ...Object.keys(PEERS)].map((server) => line(server, results[server])),
    ...Object.entries(results)
      .filter(([contender]) => contender.startsWith(`${key}, `))
      .map(([contender, result]) => line(contender.slice(key.length + 2), result, verdictOn(result.rate / best))),
  ];
}
