import { rmSync } from 'node:fs';

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Runs each contender in turn, starting with another one each time, and returns their medians by name. */
export async function interleave(label, runs, contenders) {
  const names = Object.keys(contenders);
  const results = Object.fromEntries(names.map((name) => [name, []]));
  for (let run = 0; run < runs; run++) {
    for (let turn = 0; turn < names.length; turn++) {
      const name = names[(run + turn) % names.length];
      results[name].push(await contenders[name]());
    }
  }
  for (const name of names) console.error(`${label}, ${name}: ${results[name].map(Math.round).join(' ')}`);
  return Object.fromEntries(names.map((name) => [name, median(results[name])]));
}

/** Requests per second, after a ramp that is not counted. fio fails on any I/O error, and so does this. */
export async function requestRate(box, uri, job, seconds) {
  const { read, write } = await box.fio(uri, { ramp_time: 2, ...job, time_based: 1, runtime: seconds });
  return read.iops + write.iops;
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
