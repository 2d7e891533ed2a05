import { readFileSync, rmSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';

const RAMP_SECONDS = 2;
/** fio has begun its jobs by this time. */
const FIO_START_MS = 500;
/** Linux counts a process's time in these. */
const TICKS_PER_SECOND = 100;

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/**
 * Runs each contender in turn, starting with another one each time, and returns their medians by name. A contender
 * gives a number, or an object of them.
 */
export async function interleave(label, runs, contenders) {
  const names = Object.keys(contenders);
  const results = Object.fromEntries(names.map((name) => [name, []]));
  for (let run = 0; run < runs; run++) {
    for (let turn = 0; turn < names.length; turn++) {
      const name = names[(run + turn) % names.length];
      results[name].push(await contenders[name]());
    }
  }
  const show = (it) =>
    typeof it === 'number' ? Math.round(it) : 'rate' in it ? show(it.rate) : Object.values(it).map(show).join('/');
  for (const name of names) console.error(`${label}, ${name}: ${results[name].map(show).join(' ')}`);
  return Object.fromEntries(names.map((name) => [name, medians(results[name])]));
}

/** Calls `work` with each number below `count`, a few at a time. */
export function inParallel(count, work) {
  let next = 0;
  const worker = async () => {
    while (next < count) await work(next++);
  };
  return Promise.all(Array.from({ length: 8 }, worker));
}

function medians(results) {
  if (typeof results[0] === 'number') return median(results);
  return Object.fromEntries(Object.keys(results[0]).map((key) => [key, median(results.map((it) => it[key]))]));
}

/** Requests per second, after a ramp that is not counted. fio fails on any I/O error, and so does this. */
export async function requestRate(box, uri, job, seconds) {
  const { read, write } = await box.fio(uri, { ramp_time: RAMP_SECONDS, ...job, time_based: 1, runtime: seconds });
  return read.iops + write.iops;
}

/** The processor time that a running process has used, with all its threads. */
export function cpuSecondsOf(child) {
  const fields = readFileSync(`/proc/${child.process.pid}/stat`, 'utf8').split(') ').at(-1).split(' ');
  const [userTicks, systemTicks] = fields.slice(11, 13).map(Number);
  return (userTicks + systemTicks) / TICKS_PER_SECOND;
}

/** The cores that some processes keep busy, with all their threads, over the coming seconds. */
export async function busyCores(children, seconds) {
  const total = () => children.reduce((sum, child) => sum + cpuSecondsOf(child), 0);
  const before = total();
  await delay(seconds * 1000);
  return (total() - before) / seconds;
}

/** Runs a job on each export at once. Gives the total rate, the worst export's latency and the servers' processor time. */
export async function underLoad(box, servers, uris, job, seconds, rampMs) {
  const targets = uris.map((uri) => `--uri=${uri}`);
  const [result, cores] = await Promise.all([
    runFio(box, targets, { ioengine: 'nbd', ramp_time: `${rampMs}ms`, ...job }, seconds),
    delay(rampMs + FIO_START_MS).then(() => busyCores(servers, seconds - FIO_START_MS / 1000)),
  ]);
  return { ...result, cpuUs: (cores * 1e6) / result.rate };
}

/** Runs a job straight on each of some files, past the page cache and with every write durable. */
export function onDevice(box, paths, job, seconds) {
  const targets = paths.map((path) => `--filename=${path}`);
  return runFio(box, targets, { ioengine: 'libaio', direct: 1, sync: 'dsync', ...job }, seconds);
}

async function runFio(box, targets, job, seconds) {
  const output = await box.must(
    'fio',
    '--output-format=json',
    ...Object.entries({ thread: 1, ...job, time_based: 1, runtime: seconds }).map(([name, it]) => `--${name}=${it}`),
    ...targets.flatMap((target, number) => [`--name=job${number}`, target]),
  );
  const jobs = JSON.parse(output.slice(output.indexOf('{'))).jobs.map(({ read, write }) => (read.iops ? read : write));
  const rate = jobs.reduce((sum, { iops }) => sum + iops, 0);
  return {
    rate,
    // A job that was starved for the whole run has no percentiles.
    p99Ms: Math.max(...jobs.map(({ clat_ns }) => clat_ns.percentile?.['99.000000'] ?? Infinity)) / 1e6,
    slowestShare: (Math.min(...jobs.map(({ iops }) => iops)) * jobs.length) / rate,
  };
}

/** Ends a Forebay without draining, and lets the file system settle before the next run. */
export async function discardServer(box, server, ...paths) {
  await server.kill();
  for (const path of [...paths, 'state']) rmSync(box.path(path), { recursive: true, force: true });
  await box.must('sync', '--file-system', '.');
}

export function againstTarget(ratio, target) {
  return [`${ratio.toFixed(2)}x`, `${target}x`, ratio >= target ? 'met' : 'MISSED'];
}

export function withinTarget(value, most) {
  return [value.toFixed(2), most, value <= most ? 'met' : 'MISSED'];
}
