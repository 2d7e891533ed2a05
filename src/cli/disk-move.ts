/** `forebay disk move`. */
import { Option, type Command } from 'commander';
import type { DiskReport } from '../api/status.js';
import { UsageError } from '../util/errors.js';
import { askWithProgress, reachCluster, type AskOptions } from './ask.js';
import { describeImage, describeLog, parseNames, reportChange } from './disk-text.js';
import { noWaitOption } from './options.js';
import { formatMoving } from './tables.js';

interface MoveOptions extends AskOptions {
  host?: string;
  datastore?: string[];
  pool?: string[];
  cancel?: boolean;
  wait: boolean;
}

export function addMoveOptions(command: Command): void {
  command
    .option('--host <id>', 'its new owner, where it stays until its guest moves')
    .option('--datastore <names>', 'where its image goes; several, with commas, share its pages', parseNames)
    .option('--pool <name>', 'where its log goes; name two for two replicas, and local ones as POOL@HOST', parseNames)
    .addOption(
      new Option('--cancel', 'call off a move between datastores or pools').conflicts(['host', 'datastore', 'pool']),
    )
    .addOption(noWaitOption())
    .action(move);
}

/** The agent goes on copying if this command is interrupted. */
async function move(disk: string, options: MoveOptions): Promise<void> {
  const { host, datastore: datastores, pool: pools, cancel, wait } = options;
  if ([host, datastores, pools, cancel].filter((it) => it !== undefined).length !== 1)
    throw new UsageError('give one of --host, --datastore, --pool and --cancel.');
  const ask = await reachCluster(options);
  if (host !== undefined) await ask({ command: 'move', disk, host });
  if (datastores) await ask({ command: 'moveImage', disk, datastores });
  if (pools) await ask({ command: 'moveLog', disk, pools });
  const wasMoving = !cancel || (await ask({ command: 'cancelMove', disk }));
  if (host === undefined && wait)
    await askWithProgress(ask, { command: 'awaitMove', disk, datastores, pools }, 'moving', disk);
  await reportChange(ask, disk, options, (found) => {
    const where = host === undefined ? describeStorage(found) : `Disk ${disk} is on host ${found.owner}.`;
    return wasMoving ? where : `No move was under way. ${where}`;
  });
}

function describeStorage(disk: DiskReport): string {
  const moving = disk.moving ? ` It is ${formatMoving(disk.moving)}.` : '';
  return `Disk ${disk.name} has ${describeImage(disk)} and ${describeLog(disk)}.${moving}`;
}
