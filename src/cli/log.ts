import type { Command } from 'commander';
import { readConfig } from '../agent/config/config.js';
import {
  isFromTheFuture,
  viewAsOf,
  viewClusterLog,
  viewStandaloneLog,
  type LogView,
} from '../agent/offline/log-view.js';
import { systemPlatform } from '../agent/platform/platform.js';
import { systemEnvironment } from '../agent/platform/system.js';
import type { Environment } from '../io/environment.js';
import { costBytes, dateOf } from '../log/record.js';
import { NoWholeReplicaError } from '../replica/log-replicas.js';
import { checkLog, type Inspection, type Loss } from '../staging/inspect.js';
import { Storage } from '../storage/storage.js';
import { errorMessage, ForebayError, UsageError } from '../util/errors.js';
import { parseName } from '../util/names.js';
import { formatRange, formatSize, parseTime } from '../util/units.js';
import { withExamples } from './examples.js';
import { describeLoss, lossAsJson } from './losses.js';
import { configOption, jsonOption, nonEmpty, parsedBy, stagingOption } from './options.js';
import { createLogger, print, printJson, printPiece } from './output.js';

interface LogOptions {
  staging?: string;
  config?: string;
  pool?: string;
  json?: boolean;
}

/** Opens a view of the disk's log. With a pool, which overrides `--pool`, it shows only the replica there. */
type Look = (pool?: string) => Promise<LogView>;

type Found = Extract<Inspection, { kind: 'record' }>;

interface Read {
  losses: Loss[];
  tornTail: boolean;
}

export function addLog(program: Command): void {
  const log = program.command('log').description("look into a disk's log, without changing it");
  const verifyCommand = withDisk(log.command('verify'))
    .description('check every staged byte against its checksum')
    .addOption(jsonOption())
    .action(verify);
  withExamples(verifyCommand, 'forebay log verify /mnt/slow/vm1.raw');
  const dumpCommand = withDisk(log.command('dump'))
    .description('list the staged records and their entries, oldest first')
    .option(
      '--until <time>',
      'list exactly the records committed by then: ISO 8601, "5m ago" or now',
      parsedBy((text: string) => parseTime(text, Date.now())),
    )
    .addOption(jsonOption())
    .action(dump);
  withExamples(
    dumpCommand,
    'forebay log dump /mnt/slow/vm1.raw | less',
    'forebay log dump --config forebay.yaml vm1 --until now',
  );
}

async function verify(target: string, options: LogOptions): Promise<void> {
  const look = await lookAt(systemEnvironment(await createLogger()), target, options);
  const view = await look();
  const { name } = view.location;
  const { records, dirtyBytes, losses, tornTail } = await check(view);
  const copies = [];
  for (const pool of options.pool === undefined ? view.pools : [])
    copies.push({ pool, problem: await findProblem(look, pool) });
  if (options.json) {
    printJson({ disk: name, records, dirtyBytes, tornTail, damage: losses.map(lossAsJson), copies });
  } else {
    for (const loss of losses) print(describeLoss(loss));
    for (const { pool, problem } of copies)
      print(`The replica in pool ${pool} ${problem ? `is not whole: ${problem}` : 'is whole.'}`);
    if (tornTail) print('The log ends in a torn record, as after a crash. The next start drops it.');
    print(
      `${name}: ${records} ${records === 1 ? 'record' : 'records'} with ${formatSize(dirtyBytes)} staged, ${losses.length > 0 ? 'damaged' : 'all whole'}`,
    );
  }
  failIfDamaged(view, losses, options);
  if (copies.some(({ problem }) => problem))
    throw new ForebayError(
      `nothing is lost, but one pool's failure could change that. To be safe, run: forebay drain ${name}`,
    );
}

async function check(view: LogView): Promise<Read & { records: number; dirtyBytes: number }> {
  const totals = { records: 0, dirtyBytes: 0 };
  const read = await readLog(view, true, ({ record }) => {
    totals.records++;
    totals.dirtyBytes += costBytes(record);
  });
  return { ...read, ...totals };
}

