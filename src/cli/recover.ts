import { Option } from 'commander';
import type { Command } from 'commander';
import { LoneDisk } from '../agent/lone-disk.js';
import type { LoneDiskArguments } from '../agent/lone-disk.js';
import { discardStagedWrites, salvageDisk } from '../agent/offline.js';
import { Pairing } from '../agent/pairing.js';
import { DEFAULT_SETTINGS, ServedDisk } from '../agent/served-disk.js';
import { systemEnvironment } from '../agent/system.js';
import type { Loss } from '../disk/inspect.js';
import type { Environment } from '../io/environment.js';
import { formatSize } from '../io/units.js';
import { LEAST_CAPACITY_BYTES } from '../log/layout.js';
import { describeLoss, lossAsJson } from './losses.js';
import { imageMovedOption, ioTimeoutOption, jsonOption, withExamples, withImage } from './options.js';
import { confirm, createLogger, print, printJson } from './output.js';
import { drainAndClose, watchSignals } from './stop.js';

interface RecoverOptions extends Omit<LoneDiskArguments, 'image'> {
  ioTimeout: number;
  salvage?: boolean;
  discardStaged?: boolean;
  yes?: boolean;
  json?: boolean;
}

interface Outcome {
  readonly summary: string;
  readonly drainedBytes: number;
  readonly losses?: readonly Loss[];
}

const NOTHING_STAGED: Outcome = { summary: 'Nothing is staged. The image is complete.', drainedBytes: 0 };

export function addRecover(program: Command): void {
  const command = withImage(program.command('recover'))
    .description('write what is staged to the image of a disk that is not being served')
    .option('--salvage', 'for a damaged log: write all that is still whole, and list the rest')
    .addOption(
      new Option('--discard-staged', 'give the staged writes up, and keep the image as it is').conflicts('salvage'),
    )
    .option('--yes', 'do not ask before giving data up')
    .addOption(imageMovedOption())
    .addOption(ioTimeoutOption())
    .addOption(jsonOption())
    .action(recover);
  withExamples(
    command,
    'forebay recover /mnt/slow/vm1.raw',
    'forebay recover --salvage /dev/vg/vm2 --staging /mnt/ssd/vm2',
  );
}

async function recover(image: string, options: RecoverOptions): Promise<void> {
  const env = systemEnvironment(await createLogger());
  const place = await LoneDisk.find(env, { ...options, image });
  const mode = options.discardStaged ? discard : options.salvage ? salvage : drain;
  const isPointless = !options.discardStaged && !(await new Pairing(env, place).findStaged());
  const { summary, drainedBytes, losses = [] } = isPointless ? NOTHING_STAGED : await mode(env, place, options);
  if (options.json) return printJson({ disk: place.name, drainedBytes, damage: losses.map(lossAsJson) });
  for (const loss of losses) print(describeLoss(loss));
  print(summary);
}

async function drain(env: Environment, place: LoneDisk, options: RecoverOptions): Promise<Outcome> {
  // Nothing will be written to the log, so it gets no room of its own.
  const settings = { ...DEFAULT_SETTINGS, capacityBytes: LEAST_CAPACITY_BYTES, ioTimeoutMs: options.ioTimeout };
  const served = await ServedDisk.open(env, place, settings);
  await drainAndClose(env, served, () => served.close(), watchSignals()[0]);
  const drainedBytes = served.disk.status().destagedBytes;
  return { summary: `Drained ${formatSize(drainedBytes)}. The image is complete.`, drainedBytes };
}

async function salvage(env: Environment, place: LoneDisk, options: RecoverOptions): Promise<Outcome> {
  await confirm(`Where the log of ${place.name} is damaged, the image will keep older data.`, options.yes);
  const salvaged = await salvageDisk(env, place, options.ioTimeout);
  if (!salvaged) return NOTHING_STAGED;
  const { savedBytes, losses, keptAt } = salvaged;
  const verdict = keptAt
    ? `The rest is lost: check the guest's file systems. The damaged log was put aside in ${keptAt}.`
    : 'Nothing was lost, and the image is complete.';
  return { summary: `Saved ${formatSize(savedBytes)} to the image. ${verdict}`, drainedBytes: savedBytes, losses };
}

async function discard(env: Environment, place: LoneDisk, options: RecoverOptions): Promise<Outcome> {
  await confirm(`Every write that is staged for ${place.name} and not yet in its image will be lost.`, options.yes);
  await discardStagedWrites(env, place);
  return { summary: 'Nothing is staged any more. The image is as destaging left it.', drainedBytes: 0 };
}
