/** What Forebay saves a spinning disk. docs/performance.md explains the method. */
import { setTimeout as delay } from 'node:timers/promises';
import { formatSize, GiB, MiB } from '../../src/util/units.js';
import { SeededRandom } from '../../test/fakes/random.js';
import { againstTarget, withinTarget } from '../measure.js';
import { Guest, PAGE_BYTES, repeatDuring, UNUSED_OFFSET } from './guest.js';
import { inOrderlySandbox } from './mounts.js';
import { makeDatabaseImage, sustainedRate } from './postgres.js';
import { IMAGE_BYTES, onSpindle } from './rig.js';

/** Room and a window that leave everything staged until a drain. */
const HOLDING = { order: 'coalesce', poolBytes: 8 * GiB, flags: ['--window', '7d'] };
const IDLE_READS = 200;
const PAUSE_BETWEEN_READS_MS = 20;

/** Each gives rows of: what was measured, the figure, what it is compared with, the result, the target and the verdict. */
const CASES = { arm, full, pgbench, stream, reads, memory };
export const SPINDLE_CASES = Object.keys(CASES);

export async function spindle(box, options) {
  if (process.getuid() !== 0) return [['spindle was left out, because its mounts need root']];
  const rows = [['modelled spinning disk', 'forebay', 'against', 'result', 'target', '']];
  for (const name of options.only ?? SPINDLE_CASES) rows.push(...(await CASES[name](box, options)));
  return rows;
}

/** Measures with each server in turn, shows the figures as they come, and returns them by the server's name. */
async function withEach(box, label, orders, settings, measure) {
  const results = {};
  for (const order of orders) {
    results[order] = await onSpindle(box, { ...settings, order }, (rig) => measure(rig, order));
    const figures = Object.entries(results[order]).map(([name, value]) => `${name} ${Number(value.toFixed(3))}`);
    console.error(`${label}, ${order}: ${figures.join(', ')}`);
  }
  return results;
}

/** `--order` leaves out the rows of the other order. */
function ordersOf({ order }) {
  return order ? [order] : ['fifo', 'coalesce'];
}

async function arm(box, options) {
  const orders = ordersOf(options);
  const costs = await withEach(box, 'each commit', ['direct', ...orders], { poolBytes: GiB }, async (rig, order) => {
    // Written directly, every commit costs the same however many there are, so fewer will do.
    const count = order === 'direct' ? Math.ceil(options.commits / 4) : options.commits;
    const guest = new Guest(await rig.connect());
    const cost = await rig.costOf(() => guest.commitTimes(count));
    return Object.fromEntries(Object.entries(cost).map(([name, total]) => [name, total / count]));
  });
  return orders.map((order) => {
    const [own, direct] = [costs[order].busyMs, costs.direct.busyMs];
    const target = order === 'coalesce' ? ['1/12', direct / own >= 12 ? 'met' : 'MISSED'] : ['', ''];
    const times = [`${own.toFixed(2)} ms`, `${direct.toFixed(2)} ms direct`];
    return [`arm time for each commit, ${order}`, ...times, `1/${(direct / own).toFixed(2)}`, ...target];
  });
}

async function full(box, options) {
  // A full log keeps a twentieth of its room free, and the burst at the end has to fit into that.
  const [poolBytes, seconds] = [2 * options.pool, options.steady];
  const orders = ordersOf(options);
  const results = await withEach(box, 'full log', ['direct', ...orders], { poolBytes }, async (rig, order) => {
    const guest = new Guest(await rig.connect());
    const commitDuring = (work) => repeatDuring(work, () => guest.commit());
    if (order !== 'direct') await commitDuring(rig.untilSteady(seconds / 6));
    // The log may still be settling. Under fifo, commits that only add to the backlog would overstate the lasting rate.
    const countCommits = async () => {
      const stagedBytes = order === 'fifo' ? await rig.metric('dirty_bytes') : 0;
      return guest.commits - stagedBytes / (2 * PAGE_BYTES);
    };
    const before = { commits: await countCommits(), ms: performance.now(), ...(await rig.totals()) };
    await commitDuring(delay((seconds * 1000) / 3));
    const commits = (await countCommits()) - before.commits;
    const tookMs = performance.now() - before.ms;
    const rate = (commits * 1000) / tookMs;
    const armBusy = ((await rig.totals()).busyMs - before.busyMs) / tookMs;
    const throttledSeconds = order === 'direct' ? 0 : await rig.metric('throttled_seconds_total');
    // A log that is full of small commits empties slowly, so large writes that come then wait longest.
    const burst = new Guest(guest.client);
    await burst.writeRun(UNUSED_OFFSET);
    return { rate, armBusy, throttledSeconds, commitMs: guest.longestWriteMs, burstMs: burst.longestWriteMs };
  });
  const { direct } = results;
  return orders.flatMap((order) => {
    const { rate, throttledSeconds } = results[order];
    const state = `${order}, log ${throttledSeconds > 0 ? 'full' : 'steady but NOT FULL'}`;
    const [ratio, ...target] = againstTarget(rate / direct.rate, 0.95);
    const rates = [rate.toFixed(1), `${direct.rate.toFixed(1)} direct`];
    const longest = (what, key) => {
      const [seconds, most, verdict] = withinTarget(results[order][key] / 1000, 2);
      const against = `${(direct[key] / 1000).toFixed(2)} s direct`;
      return [`longest write of ${what}, ${state}`, `${seconds} s`, against, '', `${most} s`, verdict];
    };
    return [
      [`commits a second, ${state}`, ...rates, ratio, ...(order === 'fifo' ? target : ['', ''])],
      longest('the commits', 'commitMs'),
      longest('a 16 MiB burst', 'burstMs'),
    ];
  });
}

