/** `forebay disk`, except for `show` and `move`, which have files of their own. */
import { resolve } from 'node:path';
import { Option, type Command } from 'commander';
import { parseCopies, type Copies } from '../agent/config/placement-settings.js';
import type { Ask, Request } from '../api/requests.js';
import type { DiskReport } from '../api/status.js';
import { MODES, type Mode } from '../catalog/record.js';
import { DESTAGE_ORDERS, type DestageOrder } from '../destage/round.js';
import { isUri } from '../nbd/uri.js';
import { PRIORITIES, type Priority } from '../rate/priority.js';
import { ForebayError, UsageError } from '../util/errors.js';
import { parseName } from '../util/names.js';
import { causeOf, saysUnchanged } from '../util/outcome.js';
import { formatDuration, formatSize, parseTimeSpan } from '../util/units.js';
import { askWithProgress, reachCluster, type AskOptions } from './ask.js';
import { addMoveOptions } from './disk-move.js';
import { showDisk } from './disk-show.js';
import { addNames, describeImage, describeLog, parseNames, reportChange } from './disk-text.js';
import { combinedStatus, describeDisk } from './find-disks.js';
import { reportWithGaps } from './gaps.js';
import { allowOption, asking, formatOption, nonEmpty, parsedBy, parseDiskSize } from './options.js';
import { confirm, report } from './output.js';
import { formatDisks, formatLabels } from './tables.js';

interface PlacementOptions extends AskOptions {
  datastore?: string;
  pool?: string[];
  copies?: Copies;
  priority?: Priority;
}

type PlacementFields = Pick<
  Extract<Request, { command: 'add' }>,
  'datastore' | 'pool' | 'pools' | 'copies' | 'priority'
>;

interface SetOptions extends AskOptions {
  order?: DestageOrder | 'default';
  priority?: Priority;
  mode?: Mode;
  copies?: Copies;
  allow?: string[];
  allowAnyone?: boolean;
  rewindWindow?: number;
  label?: Record<string, string | null>;
  vm?: string | false;
}

