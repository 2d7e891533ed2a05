import { existsSync, readdirSync } from 'node:fs';
import { access, constants, stat, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Command } from 'commander';
import { parseHosts, parsePoolSize, parseSeed } from '../sim/sizing/limits.js';
import { errorMessage, ForebayError, unlessMissing, UsageError } from '../util/errors.js';
import { withExamples } from './examples.js';
import { durationOption, jsonOption, nonEmpty, parsedBy } from './options.js';
import { print } from './output.js';

interface SimulateOptions {
  trace?: string[];
  hosts?: number;
  stagingSize?: number;
  window?: number;
  seed?: number;
  html?: string;
  json?: boolean;
}

/** A run that takes longer says what it is doing. */
const QUIET_MS = 5000;
const SHIPPED = fileURLToPath(new URL('../../config/scenarios', import.meta.url));

export function addSimulate(program: Command): void {
  const command = program
    .command('simulate')
    .summary('find out how much SSD a load needs, and how slow its datastore may be')
    .description(
      "Play a scenario or recorded traces through the agent's rate plan in virtual time, compare that with writing " +
        'directly, and recommend a pool. With neither, it runs a built-in scenario. Flags override the scenario.',
    )
    .argument('[scenario]', `a YAML or JSON file, or one of: ${shippedScenarios().join(', ')}`, findScenario)
    .option(
      '--trace <file>',
      'a time,disk,write_bytes CSV, or a fio, CloudPhysics, MSR or Alibaba trace; may be gzipped or repeated',
      (file: string, earlier: string[] | undefined) => [...(earlier ?? []), nonEmpty(file)],
    )
    .option('--hosts <n>', 'how many hosts share the disks (default for a trace: 1)', parsedBy(parseHosts))
    .option(
      '--staging-size <size>',
      'the pool that all hosts share (default for a trace: 4 GiB)',
      parsedBy(parsePoolSize),
    )
    .addOption(durationOption('--window <duration>', 'the span of the moving average (default: 15m)'))
    .option('--seed <n>', 'the same seed gives the same output (default: 1)', parsedBy(parseSeed))
    .option('--html <file>', 'also write a page with plots', nonEmpty)
    .addOption(jsonOption())
    .action(run);
  withExamples(
    command,
    'forebay simulate outages --html report.html',
    'forebay simulate --trace week.csv.gz --hosts 6 --staging-size 400G --window 1h',
  );
}

function shippedScenarios(): string[] {
  return readdirSync(SHIPPED).map((file) => basename(file, '.yaml'));
}

function findScenario(text: string): string {
  return shippedScenarios().includes(text) && !existsSync(text) ? join(SHIPPED, `${text}.yaml`) : nonEmpty(text);
}

/** The simulator is loaded only here, so that `forebay --help` does not wait for it. */
async function run(file: string | undefined, options: SimulateOptions): Promise<void> {
  const { trace: traces = [], hosts, stagingSize: poolBytes, window: windowMs, seed, html, json } = options;
  const { loadScenario } = await import('../sim/sizing/load.js');
  const { simulate } = await import('../sim/sizing/simulate.js');
  const { formatResults } = await import('./simulation-text.js');
  if (html !== undefined) await checkPagePath(html);
  const scenario = await loadScenario({ file, traces, hosts, poolBytes, windowMs, seed });
  const results = await simulate(scenario, (what) => {
    if (performance.now() > QUIET_MS) process.stderr.write(`Simulating ${what}\n`);
  });
  // On one line, since its series have thousands of numbers.
  print(json ? JSON.stringify(results) : formatResults(results));
  if (html === undefined) return;
  const { renderPage } = await import('../sim/report/page.js');
  await writeFile(html, renderPage(results)).catch((error: unknown) => {
    throw new ForebayError(`cannot write the page: ${errorMessage(error)}. Name another file with --html.`);
  });
}

/** Checked before the run, which may be long. A mistyped --html must not overwrite a trace or an image. */
async function checkPagePath(path: string): Promise<void> {
  try {
    const found = await unlessMissing(stat(path));
    await access(found ? path : dirname(path), constants.W_OK);
    if (found?.isDirectory()) throw new UsageError('it is a directory');
    if (found?.isFile() && found.size > 0 && !/\.html?$/i.test(path))
      throw new UsageError('it exists, and its name does not end in .html');
  } catch (error) {
    throw new UsageError(`cannot write the page to ${path}: ${errorMessage(error)}. Name another file with --html.`);
  }
}
