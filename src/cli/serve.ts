import { Option } from 'commander';
import type { Command } from 'commander';
import { Agent } from '../agent/agent.js';
import { LoneDisk } from '../agent/lone-disk.js';
import type { LoneDiskArguments } from '../agent/lone-disk.js';
import { DEFAULT_SETTINGS } from '../agent/served-disk.js';
import { systemEnvironment } from '../agent/system.js';
import { DESTAGE_ORDERS } from '../destage/round.js';
import type { DestageOrder } from '../destage/round.js';
import { parseAddress } from '../io/address.js';
import type { Address, UnixAddress } from '../io/address.js';
import { ForebayError, UsageError } from '../io/errors.js';
import { shellWords } from '../io/shell.js';
import { formatSize } from '../io/units.js';
import { LEAST_CAPACITY_BYTES, MOST_CAPACITY_BYTES } from '../log/layout.js';
import { LONGEST_NAME_BYTES } from '../nbd/wire.js';
import { adminOption, durationOption, imageMovedOption, ioTimeoutOption, parsedBy, sizeWithin } from './options.js';
import { withExamples, withImage } from './options.js';
import { createLogger, print } from './output.js';
import { drainAndClose, watchSignals } from './stop.js';

interface ServeOptions extends Omit<LoneDiskArguments, 'image'> {
  size?: number;
  stagingSize: number;
  window: number;
  maxAge?: number;
  order: DestageOrder;
  ioTimeout: number;
  listen?: Address[];
  socketMode?: number;
  insecure?: boolean;
  admin?: UnixAddress;
  format?: 'raw';
}

const MAX_AGE_IN_WINDOWS = DEFAULT_SETTINGS.maxAgeMs / DEFAULT_SETTINGS.windowMs;

export function addServe(program: Command): void {
  const { capacityBytes, windowMs, order } = DEFAULT_SETTINGS;
  const command = withImage(program.command('serve'))
    .summary('serve one disk over NBD')
    .description('Serve one disk over NBD. The first Ctrl-C or SIGTERM drains it and stops; a second leaves at once.')
    .addOption(
      new Option('--staging-size <size>', 'the most space that the log may take')
        .argParser(sizeWithin(LEAST_CAPACITY_BYTES, MOST_CAPACITY_BYTES))
        .default(capacityBytes, formatSize(capacityBytes)),
    )
    .option('--size <size>', 'create IMAGE as a sparse file if it is missing', sizeWithin(512, Number.MAX_SAFE_INTEGER))
    .option('--name <name>', "the export's name (default: the image's, without its extension)", parsedBy(parseName))
    .addOption(durationOption('--window <duration>', 'the span of the moving average that paces destaging', windowMs))
    .addOption(durationOption('--max-age <duration>', 'the longest that data should stay staged (default: 4 windows)'))
    .addOption(new Option('--order <order>', 'how writes go to the image').choices(DESTAGE_ORDERS).default(order))
    .addOption(ioTimeoutOption())
    .option(
      '--listen <address>',
      'unix:PATH or HOST:PORT; may be repeated (default: a private Unix socket)',
      parsedBy((text: string, earlier: Address[] | undefined) => [...(earlier ?? []), parseAddress(text)]),
    )
    .option('--socket-mode <octal>', 'who may use the NBD Unix sockets (default: 600)', parsedBy(parseMode))
    .option('--insecure', 'allow addresses that other machines can reach, without TLS')
    .addOption(adminOption('the socket for status and drain (default: one that those commands find)'))
    .addOption(new Option('--format <format>', 'take a new image as raw, whatever it looks like').choices(['raw']))
    .addOption(imageMovedOption())
    .action(serve);
  withExamples(
    command,
    'forebay serve /mnt/slow/vm1.raw --size 20G --staging /mnt/ssd',
    'forebay serve nbd://storage/vm2 --staging /mnt/ssd/vm2 --listen unix:/run/vm2.sock',
  );
}

async function serve(image: string, options: ServeOptions): Promise<void> {
  const env = systemEnvironment(await createLogger());
  const place = await LoneDisk.find(env, { ...options, image });
  const [stop, stopAtOnce] = watchSignals();
  const starting = Agent.start(env, place, {
    ...options,
    listen: options.listen ?? [],
    sizeBytes: options.size,
    capacityBytes: options.stagingSize,
    windowMs: options.window,
    maxAgeMs: options.maxAge ?? options.window * MAX_AGE_IN_WINDOWS,
    ioTimeoutMs: options.ioTimeout,
    knownRaw: options.format === 'raw',
  });
  const agent = await Promise.race([starting, stopAtOnce]);
  if (!agent)
    throw new ForebayError(`stopped while disk ${place.name} was being opened. What was staged is still staged.`);
  const { served } = agent;
  const disk = place.name;
  if (await served.sharesDeviceWithPool()) {
    env.logger.warn(
      { pool: served.poolPath },
      'the pool is on the same device as the image; put it on an SSD with --staging',
    );
  }
  env.logger.info({ disk, uris: agent.uris, dirtyBytes: served.disk.status().dirtyBytes }, 'serving');
  printUsage(agent);

  await stop;
  env.logger.info({ disk }, 'draining before stopping; a second Ctrl-C or SIGTERM leaves at once');
  await Promise.race([agent.stopServing(), stopAtOnce]);
  const drainedBytes = await drainAndClose(env, served, () => agent.close(), stopAtOnce);
  env.logger.info({ disk, drainedBytes }, 'stopped; the image is complete');
}

function printUsage({ served, uris, addresses }: Agent): void {
  const address = addresses[0]!;
  const server = 'path' in address ? { type: 'unix', path: address.path } : { type: 'inet', ...address };
  const drive = [
    ['if', 'virtio'],
    ['driver', 'nbd'],
    ...Object.entries(server).map(([key, value]) => [`server.${key}`, String(value)]),
    ['export', served.place.name],
    ['reconnect-delay', '60'],
    ['discard', 'unmap'],
  ].map(([key, value]) => `${key}=${value!.replaceAll(',', ',,')}`);
  print(`Serving ${served.place.name} (${formatSize(served.disk.sizeBytes)}) at ${uris.join(' and ')}`);
  print(`\nRead from it:\n  ${shellWords('qemu-io', '-f', 'raw', '-c', 'read -v 0 64', uris[0]!)}`);
  print(`Give it to a guest:\n  ${shellWords('qemu-system-x86_64', '-m', '1G', '-drive', drive.join(','))}\n`);
}

function parseName(text: string): string {
  if (text !== '' && Buffer.byteLength(text) <= LONGEST_NAME_BYTES && !/\p{Cc}/u.test(text)) return text;
  throw new UsageError(`A name has 1 to ${LONGEST_NAME_BYTES} bytes and no control characters.`);
}

function parseMode(text: string): number {
  if (/^0?[0-7]{3}$/.test(text)) return parseInt(text, 8);
  throw new UsageError('Write three octal digits, like 660.');
}
