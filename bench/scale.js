/** How time and memory grow from a usual size to ten times that, and how soon what is past a limit is refused. */
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { encodeDocument } from '../src/util/document.js';
import { formatSize, GiB, KiB, MiB, TiB } from '../src/util/units.js';
import { Cluster, places } from '../test/support/cluster.js';
import { connectOnce } from '../test/support/nbd.js';
import { FOREBAY, Sandbox } from '../test/support/processes.js';
import { cpuSecondsOf, inParallel, median } from './measure.js';

const FACTOR = 10;
/** A job that grows with its size comes out at ten, give or take the noise. */
const MOST_RATIO = 12;
const MOST_RUNS = 2;
const MOST_REFUSAL_SECONDS = 1;
const BLOCK = Buffer.alloc(4 * KiB, 1);
const HEADER = 'time,disk,write_bytes,note\n';
const SMALLEST = 'catalog: c\npools: { p: { path: p } }\ndatastores: { d: { path: d } }\n';

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** Each job gets a sandbox of its own and a size. */
const DIMENSIONS = [
  { name: 'disk size', usual: 100 * GiB, format: formatSize, job: fillAndDrain },
  { name: 'disks', usual: 50, job: useDisks },
  { name: 'connections', usual: 400, job: useConnections },
  { name: 'snapshots', usual: 25, job: useSnapshots },
  { name: 'request size', usual: 3 * MiB, format: formatSize, job: sendRequests },
  { name: 'configuration', usual: 100 * KiB, format: formatSize, job: checkConfiguration },
  { name: 'rows of a trace', usual: 100_000, job: (box, rows) => simulateTrace(box, rows, 0) },
  { name: 'line of a trace', usual: 6500, job: (box, characters) => simulateTrace(box, 2000, characters) },
];

export async function scale(box, { runs }) {
  const rows = [['at ten times the size', 'size', 'seconds', 'processor seconds', 'peak MiB', '']];
  for (const { name, usual, format = String, job } of DIMENSIONS) {
    const sizes = [usual, FACTOR * usual];
    const costs = sizes.map(() => []);
    for (let left = Math.min(runs, MOST_RUNS); left > 0; left--)
      for (const [at, size] of sizes.entries()) costs[at].push(await inSandbox(box, (own) => job(own, size)));
    const pairs = ['seconds', 'cpuSeconds', 'mebibytes'].map((key) =>
      costs.map((all) => median(all.map((it) => it[key]))),
    );
    const cells = pairs.map((pair, at) => {
      const figures = pair.map((value) => value.toFixed(at < 2 ? 2 : 0));
      return `${figures.join(' to ')} (${(pair[1] / pair[0]).toFixed(1)}x)`;
    });
    const isMet = pairs.every(([small, large]) => large <= MOST_RATIO * small);
    rows.push([name, sizes.map((size) => format(size)).join(' to '), ...cells, isMet ? 'met' : 'MISSED']);
    console.error(rows.at(-1).join(', '));
  }
  rows.push(['', '', '', '', '', ''], ['just past the limit', 'size', 'seconds to the refusal', '', '', '']);
  for await (const [name, size, pattern, attempt] of excesses(box)) {
    const startedMs = performance.now();
    const message = await attempt().then(
      () => 'it was accepted',
      (error) => error.message,
    );
    const seconds = (performance.now() - startedMs) / 1000;
    if (!pattern.test(message)) throw new Error(`${name}, ${size}: ${message.slice(-300)}`);
    rows.push([name, size, seconds.toFixed(3), '', '', seconds <= MOST_REFUSAL_SECONDS ? 'met' : 'MISSED']);
  }
  return rows;
}

/** Brings an agent to each limit in turn, and gives the attempt to pass it. */
async function* excesses(box) {
  const forebay = (...args) => box.must(FOREBAY, ...args);
  yield ['disk size', '8 PiB', /under 8 PiB/, () => forebay('serve', 'vm.raw', '--size', `${8192 * TiB}`)];
  writeFileSync(box.path('large.yaml'), SMALLEST.padEnd(MiB + 1, '#'));
  yield ['configuration', '1 MiB + 1', /larger than 1 MiB/, () => forebay('config', 'check', 'large.yaml')];
  writeFileSync(box.path('long.csv'), HEADER + '0,vm,1,'.padEnd(65_537, 'x'));
  yield ['line of a trace', 65_537, /longer than 65536/, () => forebay('simulate', '--trace', 'long.csv')];

  const cluster = await startAgent(box);
  const must = (...args) => cluster.must('a', ...args);
  await cluster.create('a', 'vm', GiB);
  const clients = await connectAll(cluster, 4096);
  yield ['connections', 4097, /closed|ECONNRESET|EPIPE/, () => cluster.connect('a', 'vm')];
  const payload = Buffer.alloc(32 * MiB + 1);
  yield ['request size', '32 MiB + 1', /32 MiB|EINVAL/, () => clients[0].write(0, payload)];
  await Promise.all(clients.map(({ socket }) => once(socket.destroy(), 'close')));
  for (let index = 0; index < 256; index++) await takeSnapshot(cluster, index);
  yield ['snapshots', 257, /256 snapshots/, () => must('snapshot', 'create', 'vm', '--name', 'more')];
  listDisks(box, await cluster.record('vm'), 4095);
  yield ['disks', 4097, /4096 disks/, () => must('disk', 'create', 'more', '--size', '1G')];
}

