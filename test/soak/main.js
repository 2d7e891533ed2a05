/** Runs the fault simulation for as many seeds as asked. docs/testing.md explains it. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { Command, Option } from 'commander';
import { positive } from '../support/seeds.js';
import { SAFEGUARDS } from './safeguards.js';

/** A seed takes about a second, so one that takes this long is in a loop that never lets virtual time pass. */
const STUCK_AFTER_MS = 120_000;
const PROGRESS_EVERY = 1000;
/** The garbage collector gets no threads, because the other cores have seeds of their own to run. */
const QUICK_HEAP = [
  '--single-threaded-gc',
  '--min-semi-space-size=32',
  '--max-semi-space-size=32',
  '--no-flush-bytecode',
  '--initial-old-space-size=400',
];

const safeguardOption = (flags, help) => new Option(flags, help).choices(Object.keys(SAFEGUARDS));
const program = new Command('npm run soak --')
  .argument('[seeds]', 'how many seeds to run', positive, 1000)
  .option('--from <seed>', 'the first seed', positive, 1)
  .option('--replay <seed>', 'run one seed, and print all that happens in it', positive)
  .option('--jobs <n>', 'seeds at a time', positive, availableParallelism())
  .option('--with <faults>', 'only these kinds of fault, with commas', (text) => text.split(','))
  .addOption(
    new Option('--layout <layout>', 'only shared pools, or only a pool in each host').choices(['shared', 'hosts']),
  )
  .option('--bail', 'stop at the first failure')
  .addOption(safeguardOption('--focus <safeguard>', 'only the faults and settings that need this safeguard'))
  .addOption(safeguardOption('--without <safeguard>', 'like --focus, but take it out first; seeds must fail'))
  .parse();
const { from, replay, jobs, bail, layout, without, with: only, focus: focusOn } = program.opts();
const safeguard = SAFEGUARDS[without ?? focusOn];
const focus = {
  ...(safeguard && { layout: 'shared', ...safeguard.focus }),
  ...(only && { only }),
  ...(layout && { layout }),
};
const choices = [
  layout && ` --layout ${layout}`,
  only && ` --with ${only}`,
  focusOn && ` --focus ${focusOn}`,
  without && ` --without ${without}`,
]
  .filter(Boolean)
  .join('');
let [next, end] = replay ? [replay, replay + 1] : [from, from + program.processedArgs[0]];
const totals = { tried: {}, struck: {}, counts: {} };
let [passed, failed, totalCpuMs] = [0, 0, 0];

/** Gives `undefined` if the worker has ended. */
async function answerOf(worker) {
  const stuck = setTimeout(() => worker.kill('SIGKILL'), STUCK_AFTER_MS);
  const waiting = new AbortController();
  const [answer] = await Promise.race([once(worker, 'message', waiting), once(worker, 'exit', waiting).then(() => [])]);
  clearTimeout(stuck);
  waiting.abort();
  return answer;
}

async function work() {
  const worker = fork(new URL('worker.js', import.meta.url), without ? [without] : [], {
    execArgv: [...QUICK_HEAP, ...process.execArgv],
  });
  if (!(await answerOf(worker))) program.error('The simulation did not start.');
  while (next < end) {
    const seed = next++;
    worker.send({ seed, focus, isTraced: replay !== undefined });
    const answer = await answerOf(worker);
    note(seed, answer ?? { failure: 'it crashed, or never ended' });
    if (!answer) return work();
  }
  worker.disconnect();
}

function note(seed, { tallies = {}, failure, cpuMs = 0 }) {
  totalCpuMs += cpuMs;
  for (const [name, tally] of Object.entries(tallies))
    for (const [what, count] of Object.entries(tally)) totals[name][what] = (totals[name][what] ?? 0) + count;
  if (failure === undefined) passed++;
  else {
    failed++;
    console.log(`${failure}\n  replay with: npm run soak -- --replay ${seed}${choices}`);
    if (bail) end = next;
  }
  if ((passed + failed) % PROGRESS_EVERY === 0) console.error(`${passed + failed} seeds so far, ${failed} failed`);
}

await Promise.all(Array.from({ length: Math.min(jobs, end - next) }, work));
const list = (tally, show) =>
  Object.keys(tally)
    .sort()
    .map((what) => `${what} ${show(what)}`)
    .join(', ');
const { tried, struck, counts } = totals;
console.log(`Faults that struck, of those tried: ${list(tried, (kind) => `${struck[kind] ?? 0}/${tried[kind]}`)}`);
console.log(`What else happened: ${list(counts, (what) => counts[what])}`);
console.log(`${passed} passed, ${failed} failed`);
// On standard error, so that the same seeds always give the same standard output.
console.error(`A seed took ${Math.round(totalCpuMs / (passed + failed))} ms of CPU time on average.`);
process.exitCode = failed > 0 ? 1 : 0;
