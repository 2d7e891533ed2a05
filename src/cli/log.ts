import type { Command } from 'commander';
import { readHolders, visitHolders } from '../agent/offline/agents.js';
import {
  isFromTheFuture,
  viewAsOf,
  viewClusterLog,
  viewStandaloneLog,
  type LogView,
} from '../agent/offline/log-view.js';
import { readOwnConfig } from '../agent/offline/own-host.js';
import { systemPlatform } from '../agent/platform/platform.js';
import { systemEnvironment } from '../agent/platform/system.js';
import { hostOf, parseHostPool } from '../catalog/host-pools.js';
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
import { configOption, hostIdOption, jsonOption, nonEmpty, parsedBy, stagingOption } from './options.js';
import { createLogger, print, printJson, printPiece } from './output.js';

interface LogOptions {
  staging?: string;
  config?: string;
  hostId?: string;
  pool?: string;
  json?: boolean;
}

/** Opens a view of the disk's log. With a pool, which overrides `--pool`, it shows only the replica there. */
type Look = (pool?: string) => Promise<LogView>;

type Found = Extract<Inspection, { kind: 'record' }>;

/** What `log verify` says of one replica. One on another host that could not be read is not `checked`, and has a problem. */
interface Copy {
  readonly pool: string;
  readonly problem: string | null;
  readonly checked?: false;
}

interface Read {
  losses: Loss[];
  tornTail: boolean;
}

export function addLog(program: Command): void {
  const log = program.command('log').description("look into a disk's log, without changing it");
  const verifyCommand = withDisk(log.command('verify'))
    .description('check every staged byte against its checksum')
    .addOption(jsonOption())
    .action(looking(verify));
  withExamples(verifyCommand, 'forebay log verify /mnt/slow/vm1.raw');
  const dumpCommand = withDisk(log.command('dump'))
    .description('list the staged records and their entries, oldest first')
    .option(
      '--until <time>',
      'list exactly the records committed by then: ISO 8601, "5m ago" or now',
      parsedBy((text: string) => parseTime(text, Date.now())),
    )
    .addOption(jsonOption())
    .action(looking(dump));
  withExamples(
    dumpCommand,
    'forebay log dump /mnt/slow/vm1.raw | less',
    'forebay log dump --config forebay.yaml vm1 --until now',
  );
}

async function verify(look: Look, options: LogOptions): Promise<void> {
  const view = await look();
  const { name } = view.location;
  const { records, dirtyBytes, losses, tornTail } = await check(view);
  const copies: Copy[] = [];
  for (const pool of options.pool === undefined ? view.pools : []) copies.push(await checkCopy(look, view, pool));
  const unchecked = copies.find(({ checked }) => checked === false);
  if (options.json) {
    printJson({ disk: name, records, dirtyBytes, tornTail, damage: losses.map(lossAsJson), copies });
  } else {
    for (const loss of losses) print(describeLoss(loss));
    for (const { pool, problem, checked = true } of copies)
      print(
        `The replica in pool ${pool} ${problem ? `${checked ? 'is not whole' : 'was not checked'}: ${problem}` : 'is whole.'}`,
      );
    if (tornTail) print('The log ends in a torn record, as after a crash. The next start drops it.');
    print(
      `${name}: ${records} ${records === 1 ? 'record' : 'records'} with ${formatSize(dirtyBytes)} staged, ${losses.length > 0 ? 'damaged' : 'all whole'}${unchecked ? ' in the replica that was read' : ''}`,
    );
  }
  failIfDamaged(view, losses, options);
  if (unchecked)
    throw new ForebayError(
      `nothing is lost, but the replica in pool ${unchecked.pool} was not checked. Run this on host ${hostOf(unchecked.pool)} too.`,
    );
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

async function checkCopy(look: Look, { host }: LogView, pool: string): Promise<Copy> {
  try {
    const [loss] = (await check(await look(pool))).losses;
    return { pool, problem: loss ? describeLoss(loss) : null };
  } catch (error) {
    const problem = error instanceof NoWholeReplicaError ? error.problems.join() : errorMessage(error);
    return { pool, problem, ...((hostOf(pool) ?? host) !== host && { checked: false }) };
  }
}

async function dump(look: Look, options: LogOptions & { until?: number }, env: Environment): Promise<void> {
  const { json, until } = options;
  const view = await (until === undefined ? look() : viewAsOf(env, until, look));
  for (const { pool, cause } of unreadCopies(view))
    env.logger.warn({ pool, cause }, 'a replica of the log is not read');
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

/** Makes a command's action, which gives `work` a way to the log and closes the connections to other hosts afterwards. */
function looking<Options extends LogOptions>(
  work: (look: Look, options: Options, env: Environment) => Promise<void>,
): (target: string, options: Options) => Promise<void> {
  return async (target, options) => {
    const env = systemEnvironment(await createLogger());
    if (options.config === undefined) {
      if (options.pool !== undefined) throw new UsageError("--pool is for a cluster's disk. Add --config.");
      return work(() => viewStandaloneLog(env, target, options.staging), options, env);
    }
    const config = await readOwnConfig(env, options.config, options.hostId);
    const storage = new Storage(env, config, systemPlatform(env, config));
    await storage.identity.checkPresent();
    const peerPools = visitHolders(env, config, storage.identity.id!, await readHolders(env, config));
    const look: Look = (pool = options.pool) => viewClusterLog({ env, config, storage, peerPools }, target, pool);
    await work(look, options, env).finally(() => peerPools.close());
  };
}

function unreadCopies({ staged }: LogView): { pool: string; cause: string }[] {
  return staged?.replicas?.unusable.filter(({ pool }) => hostOf(pool) !== undefined) ?? [];
}

function parsePoolName(text: string): string {
  const { pool = text, host } = parseHostPool(text) ?? {};
  for (const name of host === undefined ? [pool] : [pool, host]) parseName(name);
  return text;
}

function withDisk(command: Command): Command {
  return command
    .argument('<image|disk>', "a raw file, a block device or an NBD URI; with --config, a disk's name", nonEmpty)
    .addOption(stagingOption())
    .addOption(configOption().conflicts('staging'))
    .addOption(hostIdOption())
    .option('--pool <name>', 'read only the replica in this pool; POOL@HOST for a local one', parsedBy(parsePoolName));
}

function failIfDamaged(view: LogView, losses: readonly Loss[], { pool }: LogOptions): void {
  if (losses.length === 0) return;
  const { location, pools } = view;
  const unread = unreadCopies(view).find((it) => pools.includes(it.pool) && hostOf(it.pool) !== view.host);
  if (unread)
    throw new ForebayError(
      `the log is damaged, but the replica in pool ${unread.pool} was not read and may have the damaged parts. ` +
        `Start the agent on host ${hostOf(unread.pool)}, or run this there.`,
    );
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
