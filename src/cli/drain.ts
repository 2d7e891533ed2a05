import type { Command } from 'commander';
import type { Ask } from '../agent/requests.js';
import { errorMessage, ForebayError } from '../io/errors.js';
import { formatSize } from '../io/units.js';
import { askWithProgress, reachAgents } from './ask.js';
import type { AskOptions } from './ask.js';
import { asking } from './options.js';
import { print, printJson } from './output.js';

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
  const served: { name: string; ask: Ask }[] = [];
  for (const { ask } of await reachAgents(options.admin)) {
    for (const { name } of (await ask({ command: 'status' })).disks) served.push({ name, ask });
  }
  const unknown = names.find((name) => !served.some((disk) => disk.name === name));
  if (unknown !== undefined) {
    const others = served.map((it) => it.name).join(', ') || 'none';
    throw new ForebayError(`no disk named ${unknown} is being served. There is: ${others}`);
  }

  const disks: { name: string; drainedBytes: number }[] = [];
  const failures: string[] = [];
  for (const { name, ask } of served.filter((disk) => names.length === 0 || names.includes(disk.name))) {
    try {
      const drainedBytes = await askWithProgress(ask, { command: 'drain', disk: name }, 'draining', name);
      disks.push({ name, drainedBytes });
      if (!options.json) print(`${name}: drained ${formatSize(drainedBytes)}`);
    } catch (error) {
      failures.push(errorMessage(error));
    }
  }
  if (options.json) printJson({ disks });
  else if (served.length === 0) print('There is no disk to drain.');
  if (failures.length > 0) throw new ForebayError(failures.join('\n'));
}
