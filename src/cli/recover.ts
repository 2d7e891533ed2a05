import { Option, type Command } from 'commander';
import { FinalDrain } from '../agent/final-drain.js';
import { OfflineCluster } from '../agent/offline/cluster.js';
import { readOwnConfig } from '../agent/offline/own-host.js';
import { discardStagedWrites, salvageDisk } from '../agent/offline/standalone.js';
import { systemEnvironment } from '../agent/platform/system.js';
import { DESTAGE_ORDERS, type DestageOrder } from '../destage/round.js';
import { DEFAULT_SETTINGS, openStandalone } from '../engine/locked-disk.js';
import type { Environment } from '../io/environment.js';
import { LEAST_CAPACITY_BYTES } from '../log/layout.js';
import type { Loss } from '../staging/inspect.js';
import type { Replayed } from '../staging/replay-journal.js';
import type { Salvaged } from '../staging/salvage.js';
import { Pairing } from '../standalone/pairing.js';
import { readStagingNotes } from '../standalone/staging-note.js';
import { StandaloneDisk, type StandaloneDiskArguments } from '../standalone/standalone-disk.js';
import { errorMessage, ForebayError, UsageError } from '../util/errors.js';
import { formatSize } from '../util/units.js';
import { withExamples } from './examples.js';
import { describeLoss, lossAsJson } from './losses.js';
import { configOption, hostIdOption, imageMovedOption, ioTimeoutOption, jsonOption, stagingOption } from './options.js';
import { confirm, createLogger, print, printJson, report, showingProgress } from './output.js';
import { failWhenInterrupted, leaveUndrained, watchSignals } from './stop.js';

interface RecoverOptions extends Omit<StandaloneDiskArguments, 'image'> {
  config?: string;
  hostId?: string;
  ioTimeout: number;
  order: DestageOrder;
  salvage?: boolean;
  discardStaged?: boolean;
  yes?: boolean;
  json?: boolean;
}

/** A disk that is not being served, and the three things that can be done with what it has staged. */
interface Recoverable {
  readonly name: string;
  drain(): Promise<number>;
  salvage(): Promise<Salvaged | undefined>;
  discard(): Promise<Replayed | undefined>;
  /** A warning that names the hosts whose copies of the log a salvage or a discard would give up unread. */
  describeUnusedCopies?(): Promise<string | undefined>;
}

interface Outcome {
  readonly summary: string;
  readonly drainedBytes: number;
  readonly losses?: readonly Loss[];
}

const NOTHING_STAGED: Outcome = { summary: 'Nothing is staged. The image is complete.', drainedBytes: 0 };

const AFTER_DISCARD: Record<Replayed['found'], string> = {
  'no batch': 'The image is as destaging left it.',
  batch: 'The last batch was completed from its journal, so the image is as after a power cut of the guest.',
  'no file':
    "The image is as destaging left it. Its journal is gone, so it may hold a part of a batch: check the guest's file systems.",
};

export function addRecover(program: Command): void {
  const command = program
    .command('recover')
    .description('write what is staged to the image of a disk that is not being served')
    .argument(
      '[image|disks...]',
      "a raw file, a block device or an NBD URI; with --config, disks' names (default: all)",
    )
    .addOption(stagingOption())
    .addOption(configOption().conflicts('staging'))
    .addOption(hostIdOption())
    .option('--salvage', 'for a damaged log: write all that is still whole, and list the rest')
    .addOption(
      new Option('--discard-staged', 'give the staged writes up, and keep what the datastore has').conflicts('salvage'),
    )
    .addOption(
      new Option('--order <order>', 'how writes go to the image')
        .choices(DESTAGE_ORDERS)
        .default(DEFAULT_SETTINGS.order)
        .conflicts(['config', 'salvage', 'discardStaged']),
    )
    .option('--yes', 'do not ask before giving data up')
    .addOption(imageMovedOption())
    .addOption(ioTimeoutOption(DEFAULT_SETTINGS.ioTimeoutMs))
    .addOption(jsonOption())
    .action(async (targets: string[], options: RecoverOptions) => {
      const env = systemEnvironment(await createLogger());
      await (options.config === undefined
        ? recoverImage(env, targets, options)
        : recoverCluster(env, options.config, targets, options));
    });
  withExamples(
    command,
    'forebay recover /mnt/slow/vm1.raw',
    'forebay recover --salvage /dev/vg/vm2 --staging /mnt/ssd/vm2',
    'forebay recover --config /etc/forebay.yaml',
  );
}

async function recoverImage(env: Environment, [image, extra]: string[], options: RecoverOptions): Promise<void> {
  if (!image || extra !== undefined) throw new UsageError('name one image, or a configuration with --config.');
  const location = await StandaloneDisk.find(env, { ...options, image });
  const disk: Recoverable = {
    name: location.name,
    drain: () => drainImage(env, location, options),
    salvage: () => salvageDisk(env, location, options.ioTimeout),
    discard: () => discardStagedWrites(env, location, options.ioTimeout),
  };
  if (options.discardStaged) await checkIsKnown(env, location);
  const hasNothingStaged = !options.discardStaged && !(await new Pairing(env, location).findStaged());
  const outcome = hasNothingStaged ? NOTHING_STAGED : await recover(disk, options);
  report(options, asJson(location.name, outcome), asText(outcome));
}

