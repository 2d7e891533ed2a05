/** The arguments that several commands share. */
import { InvalidArgumentError, Option, type Command } from 'commander';
import { parseAddress, parseAdminAddress, parseSocketMode, parseTcpAddress, type Address } from '../io/address.js';
import { parseIoSetting } from '../io/io-engine.js';
import { errorMessage, UsageError } from '../util/errors.js';
import { parseName } from '../util/names.js';
import { formatDuration, formatSize, parseSize, parseTimeSpan, within } from '../util/units.js';
import { withExamples } from './examples.js';

const LONGEST_IDENTITY = 256;
const MOST_IDENTITIES = 64;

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

export const parseDiskSize = parsedBy(within(parseSize, formatSize, 512, Number.MAX_SAFE_INTEGER));

export const nonEmpty = parsedBy((text: string) => {
  if (text === '') throw new UsageError('It must not be empty.');
  return text;
});

export const addName = parsedBy((text: string, earlier: string[] = []) => [...new Set([...earlier, parseName(text)])]);

export function noWaitOption(): Option {
  return new Option('--no-wait', 'return while the copying goes on');
}

export function allowOption(): Option {
  return new Option('--allow <identity>', 'let only this TLS identity connect; may be repeated').argParser(
    parsedBy(addIdentity),
  );
}

function addIdentity(text: string, earlier: string[] = []): string[] {
  if (text === '' || text.length > LONGEST_IDENTITY || /\p{Cc}/u.test(text) || earlier.length >= MOST_IDENTITIES)
    throw new UsageError(`Name up to ${MOST_IDENTITIES}, each of 1 to ${LONGEST_IDENTITY} printable characters.`);
  return [...earlier, text];
}

export function durationOption(flags: string, description: string, defaultMs?: number): Option {
  const option = new Option(flags, description).argParser(parsedBy(parseTimeSpan));
  return defaultMs === undefined ? option : option.default(defaultMs, formatDuration(defaultMs));
}

export function ioTimeoutOption(defaultMs: number): Option {
  return durationOption('--io-timeout <duration>', 'how long to wait for storage that does not answer', defaultMs);
}

export function jsonOption(): Option {
  return new Option('--json', 'print JSON');
}

function adminOption(
  description = "the agent's admin socket (default: ask this user's agents at their default sockets)",
): Option {
  return new Option('--admin <unix:path>', description).env('FOREBAY_ADMIN').argParser(parsedBy(parseAdminAddress));
}

export function formatOption(): Option {
  return new Option('--format <format>', 'treat a new image as raw, whatever its first bytes look like').choices([
    'raw',
  ]);
}

export function ioOption(): Option {
  const description = 'the I/O engine: io_uring, threads, or auto for io_uring where it works (default: auto)';
  const option = new Option('--io <engine>', description).argParser(parsedBy(parseIoSetting));
  // An empty variable counts as one that is not set.
  return process.env.FOREBAY_IO === '' ? option : option.env('FOREBAY_IO');
}

export function configOption(description = 'the configuration, in YAML or JSON'): Option {
  return new Option('--config <file>', description).argParser(nonEmpty);
}

/** For a tool that runs without an agent. */
export function hostIdOption(): Option {
  const description = "with --config, this host's name in the cluster (default: the one that its local pools show)";
  return new Option('--host-id <id>', description).argParser(parsedBy(parseName));
}

/** Adds the options of a command that serves NBD. */
export function withListeners(command: Command): Command {
  return command
    .option(
      '--listen <address>',
      'unix:PATH or HOST:PORT; may be repeated (default: a private Unix socket)',
      parsedBy((text: string, earlier: Address[] | undefined) => [...(earlier ?? []), parseAddress(text)]),
    )
    .option('--metrics <host:port>', 'serve /metrics, /healthz and /readyz over HTTP', parsedBy(parseTcpAddress))
    .option('--socket-mode <octal>', 'who may use the NBD Unix sockets (default: 600)', parsedBy(parseSocketMode))
    .addOption(ioOption())
    .option('--tls-certificates <dir>', 'TLS with X.509: ca-cert.pem, server-cert.pem and server-key.pem', nonEmpty)
    .addOption(
      new Option('--tls-psk <file>', 'TLS with pre-shared keys: lines of USER:HEXKEY')
        .argParser(nonEmpty)
        .conflicts('tlsCertificates'),
    )
    .option('--insecure', 'allow addresses that other machines can reach, without TLS')
    .addOption(adminOption('the socket for commands such as status (default: one that they find by themselves)'));
}

/** Adds the options of a command that asks an agent. */
export function asking(command: Command, ...examples: string[]): Command {
  return withExamples(command.addOption(adminOption()).addOption(jsonOption()), ...examples);
}

export function imageMovedOption(): Option {
  return new Option('--image-moved', 'confirm that the staged writes belong to this renamed or copied image');
}

export function stagingOption(): Option {
  return new Option(
    '--staging <dir>',
    'the pool: a directory on fast storage (default: inside IMAGE.forebay)',
  ).argParser(nonEmpty);
}
