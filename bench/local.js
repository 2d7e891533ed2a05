/** What it costs to keep a log's second replica on another host's SSD, and how long a guest waits when hosts change. */
import { mkdirSync, rmSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { formatSize, GiB, MiB } from '../src/util/units.js';
import { Cluster } from '../test/support/cluster.js';
import { ROUTER } from '../test/support/network.js';
import { Sandbox, waitFor } from '../test/support/processes.js';
import { SeparateHosts } from '../test/support/separate-hosts.js';
import { againstTarget, interleave, median, requestRate, withinTarget } from './measure.js';
import { SIZE, WORKLOADS, writeImage } from './peers.js';

const [DEEP, SINGLE, LARGE] = WORKLOADS;
/** They run in this order on one set of agents. The large writes come last, since they leave the most to destage. */
const LOADS = [
  { key: 'local-write', ...DEEP, disk: 'vm', target: 0.6 },
  { key: 'local-single', ...SINGLE, disk: 'vm', target: 0.6 },
  { key: 'local-slow', ...SINGLE, name: '4 KiB write, depth 1, 5 ms datastore', disk: 'slow', target: 10 },
  { key: 'local-large', ...LARGE, disk: 'vm', target: 0.4 },
];
/** The agents' code is compiled during their first load. */
const RAMP = { first: '1500ms', later: '300ms' };
const DELAY_MS = 0.2;
const ROOMY = { capacity: '16G', destage: {} };

const SET_UPS = {
  /** Without Redis, a local pool is write-back. */
  async 'one copy'(box) {
    const cluster = new Cluster(box, {
      pools: { nvme: { path: 'nvme', capacity: ROOMY.capacity, local: true } },
      destage: ROOMY.destage,
    });
    await cluster.launch('a');
    return cluster;
  },
  'write-through': (box) => SeparateHosts.of(box, ['a'], { ...ROOMY, copies: 1 }),
  'two copies': (box) => SeparateHosts.of(box, ['a', 'b'], ROOMY),
  'with TLS': (box) => SeparateHosts.of(box, ['a', 'b'], { ...ROOMY, tls: true }),
  async [`with ${DELAY_MS} ms`](box) {
    const hosts = await SeparateHosts.of(box, ['a', 'b'], ROOMY);
    const beforeMs = await roundTripMs(hosts.network);
    await hosts.network.delayTo('a', DELAY_MS);
    console.error(`the delay adds ${((await roundTripMs(hosts.network)) - beforeMs).toFixed(3)} ms to a round trip`);
    return hosts;
  },
};

const BLOCK = Buffer.alloc(4096, 1);
const IDS = ['a', 'b', 'c'];
const BACKLOGS = [64 * MiB, GiB];
/** Each gets the cluster and the hosts by their roles, and gives a time in milliseconds. */
const EVENTS = [
  {
    key: 'handover',
    name: 'longest write, handover to the peer',
    target: 0.5,
    isAtEachBacklog: true,
    measure: (hosts, { owner, peer }) => longestWriteMs(hosts, owner, () => moveTo(hosts, peer)),
  },
  {
    key: 'handover-away',
    name: 'longest write, handover to a host with no copy',
    target: 0.5,
    isAtEachBacklog: true,
    measure: (hosts, { owner, spare }) => longestWriteMs(hosts, owner, () => moveTo(hosts, spare)),
  },
  {
    key: 'peer-loss',
    name: 'longest write, the peer is destroyed',
    target: 3,
    measure: (hosts, { owner, peer, spare }) =>
      longestWriteMs(hosts, owner, async () => {
        await hosts.silence(peer);
        await hosts.untilWhole('vm', owner, [owner, spare]);
      }),
  },
  {
    key: 'owner-loss',
    name: 'from destroying the owner to an answered write',
    target: 8,
    async measure(hosts, { owner, peer }) {
      const startedMs = performance.now();
      await hosts.silence(owner);
      const client = await hosts.connect(peer, 'vm');
      await client.write(0, BLOCK).finally(client.close);
      return performance.now() - startedMs;
    },
  },
];

export const LOCAL_ROWS = [...LOADS, ...EVENTS].map(({ key }) => key);

export async function local(box, { only = LOCAL_ROWS, ...options }) {
  const [loads, events] = [LOADS, EVENTS].map((rows) => rows.filter(({ key }) => only.includes(key)));
  return [
    ...(loads.length > 0 ? await rates(box, loads, options) : []),
    ...(events.length > 0 ? await pauses(box, events, options) : []),
  ];
}

async function rates(box, loads, { runs, seconds }) {
  mkdirSync(box.path('images'));
  await writeImage(box, 'images/vm.raw');
  const contenders = Object.entries(SET_UPS).map(([name, setUp]) => [name, () => ratesOf(box, setUp, loads, seconds)]);
  const results = await interleave('local', runs, Object.fromEntries(contenders));
  const rows = [['an SSD in each host', '', 'requests/s', 'ratio', 'target', '']];
  for (const { key, name, job, disk, target } of loads) {
    const measured = Object.entries(results).map(([setUp, it]) => [setUp, it[key]]);
    if (disk === 'slow') measured.unshift(['direct', await directRate(box, job, seconds)]);
    for (const [at, [setUp, rate]] of measured.entries()) {
      const [ratio, ...verdict] = againstTarget(rate / measured[0][1], target);
      rows.push([
        at === 0 ? name : '',
        setUp,
        Math.round(rate),
        ratio,
        ...(setUp === 'two copies' ? verdict : ['', '']),
      ]);
    }
  }
  return rows;
}

/** Each call has new agents, new pools and a new catalog. */
async function ratesOf(box, setUp, loads, seconds) {
  const own = new Sandbox(box.directory);
  try {
    await startSlowDatastore(own);
    const cluster = await setUp(own);
    const images = { vm: box.path('images/vm.raw'), slow: own.uri('slow.sock') };
    for (const disk of new Set(loads.map((it) => it.disk))) {
      await cluster.ask('a', { command: 'add', disk, image: images[disk], knownRaw: true });
      if (cluster.config.copies === 2) await cluster.untilWhole(disk, 'a');
    }
    const results = {};
    for (const [at, { key, job, disk }] of loads.entries()) {
      const ramped = { ...job, size: SIZE, ramp_time: at === 0 ? RAMP.first : RAMP.later };
      results[key] = await requestRate(own, cluster.uri('a', disk), ramped, seconds);
    }
    return results;
  } finally {
    await own.close();
    rmSync(box.path('images/vm.raw.forebay-cluster'), { force: true });
    // Otherwise the next contender would pay for writing out what this one has left.
    await box.must('sync', '--file-system', '.');
  }
}

function startSlowDatastore(box) {
  return box.nbdkit('slow.sock', '--filter=delay', 'memory', SIZE, 'rdelay=5ms', 'wdelay=5ms');
}

/** The delay alone decides this figure, so one run is enough. */
async function directRate(box, job, seconds) {
  const server = await startSlowDatastore(box);
  return requestRate(box, box.uri('slow.sock'), { ...job, size: SIZE, ramp_time: 0 }, seconds).finally(() =>
    server.kill(),
  );
}

/** The median, from host a to Redis and back. */
async function roundTripMs(network) {
  const flags = ['-h', network.addressOf(ROUTER), '-c', '1', '-n', '300', '-t', 'ping_inline', '--csv'];
  const [names, values] = (await network.must('a', 'redis-benchmark', ...flags)).replaceAll('"', '').split('\n');
  return Number(values.split(',')[names.split(',').indexOf('p50_latency_ms')]);
}

async function pauses(box, events, { runs }) {
  const hosts = await SeparateHosts.of(box, IDS, { capacity: '64G', destage: { window: '7d' } });
  await hosts.create('a', 'vm', 8 * GiB);
  const rows = [['when hosts change', 'dirty', '', 'seconds', 'target', '']];
  for (const [at, dirtyBytes] of BACKLOGS.entries()) {
    const chosen = events.filter(({ isAtEachBacklog }) => isAtEachBacklog || at === 0);
    if (chosen.length === 0) break;
    const stagedBytes = BACKLOGS[at - 1] ?? 0;
    const range = { offset: stagedBytes * 4, size: (dirtyBytes - stagedBytes) * 4, io_size: dirtyBytes - stagedBytes };
    await box.fio(hosts.uri((await settle(hosts)).owner, 'vm'), { ...DEEP.job, ...range });
    for (const { name, measure, target } of chosen) {
      const times = [];
      for (let run = 0; run < runs; run++) times.push(await measure(hosts, await settle(hosts)));
      console.error(`${name}, ${formatSize(dirtyBytes)} dirty: ${times.map(Math.round).join(' ')} ms`);
      rows.push([name, formatSize(dirtyBytes), '', ...withinTarget(median(times) / 1000, target)]);
    }
  }
  return rows;
}

/** Brings a destroyed host back with an empty SSD, waits for two whole replicas, and names the hosts by their roles. */
async function settle(hosts) {
  for (const id of IDS.filter((it) => hosts.agents[it].hasEnded)) {
    hosts.wipe(id);
    await hosts.network.heal();
    await hosts.start(id);
  }
  const owner = await waitFor('an owner', async () => (await hosts.record('vm')).owner?.host);
  const holders = await hosts.untilWhole('vm', owner);
  return { owner, peer: holders.find((id) => id !== owner), spare: IDS.find((id) => !holders.includes(id)) };
}

/** It includes the move of a replica to the new owner, since that holds writes too. */
async function moveTo(hosts, host) {
  await hosts.ask(host, { command: 'move', disk: 'vm', host });
  await hosts.untilWhole('vm', host);
}

async function longestWriteMs(hosts, id, event) {
  const client = await hosts.connect(id, 'vm');
  await client.write(0, BLOCK);
  let [isOver, mostMs] = [false, 0];
  const write = async () => {
    // The rest between writes keeps the backlog from growing much.
    for (; !isOver; await delay(5)) {
      const startedMs = performance.now();
      await client.write(0, BLOCK);
      mostMs = Math.max(mostMs, performance.now() - startedMs);
    }
  };
  await Promise.all([write(), event().finally(() => (isOver = true))]).finally(client.close);
  return mostMs;
}
