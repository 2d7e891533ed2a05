import { once } from 'node:events';
import { Option, type Command } from 'commander';
import type { ListenSettings } from '../agent/config/listen-settings.js';
import { systemEnvironment } from '../agent/platform/system.js';
import { StandaloneAgent } from '../agent/standalone-agent.js';
import { CACHE_POLICIES } from '../cache/policy.js';
import { parseCacheSize } from '../cache/pool-cache.js';
import { MODES } from '../catalog/record.js';
import { DESTAGE_ORDERS } from '../destage/round.js';
import { DEFAULT_SETTINGS } from '../engine/locked-disk.js';
import type { Environment } from '../io/environment.js';
import { settingsOf, type ParsedDiskOptions } from '../library/settings.js';
import { parseCapacity } from '../log/layout.js';
import { LONGEST_NAME_BYTES } from '../nbd/wire.js';
import { StandaloneDisk, type StandaloneDiskArguments } from '../standalone/standalone-disk.js';
import { errorMessage, ForebayError, UsageError } from '../util/errors.js';
import { shellWords } from '../util/shell.js';
import { formatSize } from '../util/units.js';
import { clientLines } from './client-lines.js';
import { withExamples } from './examples.js';
import {
  allowOption,
  durationOption,
  formatOption,
  imageMovedOption,
  ioTimeoutOption,
  nonEmpty,
  parsedBy,
  parseDiskSize,
  stagingOption,
  withListeners,
} from './options.js';
import { createLogger, print, showingProgress } from './output.js';
import { failWhenInterrupted, leaveUndrained, onReloadSignal, watchSignals } from './stop.js';

interface ServeOptions extends Omit<StandaloneDiskArguments, 'image'>, ParsedDiskOptions, Partial<ListenSettings> {
  allow?: string[];
}

export function addServe(program: Command): void {
  const { capacityBytes, windowMs, order, cachePolicy, mode } = DEFAULT_SETTINGS;
  const command = program
    .command('serve')
    .argument('<image>', 'a raw file, a block device or an NBD URI', nonEmpty)
    .addOption(stagingOption())
    .summary('serve one disk over NBD')
    .description('Serve one disk over NBD. The first Ctrl-C or SIGTERM drains it and stops; a second leaves at once.')
    .addOption(
      new Option('--staging-size <size>', 'the most space that the log and the read cache may take')
        .argParser(parsedBy(parseCapacity))
        .default(capacityBytes, formatSize(capacityBytes)),
    )
    .option('--size <size>', 'create IMAGE as a sparse file if it is missing', parseDiskSize)
    .option('--name <name>', "the export's name (default: the image's, without its extension)", parsedBy(parseName))
    .addOption(durationOption('--window <duration>', 'the span of the moving average that paces destaging', windowMs))
    .addOption(durationOption('--max-age <duration>', 'the longest that data should stay staged (default: 4 windows)'))
    .addOption(new Option('--order <order>', 'how writes go to the image').choices(DESTAGE_ORDERS).default(order))
    .addOption(new Option('--mode <mode>', 'when a write is answered').choices(MODES).default(mode))
    .addOption(
      new Option('--cache-policy <policy>', 'what the read cache keeps').choices(CACHE_POLICIES).default(cachePolicy),
    )
    .option(
      '--cache-size <size>',
      "the read cache's limit (default: the space that the log leaves)",
      parsedBy(parseCacheSize),
    )
    .addOption(allowOption())
    .addOption(ioTimeoutOption(DEFAULT_SETTINGS.ioTimeoutMs))
    .addOption(formatOption())
    .addOption(imageMovedOption())
    .action(serve);
  withExamples(
    withListeners(command),
    'forebay serve /mnt/slow/vm1.raw --size 20G --staging /mnt/ssd',
    'forebay serve nbd://storage/vm2 --staging /mnt/ssd/vm2 --listen unix:/run/vm2.sock',
  );
}

async function serve(image: string, options: ServeOptions): Promise<void> {
  const env = systemEnvironment(await createLogger());
  const location = await StandaloneDisk.find(env, { ...options, image });
  const [stop, stopAtOnce] = watchSignals();
  const starting = StandaloneAgent.start(env, location, {
    ...options,
    ...settingsOf(options),
    listen: options.listen ?? [],
    allow: options.allow ?? [],
  });
  if (options.tlsCertificates || options.tlsPsk) {
    onReloadSignal(env.logger, 'cannot reload', async () => {
      await (await starting).listeners.reloadTls();
      env.logger.info({}, 'reloaded the TLS credentials');
    });
  }
  const agent = await Promise.race([starting, stopAtOnce]);
  if (!agent)
    throw new ForebayError(`stopped while disk ${location.name} was being opened. What was staged is still staged.`);
  const { control } = agent.disk;
  if (await control.sharesDeviceWithPool()) {
    env.logger.warn(
      { pool: control.poolPath },
      'the pool is on the same device as the image; put it on an SSD with --staging',
    );
  }
  env.logger.info({ disk: control.name, uris: agent.uris, dirtyBytes: control.status().dirtyBytes }, 'serving');
  printUsage(agent);

  const stopping = stop.then(() => drainAndStop(env, agent, stopAtOnce));
  const drainedBytes = await Promise.race([stopping, failWhenHalted(agent)]).catch((error: unknown) =>
    leaveUndrained(env.clock, control, error, agent.abandon()),
  );
  env.logger.info({ disk: control.name, drainedBytes }, 'stopped; the image is complete');
}

function drainAndStop({ logger }: Environment, agent: StandaloneAgent, stopAtOnce: Promise<void>): Promise<number> {
  const { control } = agent.disk;
  logger.info({ disk: control.name }, 'draining before stopping; a second Ctrl-C or SIGTERM leaves at once');
  return showingProgress(logger, control.name, (onProgress) =>
    Promise.race([agent.stop(onProgress), failWhenInterrupted(stopAtOnce, control)]),
  );
}

/** A cluster's agent reopens a disk after a bug. Here the process ends, and its restart recovers the log as after a kill. */
async function failWhenHalted({ disk: { control }, halted }: StandaloneAgent): Promise<never> {
  if (!halted.aborted) await once(halted, 'abort');
  throw new ForebayError(
    `disk ${control.name} was halted by a bug in Forebay: ${errorMessage(halted.reason)}. Please report it. ` +
      `Every acknowledged write is safe in ${control.poolPath} or in the image.`,
  );
}

function printUsage({ disk, uris }: StandaloneAgent): void {
  print(`Serving ${disk.control.name} (${formatSize(disk.device.sizeBytes)}) at ${uris.join(' and ')}`);
  if (uris[0]!.startsWith('nbds'))
    return print('\nClients need TLS credentials. forebay disk show prints their lines.\n');
  print(`\nRead from it:\n  ${shellWords('qemu-io', '-f', 'raw', '-c', 'read -v 0 64', uris[0]!)}`);
  print(`Give it to a guest:\n  qemu-system-x86_64 -m 1G ${clientLines(uris[0]!).qemu}\n`);
}

function parseName(text: string): string {
  if (text !== '' && Buffer.byteLength(text) <= LONGEST_NAME_BYTES && !/\p{Cc}/u.test(text)) return text;
  throw new UsageError(`A name has 1 to ${LONGEST_NAME_BYTES} bytes and no control characters.`);
}