async function drainImage(env: Environment, location: StandaloneDisk, options: RecoverOptions): Promise<number> {
  const { order, ioTimeout: ioTimeoutMs } = options;
  // Nothing will be written to the log or read from the disk, so neither the log nor a cache needs room.
  const settings = {
    ...DEFAULT_SETTINGS,
    capacityBytes: LEAST_CAPACITY_BYTES,
    cachePolicy: 'none',
    order,
    ioTimeoutMs,
  } as const;
  const { control } = await openStandalone(env, location, settings);
  const finalDrain = new FinalDrain(env.clock, location, control, ioTimeoutMs);
  const interrupted = failWhenInterrupted(watchSignals()[0], control);
  await showingProgress(env.logger, control.name, (onProgress) =>
    Promise.race([finalDrain.drain(onProgress).then(() => finalDrain.closeDrained()), interrupted]),
  ).catch((error: unknown) => leaveUndrained(env.clock, control, error, control.close()));
  return control.status().destagedBytes;
}

/** `--discard-staged` accepts an image that is gone. But a mistyped path must fail, and not report success. */
async function checkIsKnown(env: Environment, location: StandaloneDisk): Promise<void> {
  const { exists, name } = location.source;
  if (exists || (await location.catalog.read(location.key))) return;
  if ((await readStagingNotes(env)).some(({ image }) => image === name)) return;
  throw new UsageError(
    `${name} does not exist, and this host knows of no writes that are staged for it. Nothing was changed. ` +
      "Check the path, or mount it. For a cluster's disk, add --config.",
  );
}

async function recoverCluster(env: Environment, file: string, names: string[], options: RecoverOptions): Promise<void> {
  if (names.length === 0 && (options.salvage || options.discardStaged))
    throw new UsageError('name the disks that may lose data.');
  if (names.length === 0 && options.imageMoved) throw new UsageError('name the disks whose images were moved.');
  const cluster = await OfflineCluster.join(env, await readOwnConfig(env, file, options.hostId));
  const disks: object[] = [];
  const failed: { disk: string; cause: string }[] = [];
  const fail = (name: string, error: unknown): void => {
    if (error instanceof UsageError) throw error;
    failed.push({ disk: name, cause: errorMessage(error) });
  };
  try {
    const survey = names.length > 0 ? undefined : await cluster.storage.surveyDisks();
    for (const { name, cause } of survey?.unreadable ?? []) fail(name, cause);
    for (const { name, cause } of survey ? await cluster.storage.guard.findUnknownLogs() : []) fail(name, cause);
    for (const name of survey?.entries.map((it) => it.name) ?? names) {
      const drain = (): Promise<number> =>
        showingProgress(env.logger, name, (onProgress) => cluster.drain(name, onProgress));
      const disk = {
        name,
        drain,
        salvage: () => cluster.salvage(name, options.imageMoved),
        discard: () => cluster.discard(name, options.imageMoved),
        async describeUnusedCopies() {
          const hosts = await (options.salvage ? cluster.unreachedHoldersOf(name) : cluster.holdersOf(name));
          if (hosts.length === 0) return undefined;
          return (
            `This gives up the copy of the log on host ${hosts.join(' and the one on host ')}. ` +
            'Unless that is lost or damaged, run forebay recover there instead.'
          );
        },
      };
      const accepting = options.imageMoved ? cluster.acceptImage(name) : Promise.resolve();
      const outcome = await accepting.then(() => recover(disk, options)).catch((error: unknown) => fail(name, error));
      if (outcome) disks.push(asJson(name, outcome));
      if (outcome && !options.json) print(`${name}: ${asText(outcome)}`);
    }
  } finally {
    await cluster.leave();
  }
  if (options.json) printJson({ disks, ...(failed.length > 0 && { failed }) });
  else if (disks.length + failed.length === 0) print(`The catalog in ${cluster.storage.catalog.path} has no disks.`);
  if (failed.length > 0) throw new ForebayError(failed.map(({ disk, cause }) => `${disk}: ${cause}`).join('\n'));
}

async function recover(disk: Recoverable, options: RecoverOptions): Promise<Outcome> {
  const confirmLoss = async (consequence: string): Promise<void> => {
    const warning = options.yes ? undefined : await disk.describeUnusedCopies?.();
    await confirm(warning ? `${consequence} ${warning}` : consequence, options.yes);
  };
  if (options.discardStaged) {
    await confirmLoss(
      `Every write that is staged for ${disk.name} and not yet in its image will be lost, and so will any snapshot that needs one. ` +
        'If it has a journal, its last batch will be written to the image.',
    );
    const replayed = await disk.discard();
    const state = replayed
      ? AFTER_DISCARD[replayed.found]
      : 'No catalog listed writes or a journal for it, so the image was not looked at.';
    return { summary: `Nothing is staged any more. ${state}`, drainedBytes: 0 };
  }
  if (!options.salvage) {
    const drainedBytes = await disk.drain();
    return { summary: `Drained ${formatSize(drainedBytes)}. The image is complete.`, drainedBytes };
  }
  await confirmLoss(`Where the log of ${disk.name} is damaged, the image will keep older data.`);
  const salvaged = await disk.salvage();
  if (!salvaged) return NOTHING_STAGED;
  const { savedBytes, losses, keptAt } = salvaged;
  const verdict = keptAt
    ? `The rest is lost: check the guest's file systems. The damaged log was put aside in ${keptAt}.`
    : 'Nothing was lost, and the image is complete.';
  return { summary: `Saved ${formatSize(savedBytes)} to the image. ${verdict}`, drainedBytes: savedBytes, losses };
}

function asJson(disk: string, { drainedBytes, losses = [] }: Outcome): object {
  return { disk, drainedBytes, damage: losses.map(lossAsJson) };
}

function asText({ summary, losses = [] }: Outcome): string {
  return [...losses.map(describeLoss), summary].join('\n');
}
