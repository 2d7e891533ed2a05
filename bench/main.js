/** Runs Forebay beside qemu-nbd and nbdkit and prints the ratios. docs/performance.md explains the method. */
import { cpus, release } from 'node:os';
import { Command, Option } from 'commander';
import { formatTable } from '../src/cli/output.js';
import { MiB, parseSize } from '../src/util/units.js';
import { Sandbox } from '../test/support/processes.js';
import { positive } from '../test/support/seeds.js';
import { memory, restart } from './backlog.js';
import { cold, hits, warm } from './cache.js';
import { even, failover, idle } from './cluster.js';
import { coordinator } from './coordinator.js';
import { local, LOCAL_ROWS } from './local.js';
import { metrics } from './metrics.js';
import { copies, poolLoss } from './mirror.js';
import { moving, switching } from './moves.js';
import { busy, BUSY_ROWS, peers, PEERS_ROWS } from './peers.js';
import { priority } from './priority.js';
import { rate } from './rate.js';
import { replay } from './replay.js';
import { scale } from './scale.js';
import { slowDatastore } from './slow-datastore.js';
import { spindle, SPINDLE_CASES } from './spindle/rows.js';
import { start } from './start.js';
import { cuts, generations } from './snapshots.js';

const PARTS = {
  peers,
  busy,
  slow: slowDatastore,
  warm,
  cold,
  spindle,
  priority,
  memory,
  restart,
  start,
  failover,
  copies,
  'pool-loss': poolLoss,
  local,
  cuts,
  generations,
  moving,
  switching,
  even,
  idle,
  coordinator,
  metrics,
  scale,
  rate,
  replay,
  hits,
};
/** The rows that `--only` can choose, by part. */
const ROWS = { peers: PEERS_ROWS, busy: BUSY_ROWS, spindle: SPINDLE_CASES, local: LOCAL_ROWS };
const ROW_NAMES = Object.entries(ROWS)
  .map(([part, rows]) => `${rows.join(', ')} (${part})`)
  .join('; ');
const NEED_TRACE = ['replay', 'hits'];

const program = new Command('npm run bench --')
  .argument('[parts...]', `any of ${Object.keys(PARTS).join(', ')} (default: all; replay and hits only with --trace)`)
  .option('--runs <n>', 'runs of each measurement; the median is reported', positive, 5)
  .option('--seconds <n>', 'the length of each run', positive, 5)
  .option('--workload <text>', 'only the workloads of "copies" whose names contain this', '')
  .option('--baseline <checkout>', 'another checkout, already built, whose servers take turns in "peers" and "busy"')
  .option('--io <engines>', 'the I/O engines that take turns in "peers" and "busy"', (text) => text.split(','), [
    'auto',
  ])
  .option('--disks <n>', 'the number of disks for "start" and "idle"', positive, 1000)
  .option('--directory <path>', 'where to put images and pools; it needs 30 GiB (default: /var/tmp)')
  .option('--trace <file>', 'a CloudPhysics CSV trace to replay; any trace for "rate", in place of its own loads')
  .option('--window <duration>', 'the window for "rate"', '15m')
  .option('--only <rows>', `only these rows, with commas: ${ROW_NAMES}`, (text) => text.split(','))
  .addOption(new Option('--order <order>', 'only this order in the cases arm and full').choices(['fifo', 'coalesce']))
  .option('--commits <n>', 'the commits of the case arm; the backlogs of reads and memory grow with it', positive, 6000)
  .option(
    '--pool <size>',
    'the pool of the cases pgbench and stream, and half that of full, as in 64M',
    parseSize,
    256 * MiB,
  )
  .option('--steady <seconds>', 'how long the case pgbench is measured; full takes a third of it', positive, 60)
  .parse();
const options = program.opts();
const chosenIn = (name) => options.only?.filter((row) => ROWS[name]?.includes(row));
const asked =
  program.args.length > 0
    ? program.args
    : Object.keys(PARTS).filter((name) => !NEED_TRACE.includes(name) || options.trace);
for (const name of asked) if (!Object.hasOwn(PARTS, name)) program.error(`There is no part named ${name}.`);
for (const name of asked) if (NEED_TRACE.includes(name) && !options.trace) program.error(`${name} needs --trace FILE.`);
for (const row of options.only ?? [])
  if (!asked.some((name) => ROWS[name]?.includes(row)))
    program.error(`These parts have no row named ${row}. The rows are: ${ROW_NAMES}.`);
const names = asked.filter((name) => chosenIn(name)?.length !== 0);

console.log(`${cpus().length} cores of ${cpus()[0].model}, Linux ${release()}, Node ${process.version}`);
for (const name of names) {
  const box = new Sandbox(options.directory);
  try {
    const rows = await PARTS[name](box, { ...options, only: chosenIn(name) });
    console.log(`\n${formatTable(rows.map((row) => row.map(String)))}`);
  } finally {
    await box.close();
  }
}
