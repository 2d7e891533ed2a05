import type { Command } from 'commander';
import { readConfig } from '../agent/config.js';
import { LoneDisk } from '../agent/lone-disk.js';
import { Pairing } from '../agent/pairing.js';
import { systemPlatform } from '../agent/platform.js';
import { Storage } from '../agent/storage.js';
import { systemEnvironment } from '../agent/system.js';
import type { CatalogEntry } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import { findLog } from '../disk/claim.js';
import type { DiskPlace } from '../disk/claim.js';
import { checkLog } from '../disk/inspect.js';
import type { Inspection, Loss } from '../disk/inspect.js';
import type { Environment } from '../io/environment.js';
import { ForebayError } from '../io/errors.js';
import { formatRange, formatSize } from '../io/units.js';
import { costBytes } from '../log/record.js';
import { describeLoss, lossAsJson } from './losses.js';
import { configOption, jsonOption, nonEmpty, stagingOption, withExamples } from './options.js';
import { createLogger, print, printJson, printPiece } from './output.js';

interface LogOptions {
  staging?: string;
  config?: string;
  json?: boolean;
}

type Found = Extract<Inspection, { kind: 'record' }>;

export function addLog(program: Command): void {
  const log = program.command('log').description("look into a disk's log, without changing it");
  const verifyCommand = withDisk(log.command('verify'))
    .description('check every staged byte against its checksum')
    .addOption(jsonOption())
    .action(verify);
  withExamples(verifyCommand, 'forebay log verify /mnt/slow/vm1.raw');
  const dumpCommand = withDisk(log.command('dump'))
    .description('list the staged records and their entries, oldest first')
    .addOption(jsonOption())
    .action(dump);
  withExamples(dumpCommand, 'forebay log dump /mnt/slow/vm1.raw | less');
}

async function verify(image: string, options: LogOptions): Promise<void> {
  let records = 0;
  let dirtyBytes = 0;
  const { place, losses, tornTail } = await readLog(image, options, true, ({ record }) => {
    records++;
    dirtyBytes += costBytes(record);
  });
  if (options.json) {
    printJson({ disk: place.name, records, dirtyBytes, tornTail, damage: losses.map(lossAsJson) });
  } else {
    for (const loss of losses) print(describeLoss(loss));
    if (tornTail) print('The log ends in a torn record, as after a crash. The next start drops it.');
    print(
      `${place.name}: ${records} records with ${formatSize(dirtyBytes)} staged, ${losses.length > 0 ? 'damaged' : 'all whole'}`,
    );
  }
  failIfDamaged(place, losses);
}

async function dump(image: string, options: LogOptions): Promise<void> {
  let count = 0;
  const opening = '{ "records": [';
  const { place, losses } = await readLog(image, options, false, (found) =>
    printPiece(options.json ? `${count++ === 0 ? opening : ','}\n  ${JSON.stringify(asJson(found))}` : asText(found)),
  );
  if (options.json) print(`${count === 0 ? opening : ''}\n], "damage": ${JSON.stringify(losses.map(lossAsJson))} }`);
  else for (const loss of losses) print(describeLoss(loss));
  failIfDamaged(place, losses);
}

async function readLog(
  image: string,
  options: LogOptions,
  withPayloads: boolean,
  onRecord: (found: Found) => void | Promise<void>,
): Promise<{ place: DiskPlace; losses: Loss[]; tornTail: boolean }> {
  const env = systemEnvironment(await createLogger());
  const { place, staged, poolPath, whileWritten } = await locate(env, image, options);
  const result = { place, losses: [] as Loss[], tornTail: false };
  if (!staged) return result;
  const log = await findLog(env, place, staged, poolPath);
  for await (const found of checkLog(env.files, log, { whileWritten, withPayloads })) {
    if (found.kind === 'record') await onRecord(found);
    else if (found.kind === 'damage') result.losses.push(found);
    else result.tornTail = true;
  }
  return result;
}

async function locate(
  env: Environment,
  target: string,
  { config, staging }: LogOptions,
): Promise<{ place: DiskPlace; staged: CatalogEntry | undefined; poolPath: string; whileWritten: boolean }> {
  if (config === undefined) {
    const place = await LoneDisk.find(env, { image: target, staging });
    const staged = await new Pairing(env, place).findStaged();
    return { place, staged, poolPath: place.poolPath(staged), whileWritten: await place.catalog.isLocked(place.key) };
  }
  const settings = await readConfig(config);
  const storage = new Storage(env, settings, systemPlatform(env, settings));
  const entry = await storage.readDisk(target);
  const { record } = entry;
  const staged = mayHaveStagedWrites(record) ? entry : undefined;
  return {
    place: storage.place(target),
    staged,
    poolPath: storage.pool(record.shared.pools[0]!).path,
    whileWritten: record.owner !== null,
  };
}

function withDisk(command: Command): Command {
  return command
    .argument('<image|disk>', "a raw file, a block device or an NBD URI; with --config, a disk's name", nonEmpty)
    .addOption(stagingOption())
    .addOption(configOption().conflicts('staging'));
}

function failIfDamaged(place: DiskPlace, losses: readonly Loss[]): void {
  if (losses.length === 0) return;
  throw new ForebayError(
    `the log is damaged. Save all that can be saved with: forebay recover --salvage ${place.commandArguments}`,
  );
}

function asJson({ segment, record }: Found): object {
  return {
    sequence: record.sequence,
    epoch: segment.epoch.number,
    time: new Date(record.timeMs).toISOString(),
    barrier: record.barrier,
    path: segment.path,
    position: record.position,
    entries: record.entries.map(({ kind, offset, length }) => ({ kind, offset, length })),
  };
}

function asText({ segment, record }: Found): string {
  const place = `epoch ${segment.epoch.number} segment ${segment.number} at ${record.position}`;
  const lines = [
    `record ${record.sequence}  ${new Date(record.timeMs).toISOString()}  ${place}${record.barrier ? '  barrier' : ''}`,
    ...record.entries.map(({ kind, offset, length }) => `  ${kind.padEnd(5)} ${formatRange(offset, length)}`),
  ];
  return `${lines.join('\n')}\n`;
}
