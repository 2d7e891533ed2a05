/** What failures and moves cost a cluster, and how even its rate is. */
import { mkdirSync, readFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { formatSize, GiB, MiB } from '../src/util/units.js';
import { Cluster } from '../test/support/cluster.js';
import { busyCores, inParallel, median, withinTarget } from './measure.js';

/** Room and a window that leave everything dirty. */
const ROOMY = { pools: { ssd: { path: 'ssd', capacity: '64G' } }, destage: { window: '7d' } };
const BLOCK = Buffer.alloc(4096, 1);

async function medianOf(runs, measure) {
  const results = [];
  for (let run = 0; run < runs; run++) results.push(await measure(run));
  return median(results);
}

export async function failover(box, { runs }) {
  const cluster = await Cluster.of(box, ['a', 'b'], ROOMY);
  const rows = [['in a cluster', 'seconds', 'target', '']];
  const row = (name, ms, target) => rows.push([name, ...withinTarget(ms / 1000, target)]);
  const other = (id) => (id === 'a' ? 'b' : 'a');
  const owner = async () => (await cluster.record('vm')).owner.host;
  await cluster.create('a', 'vm', 8 * GiB);

  let stagedBytes = 0;
  for (const dirtyBytes of [64 * MiB, 2 * GiB]) {
    const range = { offset: stagedBytes * 4, size: (dirtyBytes - stagedBytes) * 4, io_size: dirtyBytes - stagedBytes };
    await box.fio(cluster.uri(await owner(), 'vm'), { rw: 'randwrite', bs: '4k', iodepth: 32, ...range });
    stagedBytes = dirtyBytes;
    const client = await cluster.connect(await owner(), 'vm');
    await client.write(0, BLOCK);
    const longestMs = await medianOf(runs, async () => {
      let [isMoving, mostMs] = [true, 0];
      const moving = cluster
        .ask('a', { command: 'move', disk: 'vm', host: other(await owner()) })
        .finally(() => (isMoving = false));
      while (isMoving) {
        const startedMs = performance.now();
        await client.write(0, BLOCK);
        mostMs = Math.max(mostMs, performance.now() - startedMs);
      }
      return moving.then(() => mostMs);
    });
    client.close();
    row(`longest write during a handover, ${formatSize(dirtyBytes)} dirty`, longestMs, 0.5);
  }

  const afterKilling = (choose, recover) =>
    medianOf(runs, async () => {
      const victim = await choose();
      const startedMs = performance.now();
      await cluster.agents[victim].kill();
      await recover(other(victim));
      const tookMs = performance.now() - startedMs;
      await cluster.start(victim);
      return tookMs;
    });
  const write = async (id) => (await cluster.connect(id, 'vm')).write(0, BLOCK);
  row('from killing the owner to an answered write, 2 GiB dirty', await afterKilling(owner, write), 10);
  await cluster.ask('a', { command: 'drain', disk: 'vm' });
  const elect = (id) => cluster.until(id, 'an election', (status) => status.coordinator === id);
  row(
    'from killing the coordinator to a new one',
    await afterKilling(async () => (await cluster.status('a')).coordinator, elect),
    5,
  );
  return rows;
}

const IDS = ['a', 'b', 'c'];
const [TURN_MS, WINDOWS, STEP_MS] = [4000, 5, 1000];

/** Each host in turn writes 48 MiB as fast as it can. nbdkit, as the datastore, logs when it is written to. */
export async function even(box) {
  const windowMs = IDS.length * TURN_MS;
  mkdirSync(box.path('images'));
  await box.must('truncate', '-s', '1G', ...IDS.map((id) => `images/${id}`));
  await box.nbdkit('slow.sock', '--filter=log', 'file', `dir=${box.path('images')}`, 'logfile=calls');
  const cluster = await Cluster.of(box, IDS, { ...ROOMY, destage: { window: `${windowMs}ms` } });
  for (const id of IDS) await cluster.must(id, 'disk', 'add', id, '--image', box.uri('slow.sock', id));
  const startedMs = Date.now();
  for (let turn = 0; turn < WINDOWS * IDS.length; turn++) {
    const id = IDS[turn % IDS.length];
    await box.fio(cluster.uri(id, id), { rw: 'write', bs: '64k', iodepth: 4, size: '48M', offset: `${turn * 48}M` });
    await delay(startedMs + (turn + 1) * TURN_MS - Date.now());
  }
  const calls = readFileSync(box.path('calls'), 'utf8');
  const steps = Array((WINDOWS * windowMs) / STEP_MS).fill(0);
  for (const [, time, count] of calls.matchAll(/^(\S+ \S+) .* Write .*count=(\w+)/gm)) {
    const step = Math.floor((Date.parse(`${time}Z`) - startedMs) / STEP_MS);
    if (step < steps.length) steps[step] += Number(count);
  }
  const settled = steps.slice(windowMs / STEP_MS);
  console.error(`MiB in each step: ${steps.map((bytes) => Math.round(bytes / MiB)).join(' ')}`);
  const mean = settled.reduce((sum, bytes) => sum + bytes) / settled.length;
  const percent = Math.max(...settled.map((bytes) => (100 * Math.abs(bytes - mean)) / mean));
  return [
    [
      'three hosts bursting in turn',
      'mean at the datastore',
      'its longest call, ms',
      'furthest second, %',
      'target',
      '',
    ],
    [
      'after the first window',
      `${formatSize((mean * 1000) / STEP_MS)}/s`,
      longestCallMs(calls),
      ...withinTarget(percent, 25),
    ],
  ];
}

/** A datastore that stalls makes a dip which no plan can avoid. nbdkit logs each call as it begins and as it ends. */
function longestCallMs(calls) {
  const begunMs = new Map();
  let longestMs = 0;
  for (const [, time, connection, id] of calls.matchAll(/^(\S+ \S+) connection=(\d+) \S+ id=(\d+)/gm)) {
    const [call, atMs] = [`${connection} ${id}`, Date.parse(`${time}Z`)];
    longestMs = Math.max(longestMs, atMs - (begunMs.get(call) ?? atMs));
    begunMs.set(call, atMs);
  }
  return longestMs;
}

/** Long enough for the disks to begin their rest. */
const SETTLING_MS = 5000;
const IDLE_SECONDS = 30;

/** Each disk has been written and drained, and keeps a client connected. */
export async function idle(box, { disks }) {
  const cluster = await Cluster.of(box, ['a'], { pools: { ssd: { path: 'ssd', capacity: '16G' } } });
  const agent = cluster.agents.a;
  const emptyBytes = agent.memoryBytes();
  await inParallel(disks, async (number) => {
    await cluster.create('a', `vm${number}`, 20 * GiB);
    await (await cluster.connect('a', `vm${number}`)).write(0, BLOCK);
  });
  await cluster.must('a', 'drain');
  await delay(SETTLING_MS);
  const cores = await busyCores([agent], IDLE_SECONDS);
  return [
    [`${disks} idle disks on one agent`, '', 'target', ''],
    ['% of a core', ...withinTarget(100 * cores, 5)],
    ['MiB for each', ...withinTarget((agent.memoryBytes() - emptyBytes) / MiB / disks, 1)],
  ];
}