export function addDisk(program: Command): void {
  const disk = program.command('disk').description("manage an agent's disks");
  const named = (name: string, description: string, example: string, parse = parsedBy(parseName)): Command =>
    asking(
      disk.command(name).description(description).argument('<name>', "the disk's name", parse),
      `forebay disk ${name} ${example}`,
    );
  const withPlacement = (command: Command, datastore: string): Command =>
    command
      .option('--datastore <name>', datastore)
      .option(
        '--pool <name>',
        'a pool for its log; name two shared ones for two replicas (default: rank 1 in forebay pool list)',
        parseNames,
      )
      .option(
        '--copies <n>',
        "copies of its log: 1, or 2 in different zones; in local pools, 2 are on two hosts and allow write-back (default: the configuration's)",
        parsedBy(parseCopies),
      )
      .addOption(priorityOption());

  withPlacement(
    named('create', 'make a disk with a sparse NAME.raw in a datastore', 'vm1 --size 20G'),
    'the datastore, or several with commas to span them (default: rank 1 in forebay pool list)',
  )
    .requiredOption('--size <size>', "the disk's size", parseDiskSize)
    .action(create);
  withPlacement(
    named('add', 'make a disk from an existing image', 'vm2 --image /mnt/sata/old.raw'),
    'the datastore (default: the one that the image is in, or the only one)',
  )
    .requiredOption('--image <path|uri>', 'a raw file, a block device or an NBD URI, the same on every host', nonEmpty)
    .addOption(formatOption())
    .action(add);
  asking(disk.command('list').description('list the disks'), 'forebay disk list').action(
    async (options: AskOptions) => {
      const status = await combinedStatus(options);
      reportWithGaps(options, status, { disks: status.disks }, formatDisks(status));
    },
  );
  named('show', 'show a disk, and how to give it to QEMU, libvirt or nbd-client', 'vm1', nonEmpty).action(showDisk);
  named('set', "change a disk's settings while it runs", 'vm1 --priority high --mode write-through')
    .addOption(new Option('--order <order>', 'how writes go to the image').choices([...DESTAGE_ORDERS, 'default']))
    .addOption(priorityOption())
    .addOption(new Option('--mode <mode>', 'write-through answers a write once it is in the image').choices(MODES))
    .option(
      '--copies <n>',
      'copies of its log, 1 or 2; in local pools, 1 writes through and 2 are on two hosts',
      parsedBy(parseCopies),
    )
    .addOption(allowOption())
    .addOption(new Option('--allow-anyone', 'let any client connect again').conflicts('allow'))
    .option(
      '--rewind-window <duration>',
      'keep writes in the log this long, so that snapshot create --at can reach back; 0 for none',
      parsedBy(parseRewind),
    )
    .option('--label <key=value>', 'set a label, or remove it with an empty value; may be repeated', parsedBy(addLabel))
    .option(
      '--vm <name>',
      "group it with this VM's other disks, which share an owner, a priority, snapshots and a write order",
      parsedBy(parseName),
    )
    .option('--no-vm', "take it out of its VM's group")
    .action(set);
  named('resize', 'grow a disk; clients see the new size when they next connect', 'vm1 --size 40G')
    .requiredOption('--size <size>', 'the new size', parseDiskSize)
    .action((name: string, options: AskOptions & { size: number }) =>
      change(
        { command: 'resize', disk: name, sizeBytes: options.size },
        options,
        (it) => `Disk ${name} has ${formatSize(it.sizeBytes)}.`,
      ),
    );
  addMoveOptions(
    named('move', 'move a disk to another host, datastore or pool while it runs', 'vm1 --datastore sata2'),
  );
  named('remove', 'drain a disk that has no clients, and forget it; its image stays', 'vm1')
    .alias('delete')
    .option('--delete-image', 'delete the image file and the snapshots too')
    .option('--yes', 'do not ask before deleting')
    .action(remove);
}

async function create(disk: string, options: PlacementOptions & { size: number }): Promise<void> {
  const [datastore, ...others] = options.datastore === undefined ? [] : addNames(options.datastore);
  const request = {
    command: 'create',
    disk,
    ...placementOf(options),
    datastore,
    others,
    sizeBytes: options.size,
  } as const;
  await change(request, options, (it) => `Created ${describe(it)}`);
}

async function add(disk: string, options: PlacementOptions & { image: string; format?: 'raw' }): Promise<void> {
  const image = isUri(options.image) ? options.image : resolve(options.image);
  const request = { command: 'add', disk, ...placementOf(options), image, knownRaw: options.format === 'raw' } as const;
  await change(request, options, (it) => `Added ${describe(it)}`);
}

function placementOf({ datastore, pool: pools, copies, priority }: PlacementOptions): PlacementFields {
  return { datastore, pool: pools?.[0], pools, copies, priority };
}

