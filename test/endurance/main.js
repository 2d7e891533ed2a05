/** Runs real agents under verified load and random faults. docs/testing.md explains it. */
import { randomInt } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { Command } from 'commander';
import { positive } from '../support/seeds.js';
import { describePeaks } from './growth.js';
import { Run } from './run.js';
import { Scenario } from './scenario.js';
import { Site } from './site.js';

const { minutes, seed, keep } = new Command('npm run endurance --')
  .option('--minutes <n>', 'how long faults strike; under 4, too few may happen', positive, 20)
  .option('--seed <n>', 'chooses the faults and the requests (default: a random one)', positive)
  .option('--keep', 'keep the logs and the storage even if all passes')
  .parse()
  .opts();

const chosen = seed ?? randomInt(1, 1e6);
const run = new Run(chosen);
const site = new Site(run);
// However it ends, the mounts must be thawed and taken away.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => run.fail(new Error(`got ${signal}`)));
process.on('uncaughtException', (error) => run.fail(error));

console.log(`${minutes} minutes with --seed ${chosen}, in ${site.box.directory}`);
const tell = (...kinds) => kinds.map((kind) => `${run.counts[kind] ?? 0} ${kind}`).join(', ');
const progress = () => tell('reads checked', 'other requests', 'I/O errors', 'commands refused');
setInterval(() => console.log(`${Math.round(process.uptime() / 60)} min: ${progress()}`), 60_000);

const checks = (await new Scenario(run, site).play(minutes).catch((error) => run.fail(error))) ?? [];
if (run.failure) checks.push([false, run.failure.message]);
const failed = checks.filter(([hasPassed]) => !hasPassed).length;
const evidence = failed > 0 || keep ? `${site.box.directory}-kept` : undefined;
if (evidence) mkdirSync(evidence, { mode: 0o700 });
await site.close(evidence);

console.log(`\n${progress()}\n\n${describePeaks(site.lives)}\n`);
for (const [hasPassed, text] of checks) console.log(`${hasPassed ? 'ok    ' : 'FAILED'} ${text}`);
if (evidence) console.log(`\nThe events, the agents' logs and the storage are in ${evidence}`);
console.log(`\n${checks.length - failed} passed, ${failed} failed`);
process.exit(failed > 0 ? 1 : 0);
