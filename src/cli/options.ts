/** The arguments that several commands share. */
import { InvalidArgumentError, Option } from 'commander';
import type { Command } from 'commander';
import { adminClient } from '../agent/admin.js';
import type { AdminCommands } from '../agent/admin.js';
import { findAdminAddresses } from '../agent/runtime-directory.js';
import { DEFAULT_SETTINGS } from '../agent/served-disk.js';
import { parseAddress } from '../io/address.js';
import type { UnixAddress } from '../io/address.js';
import { errorMessage, ForebayError, UsageError } from '../io/errors.js';
import { formatDuration, formatSize, parseDuration, parseSize } from '../io/units.js';

const LONGEST_DURATION_MS = 7 * 86_400_000;

/** Lets commander name the flag in front of a parser's complaint. */
export function parsedBy<Arguments extends unknown[], T>(
  parse: (...given: Arguments) => T,
): (...given: Arguments) => T {
  return (...given) => {
    try {
      return parse(...given);
    } catch (error) {
      throw new InvalidArgumentError(errorMessage(error));
    }
  };
}

function within(
  parse: (text: string) => number,
  format: (value: number) => string,
  least: number,
  most: number,
): (text: string) => number {
  return parsedBy((text: string) => {
    const value = parse(text);
    if (value < least || value > most) throw new UsageError(`It must be from ${format(least)} to ${format(most)}.`);
    return value;
  });
}

export function sizeWithin(leastBytes: number, mostBytes: number): (text: string) => number {
  return within(parseSize, formatSize, leastBytes, mostBytes);
}

export function durationOption(flags: string, description: string, defaultMs?: number): Option {
  const option = new Option(flags, description).argParser(
    within(parseDuration, formatDuration, 100, LONGEST_DURATION_MS),
  );
  return defaultMs === undefined ? option : option.default(defaultMs, formatDuration(defaultMs));
}

export function ioTimeoutOption(): Option {
  return durationOption('--io-timeout <duration>', 'how long to wait for silent storage', DEFAULT_SETTINGS.ioTimeoutMs);
}

export function jsonOption(): Option {
  return new Option('--json', 'print JSON');
}

export function adminOption(
  description = "the agent's admin socket (default: every agent of this user that has none set)",
): Option {
  return new Option('--admin <unix:path>', description).env('FOREBAY_ADMIN').argParser(
    parsedBy((text: string) => {
      const address = parseAddress(text);
      if ('path' in address) return address;
      throw new UsageError('The admin address must be a Unix socket, like unix:/run/forebay.admin.');
    }),
  );
}

export function imageMovedOption(): Option {
  return new Option('--image-moved', 'the image is the one that the staged writes are for, renamed or copied');
}

/** Adds the arguments that name a disk by its image. */
export function withImage(command: Command): Command {
  const nonEmpty = parsedBy((text: string) => {
    if (text === '') throw new UsageError('It must not be empty.');
    return text;
  });
  return command
    .argument('<image>', 'a raw file, a block device or an NBD URI', nonEmpty)
    .option('--staging <dir>', 'the pool: a directory on fast storage (default: inside IMAGE.forebay)', nonEmpty);
}

export function withExamples(command: Command, ...examples: string[]): Command {
  return command.addHelpText('after', `\nExamples:\n${examples.map((example) => `  ${example}`).join('\n')}`);
}

export async function reachAgents(admin: UnixAddress | undefined): Promise<AdminCommands[]> {
  const addresses = admin ? [admin] : await findAdminAddresses();
  if (addresses.length > 0) return addresses.map(adminClient);
  throw new ForebayError(
    'no agent of this user is running. Start one with forebay serve, or name its socket with --admin. ' +
      'To drain a disk that is not being served, use forebay recover.',
  );
}