async function findProblem(look: Look, pool: string): Promise<string | null> {
  try {
    const [loss] = (await check(await look(pool))).losses;
    return loss ? describeLoss(loss) : null;
  } catch (error) {
    return error instanceof NoWholeReplicaError ? error.problems.join() : errorMessage(error);
  }
}

async function dump(target: string, options: LogOptions & { until?: number }): Promise<void> {
  const { json, until } = options;
  const env = systemEnvironment(await createLogger());
  const look = await lookAt(env, target, options);
  const view = await (until === undefined ? look() : viewAsOf(env, until, look));
  let count = 0;
  let misdated = 0;
  const opening = '{ "records": [';
  const { losses } = await readLog(view, false, async (found) => {
    const dateMs = dateOf(found.record);
    if (dateMs > (until ?? Infinity)) {
      if (!isFromTheFuture(env, dateMs)) return;
      misdated++;
    }
    await printPiece(json ? `${count++ === 0 ? opening : ','}\n  ${JSON.stringify(asJson(found))}` : asText(found));
  });
  if (json) print(`${count === 0 ? opening : ''}\n], "damage": ${JSON.stringify(losses.map(lossAsJson))} }`);
  else for (const loss of losses) print(describeLoss(loss));
  if (misdated > 0)
    env.logger.warn(
      { records: misdated },
      'some records are dated in the future, so a clock is or was wrong. They are listed, since they may be older than --until',
    );
  failIfDamaged(view, losses, options);
}

async function readLog(
  { staged, whileWritten }: LogView,
  withPayloads: boolean,
  onRecord: (found: Found) => void | Promise<void>,
): Promise<Read> {
  const read: Read = { losses: [], tornTail: false };
  if (!staged) return read;
  for await (const found of checkLog(staged.env.files, staged.log, { whileWritten, withPayloads })) {
    if (found.kind === 'record') await onRecord(found);
    else if (found.kind === 'damage') read.losses.push(found);
    else read.tornTail = true;
  }
  return read;
}

async function lookAt(env: Environment, target: string, options: LogOptions): Promise<Look> {
  if (options.config === undefined) {
    if (options.pool !== undefined) throw new UsageError("--pool is for a cluster's disk. Add --config.");
    return () => viewStandaloneLog(env, target, options.staging);
  }
  const config = await readConfig(options.config);
  const storage = new Storage(env, config, systemPlatform(env, config));
  return (pool = options.pool) => viewClusterLog({ env, config, storage }, target, pool);
}

function withDisk(command: Command): Command {
  return command
    .argument('<image|disk>', "a raw file, a block device or an NBD URI; with --config, a disk's name", nonEmpty)
    .addOption(stagingOption())
    .addOption(configOption().conflicts('staging'))
    .option('--pool <name>', 'read only the replica in this pool', parsedBy(parseName));
}

function failIfDamaged({ location, pools }: LogView, losses: readonly Loss[], { pool }: LogOptions): void {
  if (losses.length === 0) return;
  if (pool !== undefined && pools.length > 1)
    throw new ForebayError(
      `the replica in pool ${pool} is damaged. Leave out --pool to see whether the other replica has the damaged parts.`,
    );
  throw new ForebayError(
    `the log is damaged. Save all that can be saved with: forebay recover --salvage ${location.commandArguments}`,
  );
}

function asJson({ segment, record }: Found): object {
  return {
    sequence: record.sequence,
    epoch: segment.epoch.number,
    time: new Date(dateOf(record)).toISOString(),
    barrier: record.barrier,
    path: segment.path,
    position: record.position,
    entries: record.entries.map(({ kind, offset, length }) => ({ kind, offset, length })),
  };
}

function asText({ segment, record }: Found): string {
  const where = `epoch ${segment.epoch.number} segment ${segment.number} at ${record.position}`;
  const lines = [
    `record ${record.sequence}  ${new Date(dateOf(record)).toISOString()}  ${where}${record.barrier ? '  barrier' : ''}`,
    ...record.entries.map(({ kind, offset, length }) => `  ${kind.padEnd(5)} ${formatRange(offset, length)}`),
  ];
  return `${lines.join('\n')}\n`;
}
