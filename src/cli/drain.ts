import type { Command } from 'commander';
import { describeUnread } from '../storage/unread.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { formatSize } from '../util/units.js';
import { askWithProgress, type AskOptions } from './ask.js';
import { askForStatus, diskNotFound } from './find-disks.js';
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

/** Drains every disk that it can, and then fails unless that was all of them. */
async function drain(names: string[], options: AskOptions): Promise<void> {
  const isWanted = (name: string): boolean => names.length === 0 || names.includes(name);
  const { answers, unread } = await askForStatus(options, {
    disks: names.length > 0 ? names : undefined,
    // A named disk is drained even if its record cannot be read. Without names, a slow record would hide its disk.
    isPatient: names.length === 0,
  });
  const wanted = answers.flatMap(({ agent: { ask }, status }) => {
    const unreadDisks = status.unread?.filter(({ kind }) => kind === 'disk') ?? [];
    const listed = new Set([...status.disks, ...unreadDisks].map(({ name }) => name));
    return [...listed].filter(isWanted).map((name) => ({ name, ask }));
  });
  // An agent that did not answer may have a disk of any name, even a name that another agent has listed.
  const gaps = unread.filter(({ kind }) => kind === 'agent' || kind === 'catalog');
  const unknown = names.find((name) => !wanted.some((disk) => disk.name === name));
  if (unknown !== undefined && gaps.length === 0) throw diskNotFound(unknown, []);

  const disks: { name: string; drainedBytes: number }[] = [];
  const failed: { name: string; cause: string }[] = [];
  for (const { name, ask } of wanted) {
    try {
      const drainedBytes = await askWithProgress(ask, { command: 'drain', disk: name }, 'draining', name);
      disks.push({ name, drainedBytes });
      if (!options.json) print(`${name}: drained ${formatSize(drainedBytes)}`);
    } catch (error) {
      failed.push({ name, cause: errorMessage(error) });
    }
  }
  if (options.json) printJson({ disks, ...(failed.length + gaps.length > 0 && { failed, unread: gaps }) });
  else if (wanted.length + gaps.length === 0) print('There is no disk to drain.');
  const problems = [
    ...failed.map(({ name, cause }) =>
      cause.startsWith(`disk ${name} `) ? cause : `disk ${name} was not drained: ${cause}`,
    ),
    ...gaps.map((gap) => `${describeUnread(gap)}\nDisks that are not listed as drained may still have staged writes.`),
  ];
  if (problems.length > 0) throw new ForebayError(problems.join('\n'));
}
