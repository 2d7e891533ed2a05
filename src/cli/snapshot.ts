import type { Command } from 'commander';
import type { CutReport, SnapshotReport } from '../api/results.js';
import { sum } from '../rate/share.js';
import { errorMessage, ForebayError, UsageError } from '../util/errors.js';
import { parseName } from '../util/names.js';
import type { Range } from '../util/range-set.js';
import { formatSize, parseTime } from '../util/units.js';
import { askCluster, askWithProgress, awaitCopy, reachCluster, unlessOlderAgent, type AskOptions } from './ask.js';
import { describeDisk } from './find-disks.js';
import { reportWithGaps } from './gaps.js';
import { addName, asking, noWaitOption, parsedBy } from './options.js';
import { confirm, formatTable, report } from './output.js';
import { formatLabels } from './tables.js';

interface Named {
  readonly disk: string;
  readonly name: string;
}

type Confirmed = AskOptions & { yes?: boolean };

export function addSnapshot(program: Command): void {
  const snapshot = program.command('snapshot').description('keep, read and go back to earlier states of disks');
  const add = (name: string, description: string, ...examples: string[]): Command =>
    asking(snapshot.command(name).description(description), ...examples.map((it) => `forebay snapshot ${name} ${it}`));
  const one = ['<disk@snapshot>', 'the snapshot', parsedBy(parseSnapshot)] as const;

  add(
    'create',
    'take a snapshot, which is then exported read-only as DISK@NAME; several disks are all taken at the same instant',
    'vm1 --name before-upgrade',
    'db --name rescue --at "5m ago"',
    '--datastore sata --name nightly',
  )
    .argument('[disks...]', "the disks; a guest's other disks are added", addName)
    .requiredOption('--name <name>', "the snapshot's name", parsedBy(parseName))
    .option('--at <time>', 'a moment that has passed: ISO 8601, or like "5m ago"', parsedBy(parseMoment))
    .option('--datastore <name>', 'every disk on this datastore')
    .action(create);
  add('list', 'list snapshots, oldest first, with the space that each uses', 'vm1')
    .argument('[disks...]', 'the disks (default: all)', addName)
    .action(list);
  add('delete', 'delete a snapshot and free its space; the others stay', 'vm1@before-upgrade')
    .alias('remove')
    .argument(...one)
    .option('--yes', 'do not ask')
    .action(remove);
  add(
    'restore',
    'set a disk that has no clients back to a snapshot; its present state is kept as another',
    'vm1@monday',
  )
    .argument(...one)
    .option('--yes', 'accepted for scripts; restore never asks, since nothing is lost')
    .action(restore);
  add('clone', 'make a new disk with the contents of a snapshot', 'db@rescue db-rescued')
    .argument(...one)
    .argument('<new>', "the new disk's name", parsedBy(parseName))
    .option('--datastore <name>', "the new disk's datastore (default: that of the snapshot)")
    .addOption(noWaitOption())
    .action(clone);
  add('diff', 'list the extents that were written between two snapshots of a disk', 'vm1@monday vm1@tuesday')
    .argument(...one)
    .argument('<disk@other>', 'the other snapshot', parsedBy(parseSnapshot))
    .action(diff);
}

function parseSnapshot(text: string): Named {
  const [disk, name, extra] = text.split('@');
  if (!disk || !name || extra !== undefined) throw new UsageError('Write it like vm1@monday.');
  return { disk: parseName(disk), name: parseName(name) };
}

function parseMoment(text: string): number {
  return parseTime(text, Date.now());
}

async function create(
  disks: string[],
  options: AskOptions & { name: string; at?: number; datastore?: string },
): Promise<void> {
  const { name, at: atMs, datastore } = options;
  const cut = await askCluster(options, { command: 'createSnapshot', disks, name, atMs, datastore });
  report(options, cut, describeCut(cut));
}

function describeCut({ snapshots, clockSkewMs }: CutReport): string {
  const lines = snapshots.map((it) => `Created snapshot ${it.export}, as of ${it.time}.`);
  if (clockSkewMs !== null)
    lines.push(
      `The hosts' clocks are ${clockSkewMs} ms apart. Writes on different hosts that were closer than that may be out of order.`,
    );
  return lines.join('\n');
}

