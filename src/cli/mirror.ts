import type { Command } from 'commander';
import type { Ask } from '../api/requests.js';
import type { MirrorReport } from '../api/results.js';
import { ForebayError } from '../util/errors.js';
import { parseName } from '../util/names.js';
import { askWithProgress, awaitCopy, reachCluster, unlessOlderAgent, type AskOptions } from './ask.js';
import { reportWithGaps } from './gaps.js';
import { addName, asking, noWaitOption, parsedBy } from './options.js';
import { confirm, formatTable, report } from './output.js';

interface MirrorOptions extends AskOptions {
  name?: string;
  datastore?: string;
  wait?: boolean;
  yes?: boolean;
}

export function addMirror(program: Command): void {
  const mirror = program.command('mirror').description('keep copies of disks on other datastores, and split them off');
  const add = (name: string, description: string, example: string): Command =>
    asking(mirror.command(name).description(description), `forebay mirror ${name} ${example}`);
  const onDisks = (...given: Parameters<typeof add>): Command =>
    add(...given)
      .argument('<disks...>', 'the disks that are copied', addName)
      .requiredOption('--name <name>', "the mirror's name", parsedBy(parseName));

  onDisks('create', 'copy disks while they are in use, and keep the copies current', 'vm1 vm2 --name spare')
    .option('--datastore <name>', 'where the copies go (default: the best-ranked other datastore in forebay pool list)')
    .addOption(noWaitOption())
    .action(
      carryOut(async (ask, disks, name, { datastore }) => {
        for (const disk of disks) await ask({ command: 'createMirror', disk, name, datastore });
      }),
    );
  onDisks('split', 'make each copy a disk named DISK-NAME, all as of one instant', 'vm1 vm2 --name spare')
    .addOption(noWaitOption())
    .action(carryOut((ask, disks, name) => ask({ command: 'splitMirrors', disks, name })));
  onDisks('resync', 'make split copies mirror their disks again, copying only what has changed', 'vm1 --name spare')
    .option('--yes', "do not ask before discarding a copy's own writes")
    .addOption(noWaitOption())
    .action(carryOut(resync));
  onDisks('delete', 'stop a mirror and delete its image; a copy that is split stays a disk', 'vm1 --name spare')
    .alias('remove')
    .option('--yes', 'do not ask')
    .action(remove);
  add('list', "list each copy's source, generation and state", 'vm1')
    .argument('[disks...]', 'the disks that are copied (default: all)', addName)
    .action(list);
}

async function list(disks: string[], options: AskOptions): Promise<void> {
  const ask = await reachCluster(options);
  const survey = await unlessOlderAgent(ask({ command: 'surveyMirrors', disks }));
  const mirrors = survey?.mirrors ?? (await ask({ command: 'listMirrors', disks }));
  reportWithGaps(options, survey ?? {}, { mirrors }, formatMirrors(mirrors));
}

/** Makes the action of a command that begins work on mirrors, waits for the copying unless told not to, and lists them. */
function carryOut(begin: (ask: Ask, disks: string[], name: string, options: MirrorOptions) => Promise<unknown>) {
  return async (disks: string[], options: MirrorOptions): Promise<void> => {
    const ask = await reachCluster(options);
    const name = options.name!;
    // Refuses a disk that does not exist before any is changed.
    await ask({ command: 'listMirrors', disks });
    await begin(ask, disks, name, options);
    if (options.wait) for (const disk of disks) await awaitCopy(ask, disk, name);
    const mirrors = await findMirrors(ask, disks, name);
    report(options, { mirrors }, formatMirrors(mirrors));
  };
}

async function findMirrors(ask: Ask, disks: string[], name: string): Promise<MirrorReport[]> {
  const mirrors = (await ask({ command: 'listMirrors', disks })).filter((it) => it.name === name);
  const lacking = disks.find((disk) => !mirrors.some(({ source }) => source === disk));
  if (lacking === undefined) return mirrors;
  throw new ForebayError(`disk ${lacking} has no mirror named ${name}. List the mirrors with: forebay mirror list`);
}

async function resync(ask: Ask, disks: string[], name: string, { yes = false }: MirrorOptions): Promise<void> {
  for (const { source: disk, disk: copy } of await findMirrors(ask, disks, name)) {
    const attempt = (mayDiscard: boolean): Promise<boolean> =>
      askWithProgress(ask, { command: 'resyncMirror', disk, name, mayDiscard }, 'resetting', copy);
    if (await attempt(yes)) continue;
    await confirm(`Disk ${copy} has writes or snapshots of its own, and they will be discarded.`, yes);
    await attempt(true);
  }
}

async function remove(disks: string[], options: MirrorOptions): Promise<void> {
  const ask = await reachCluster(options);
  const name = options.name!;
  const mirrors = await findMirrors(ask, disks, name);
  const images = mirrors.flatMap(({ state, image }) => (state === 'split' ? [] : image));
  if (images.length > 0) await confirm(`${images.join(' and ')} will be deleted.`, options.yes);
  for (const disk of disks) await ask({ command: 'deleteMirror', disk, name });
  const lines = mirrors.map(
    ({ source, disk, state }) =>
      `Deleted mirror ${name} of disk ${source}.${state === 'split' ? ` Disk ${disk} stays.` : ''}`,
  );
  report(options, { deleted: mirrors }, lines.join('\n'));
}

function formatMirrors(mirrors: readonly MirrorReport[]): string {
  const rows = mirrors.map(({ source, name, generation, state, copiedBytes, sizeBytes, datastore, disk, isClone }) => [
    source,
    isClone ? `${name} (clone)` : name,
    String(generation),
    state === 'copying' ? `copying, ${Math.floor((100 * copiedBytes) / sizeBytes)}%` : state,
    datastore,
    disk,
  ]);
  const errors = mirrors.flatMap(({ disk, error }) => (error ? `${disk}: ${error}` : []));
  return [formatTable([['SOURCE', 'MIRROR', 'GEN', 'STATE', 'DATASTORE', 'COPY'], ...rows]), ...errors].join('\n\n');
}