async function pgbench(box, { pool: poolBytes, steady: seconds }) {
  const source = box.path('database.raw');
  await inOrderlySandbox(box, (own) => makeDatabaseImage(own, source));
  const settings = { poolBytes, source };
  const { direct, coalesce } = await withEach(box, 'pgbench', ['direct', 'coalesce'], settings, async (rig, order) => ({
    rate: await sustainedRate(rig, seconds),
    throttledSeconds: order === 'direct' ? 0 : await rig.metric('throttled_seconds_total'),
  }));
  const rates = [Math.round(coalesce.rate), `${Math.round(direct.rate)} direct`];
  return [['pgbench transactions a second, coalesce', ...rates, ...againstTarget(coalesce.rate / direct.rate, 8)]];
}

async function stream(box, { pool: poolBytes }) {
  const { coalesce } = await withEach(box, 'stream', ['coalesce'], { poolBytes }, async (rig) => {
    const guest = new Guest(await rig.connect());
    return rig.costOf(async () => {
      for (let offset = 0; offset < IMAGE_BYTES; offset += 16 * MiB) await guest.writeRun(offset);
    });
  });
  const sizes = [`${Math.round(coalesce.writtenBytes / MiB)} MiB`, `${IMAGE_BYTES / MiB} MiB by the guest`];
  return [['bytes written for a stream, coalesce', ...sizes, ...atMost(coalesce.writtenBytes / IMAGE_BYTES, 1.05)]];
}

async function reads(box, { commits }) {
  const { coalesce } = await withEach(box, 'reads', ['coalesce'], HOLDING, async (rig) => {
    const client = await rig.connect();
    const timeRead = uncachedReader(client);
    const [idle, busy] = [[], []];
    while (idle.length < IDLE_READS) idle.push(await timeRead());
    await new Guest(client).commitTimes(2 * commits);
    await repeatDuring(rig.drain(), async () => {
      const { writes } = await rig.totals();
      const tookMs = await timeRead();
      // The command takes a moment to start and to end, and reads at those times would flatter the result.
      if ((await rig.totals()).writes > writes) busy.push(tookMs);
    });
    return { idleMs: percentile95(idle), busyMs: percentile95(busy), longestMs: Math.max(...busy), reads: busy.length };
  });
  const times = [`${coalesce.busyMs.toFixed(1)} ms`, `${coalesce.idleMs.toFixed(1)} ms idle`];
  return [['95% of uncached reads in a drain, coalesce', ...times, ...atMost(coalesce.busyMs / coalesce.idleMs, 3)]];
}

/** Gives a function that times one read and then pauses. It reads above the guest's areas, and no page twice. */
function uncachedReader(client) {
  const random = new SeededRandom(2);
  // Every other page is left out, because the kernel reads ahead when it sees neighbours being read.
  const stride = 2 * PAGE_BYTES;
  const count = (IMAGE_BYTES - UNUSED_OFFSET) / stride;
  const unread = Array.from({ length: count }, (_, number) => UNUSED_OFFSET + number * stride);
  return async () => {
    const [offset] = unread.splice(random.below(unread.length), 1);
    const startedMs = performance.now();
    await client.read(offset, PAGE_BYTES);
    const tookMs = performance.now() - startedMs;
    await delay(PAUSE_BETWEEN_READS_MS);
    return tookMs;
  };
}

async function memory(box, { commits }) {
  // By default, the small backlog is as large as that of the commits in "arm".
  const smallBytes = commits * 2 * PAGE_BYTES;
  const peaks = [];
  for (const bytes of [smallBytes, 12 * smallBytes]) {
    const settings = { ...HOLDING, imageBytes: 2 * GiB };
    const { coalesce } = await withEach(
      box,
      `a backlog of ${formatSize(bytes)}`,
      ['coalesce'],
      settings,
      async (rig) => {
        // Only memory is measured, so there is no need to wait for the arm.
        await rig.setTimed(false);
        await rig.box.fio(rig.box.uri(), {
          rw: 'randwrite',
          bs: '64k',
          iodepth: 16,
          fsync: 16,
          size: '2G',
          io_size: bytes,
        });
        const stagedMiB = rig.server.memoryBytes('VmHWM') / MiB;
        await rig.drain();
        return { stagedMiB, drainedMiB: rig.server.memoryBytes('VmHWM') / MiB };
      },
    );
    peaks.push(Math.round(coalesce.drainedMiB));
  }
  const [small, large] = peaks;
  const sizes = [`${large} MiB`, `${small} MiB for a twelfth`];
  return [
    [`peak memory for ${formatSize(12 * smallBytes)}, coalesce`, ...sizes, `${(large / small).toFixed(2)}x`, '', ''],
  ];
}

function percentile95(values) {
  return values.toSorted((a, b) => a - b)[Math.ceil(values.length * 0.95) - 1] ?? NaN;
}

function atMost(ratio, most) {
  return [`${ratio.toFixed(3)}x`, `${most}x`, ratio <= most ? 'met' : 'MISSED'];
}