/** Records alone, without images or an owner, since making that many disks would take minutes. */
function listDisks(box, model, count) {
  for (let index = 0; index < count; index++) {
    const id = index.toString(16).padStart(32, '0');
    const shared = { ...model.shared, history: undefined };
    const disk = { ...model, id, image: box.path(`${id}.raw`), owner: null, shared };
    mkdirSync(box.path('catalog/test/disks', id));
    writeFileSync(box.path('catalog/test/disks', id, '00000001.json'), encodeDocument({ writer: id, disk }));
  }
}

/** The same writes, scattered over the whole disk. */
async function fillAndDrain(box, sizeBytes) {
  const startedMs = performance.now();
  const server = await box.serve('vm.raw', '--size', String(sizeBytes));
  await box.fio(box.uri(), { rw: 'randwrite', bs: '4k', iodepth: 32, size: sizeBytes, io_size: '8M', norandommap: 1 });
  await box.must('nbdinfo', '--map', box.uri());
  await box.must(FOREBAY, 'drain');
  return { seconds: (performance.now() - startedMs) / 1000, ...usageOf(server) };
}

async function useDisks(box, count) {
  const cluster = await startAgent(box);
  return measure(cluster.agents.a, async () => {
    await inParallel(count, async (index) => {
      await cluster.create('a', `vm${index}`);
      await (await cluster.connect('a', `vm${index}`)).write(0, BLOCK);
    });
    await cluster.status('a');
    await cluster.must('a', 'drain');
  });
}

async function useConnections(box, count) {
  const cluster = await startAgent(box);
  await cluster.create('a', 'vm', GiB);
  return measure(cluster.agents.a, async () => {
    const use = (client, index) => client.write(index * BLOCK.length, BLOCK).then(() => client.read(0, BLOCK.length));
    await Promise.all((await connectAll(cluster, count)).map(use));
  });
}

async function useSnapshots(box, count) {
  const cluster = await startAgent(box);
  await cluster.create('a', 'vm', GiB);
  const client = await cluster.connect('a', 'vm');
  return measure(cluster.agents.a, async () => {
    for (let index = 0; index < count; index++) {
      await client.write(index * MiB, BLOCK);
      await takeSnapshot(cluster, index);
    }
    await cluster.ask('a', { command: 'drain', disk: 'vm' });
    await (await cluster.connect('a', 'vm@s0')).read(0, 32 * MiB);
  });
}

async function sendRequests(box, bytes) {
  const server = await box.serve('vm.raw', '--size', '1G');
  const client = await connectOnce(box.path('nbd.sock'));
  const data = Buffer.alloc(bytes, 1);
  return measure(server, async () => {
    for (let index = 0; index < 16; index++) await client.write(index * bytes, data);
    for (let index = 0; index < 16; index++) await client.read(index * bytes, bytes);
  });
}

function checkConfiguration(box, bytes) {
  const line = (index) => `      - vm${String(index).padStart(7, '0')}\n`;
  const disks = times(Math.floor(bytes / line(0).length), line).join('');
  writeFileSync(box.path('forebay.yaml'), `${SMALLEST}schedules:\n  - at: 0 1 * * *\n    drain:\n${disks}`);
  return measureCommand(box, 'config', 'check', 'forebay.yaml');
}

/** Ten disks over one minute whatever the number of rows, so that reading is what grows. */
function simulateTrace(box, rows, characters) {
  const row = (index) => `${Math.floor((60 * index) / rows)},vm${index % 10},65536,`.padEnd(characters, 'x');
  writeFileSync(box.path('trace.csv'), HEADER + times(rows, row).join('\n'));
  return measureCommand(box, 'simulate', '--trace', 'trace.csv');
}

/** The pool is small, since each disk that has had a client writes out its segments. */
async function startAgent(box) {
  const cluster = new Cluster(box, { pools: places({ capacity: '16M' }, 'ssd') });
  await cluster.launch('a');
  return cluster;
}

function takeSnapshot(cluster, index) {
  return cluster.ask('a', { command: 'createSnapshot', disks: ['vm'], name: `s${index}` });
}

async function connectAll(cluster, count) {
  const clients = [];
  await inParallel(count, async () => clients.push(await cluster.connect('a', 'vm')));
  return clients;
}

async function inSandbox(box, work) {
  const own = new Sandbox(box.directory);
  return work(own).finally(() => own.close());
}

/** The time leaves the server's start out, and the memory does not. */
async function measure(server, work) {
  const [before, startedMs] = [usageOf(server), performance.now()];
  await work();
  const { cpuSeconds, mebibytes } = usageOf(server);
  return { seconds: (performance.now() - startedMs) / 1000, cpuSeconds: cpuSeconds - before.cpuSeconds, mebibytes };
}

/** A process that has ended shows nothing, so this takes the last of its readings. */
async function measureCommand(box, ...args) {
  const startedMs = performance.now();
  const command = box.start(FOREBAY, args);
  let usage;
  await command.until('it ended', () => {
    try {
      usage = usageOf(command);
    } catch {
      return command.hasEnded;
    }
  });
  const { status, stderr } = await command.ended;
  if (status !== 0) throw new Error(`forebay ${args.join(' ')} ended with ${status}:\n${stderr}`);
  return { seconds: (performance.now() - startedMs) / 1000, ...usage };
}

function usageOf(child) {
  return { cpuSeconds: cpuSecondsOf(child), mebibytes: child.memoryBytes('VmHWM') / MiB };
}
