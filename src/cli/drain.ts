import type { Command } from 'commander';
import type { Ask } from '../agent/requests.js';
import { errorMessage, ForebayError } from '../io/errors.js';
import { formatSize } from '../io/units.js';
import { asking, reachAgents } from './options.js';
import type { AskOptions } from './options.js';
import { createLogger, print, printJson, showingProgress } from './output.js';

export function addDrain(program: Command): void {
  const command = program
    .command('drain')
    .summary('write what is staged to the image now')
    .description('Return once every write that was acknowledged before this command is in the image. Guests carry on.')
    .argument('[disks...]', 'the disks to drain (default: all)')
    .action(drain);
  asking(command, 'forebay drain', 'forebay drain vm1 --admin unix:/run/vm1.admin');
}

async function drain(names: string[], options: AskOptions): Promise<void> {
  const logger = await createLogger();
  const served: { name: string; ask: Ask }[] = [];
  for (const { ask } of await reachAgents(options.admin)) {
    for (const { name } of (await ask({ command: 'status' })).disks) served.push({ name, ask });
  }
  const unknown = names.find((name) => !served.some((disk) => disk.name === name));
  if (unknown !== undefined) {
    throw new ForebayError(
      `no disk named ${unknown} is being served. There is: ${served.map((it) => it.name).join(', ')}`,
    );
  }

  const disks: { name: string; drainedBytes: number }[] = [];
  const failures: string[] = [];
  for (const { name, ask } of served.filter((disk) => names.length === 0 || names.includes(disk.name))) {
    try {
      const drainedBytes = await showingProgress(logger, name, (onProgress) =>
        ask({ command: 'drain', disk: name }, onProgress),
      );
      disks.push({ name, drainedBytes });
      if (!options.json) print(`${name}: drained ${formatSize(drainedBytes)}`);
    } catch (error) {
      failures.push(errorMessage(error));
    }
  }
  if (options.json) printJson({ disks });
  if (failures.length > 0) throw new ForebayError(failures.join('\n'));
}