async function set(name: string, options: SetOptions): Promise<void> {
  const { priority, mode, copies, rewindWindow: rewindMs, label: labels } = options;
  const order = options.order === 'default' ? null : options.order;
  const allow = options.allowAnyone ? [] : options.allow;
  const vm = options.vm === false ? null : options.vm;
  const settings = { order, mode, copies, allow, rewindMs, labels };
  if ([...Object.values(settings), priority, vm].every((it) => it === undefined))
    throw new UsageError(
      'say what to set: --order, --priority, --mode, --copies, --allow, --allow-anyone, --rewind-window, --label, --vm or --no-vm.',
    );
  if (vm && order === 'coalesce')
    throw new UsageError("one guest's disks destage in a common order, which is fifo. Leave out --order.");
  const ask = await reachCluster(options);
  const before = vm === undefined ? undefined : await describeDisk(ask, name);
  // The priority is sent with the other settings. If those are refused, only the change of VM has to be undone.
  if (vm !== undefined) await ask({ command: 'setVm', disk: name, vm });
  await askWithProgress(ask, { command: 'set', disk: name, ...settings, priority }, 'draining', name).catch(
    async (error: unknown) => {
      if (before && (before.vm ?? null) !== vm && saysUnchanged(error)) await undoVmChange(ask, before, error);
      throw error;
    },
  );
  await reportChange(ask, name, options, (it) => {
    const limit = it.allow.length > 0 ? ` Only ${it.allow.join(' or ')} may connect from now on.` : '';
    const pools = copies === undefined ? '' : ` It has ${describeLog(it)}.`;
    const guest = it.vm ? ` It belongs to guest ${it.vm}.` : '';
    const rewind = rewindMs ? ` Its writes stay in the log for ${formatDuration(rewindMs)} while there is room.` : '';
    const labelled = labels ? ` Labels: ${formatLabels(it.labels ?? {}) || 'none'}.` : '';
    return `Disk ${name} is ${it.mode}, has ${it.priority} priority and destages in ${it.order} order.${pools}${limit}${guest}${rewind}${labelled}`;
  });
}

async function undoVmChange(ask: Ask, { name, vm, priority }: DiskReport, refusal: unknown): Promise<void> {
  await ask({ command: 'setVm', disk: name, vm: vm ?? null, priority }).catch((error: unknown) => {
    throw new ForebayError(
      `${causeOf(refusal)} The guest of disk ${name} was changed, and cannot be changed back: ${causeOf(error)}`,
    );
  });
}

async function remove(name: string, options: AskOptions & { deleteImage?: boolean; yes?: boolean }): Promise<void> {
  const ask = await reachCluster(options);
  const deleteImage = options.deleteImage ?? false;
  if (deleteImage)
    await confirm(
      `${(await describeDisk(ask, name)).image} will be deleted, with all data and snapshots of disk ${name}.`,
      options.yes,
    );
  const image = await askWithProgress(ask, { command: 'remove', disk: name, deleteImage }, 'draining', name);
  report(
    options,
    { name, image, imageDeleted: deleteImage },
    `Removed disk ${name}. ${image} ${deleteImage ? 'is deleted' : 'is complete, and stays'}.`,
  );
}

async function change(
  request: Extract<Request, { disk: string }>,
  options: AskOptions,
  tell: (disk: DiskReport) => string,
): Promise<void> {
  const ask = await reachCluster(options);
  await askWithProgress(ask, request, 'draining', request.disk);
  await reportChange(ask, request.disk, options, tell);
}

function describe(disk: DiskReport): string {
  const { copies, mode, name, sizeBytes, uris } = disk;
  // Only a local pool makes a new disk with one copy write through.
  const advice =
    mode === 'write-through' && copies === 1
      ? `\nWith one copy in a local pool, it writes no faster than its datastore. For write-back, run: forebay disk set ${name} --copies 2`
      : '';
  return `disk ${name} (${formatSize(sizeBytes)}) with ${describeImage(disk)} and ${describeLog(disk)}. It is at ${uris.join(' and ')}${advice}`;
}

function priorityOption(): Option {
  return new Option('--priority <priority>', "its claim on the pool's time and space, and on the read cache").choices(
    PRIORITIES,
  );
}

function parseRewind(text: string): number {
  return /^(0+\s*[a-z]*|none|off)$/i.test(text.trim()) ? 0 : parseTimeSpan(text);
}

function addLabel(text: string, earlier: SetOptions['label'] = {}): SetOptions['label'] {
  const [, key, value] = /^([^=]+)=(\P{Cc}{0,256})$/u.exec(text) ?? [];
  if (key === undefined)
    throw new UsageError('Write it like team=web, with up to 256 printable characters as the value.');
  return { ...earlier, [parseName(key)]: value || null };
}