async function list(disks: string[], options: AskOptions): Promise<void> {
  const ask = await reachCluster(options);
  const survey = await unlessOlderAgent(ask({ command: 'surveySnapshots', disks }));
  const snapshots = survey?.snapshots ?? (await ask({ command: 'listSnapshots', disks }));
  reportWithGaps(options, survey ?? {}, { snapshots }, formatSnapshots(snapshots));
}

async function remove({ disk, name }: Named, options: Confirmed): Promise<void> {
  const ask = await reachCluster(options);
  await confirm(`Snapshot ${disk}@${name} will be deleted.`, options.yes);
  const isFreed = await ask({ command: 'deleteSnapshot', disk, name });
  const rest = isFreed ? '' : ' Its space is being freed, and forebay snapshot list shows it until then.';
  report(options, { disk, name, isFreed }, `Deleted snapshot ${disk}@${name}.${rest}`);
}

async function restore({ disk, name }: Named, options: AskOptions): Promise<void> {
  const ask = await reachCluster(options);
  const undo = await askWithProgress(ask, { command: 'restoreSnapshot', disk, name }, 'restoring', disk);
  const text = `Disk ${disk} is back at snapshot ${name}. To undo that: forebay snapshot restore ${disk}@${undo}`;
  report(options, { disk, name, undo: `${disk}@${undo}` }, text);
}

async function clone(
  { disk, name }: Named,
  to: string,
  options: AskOptions & { datastore?: string; wait: boolean },
): Promise<void> {
  const ask = await reachCluster(options);
  await ask({ command: 'cloneSnapshot', disk, name, to, datastore: options.datastore });
  if (options.wait) {
    await awaitCopy(ask, disk, to);
    // The wait also ends when somebody deletes the copy.
    await describeDisk(ask, to).catch((error: unknown) => {
      throw new ForebayError(`the copy of ${disk}@${name} may have been called off: ${errorMessage(error)}`);
    });
  }
  const text = options.wait
    ? `Disk ${to} has the contents of ${disk}@${name}.`
    : `${disk}@${name} is being copied, and then becomes disk ${to}. forebay mirror list shows the progress.`;
  report(options, { disk: to, source: `${disk}@${name}`, isComplete: options.wait }, text);
}

async function diff(one: Named, other: Named, options: AskOptions): Promise<void> {
  if (one.disk !== other.disk) throw new UsageError('name two snapshots of the same disk.');
  const ask = await reachCluster(options);
  const extents: Range[] = [];
  for (let offset = 0; ;) {
    const page = await ask({ command: 'diffSnapshots', ...one, other: other.name, offset });
    if (page.length === 0) break;
    // An extent may have been cut in two between pages.
    const last = extents.length > 0 && page[0]!.offset === offset ? extents.pop() : undefined;
    if (last) page[0] = { offset: last.offset, length: last.length + page[0]!.length };
    extents.push(...page);
    offset = page.at(-1)!.offset + page.at(-1)!.length;
  }
  const changedBytes = sum(extents, ({ length }) => length);
  const lines = extents.map(({ offset, length }) => `${String(offset).padEnd(16)}  ${length}`);
  report(options, { changedBytes, extents }, [`${'OFFSET'.padEnd(16)}  LENGTH`, ...lines].join('\n'));
}

function formatSnapshots(snapshots: readonly SnapshotReport[]): string {
  const rows = snapshots.map((it) => [
    it.export,
    String(it.generation),
    it.state,
    it.time,
    formatSize(it.usedBytes),
    formatSize(it.sizeBytes),
    it.priority,
    it.lastWritten ?? '-',
    formatLabels(it.labels),
  ]);
  return formatTable([
    ['SNAPSHOT', 'GEN', 'STATE', 'AS OF', 'USED', 'SIZE', 'PRIORITY', 'LAST WRITTEN', 'LABELS'],
    ...rows,
  ]);
}
