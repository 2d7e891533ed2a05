/** The arguments that several commands share. */
import { InvalidArgumentError, Option } from 'commander';
import type { Command } from 'commander';
import { adminClient } from '../agent/admin.js';
import { parseName } from '../agent/names.js';
import type { Ask } from '../agent/requests.js';
import { findAdminAddresses } from '../agent/runtime-directory.js';
import { parseAddress, parseAdminAddress, parseSocketMode, parseTcpAddress } from '../io/address.js';
import type { Address, UnixAddress } from '../io/address.js';
import { errorMessage, ForebayError, UsageError } from '../io/errors.js';
import { formatDuration, formatSize, parseSize, parseTimeSpan, within } from '../io/units.js';
import { withExamples } from './examples.js';

const LONGEST_IDENTITY = 256;
const MOST_IDENTITIES = 64;

export interface AskOptions {
  admin?: UnixAddress;
  json?: boolean;
}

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

export function addIdentity(text: string, earlier: string[] = []): string[] {
  if (text === '' || text.length > LONGEST_IDENTITY || /\p{Cc}/u.test(text) || earlier.length >= MOST_IDENTITIES)
    throw new UsageError(`Name up to ${MOST_IDENTITIES}, each of 1 to ${LONGEST_IDENTITY} printable characters.`);
  return [...earlier, text];
}

export function durationOption(flags: string, description: string, defaultMs?: number): Option {
  const option = new Option(flags, description).argParser(parsedBy(parseTimeSpan));
  return defaultMs === undefined ? option : option.default(defaultMs, formatDuration(defaultMs));
}

export function ioTimeoutOption(defaultMs: number): Option {
  return durationOption('--io-timeout <duration>', 'how long to wait for silent storage', defaultMs);
}

export function jsonOption(): Option {
  return new Option('--json', 'print JSON');
}

function adminOption(
  description = "the agent's admin socket (default: this user's agents that have none set)",
): Option {
  return new Option('--admin <unix:path>', description).env('FOREBAY_ADMIN').argParser(parsedBy(parseAdminAddress));
}

export function formatOption(): Option {
  return new Option('--format <format>', 'take a new image as raw, whatever it looks like').choices(['raw']);
}

export function configOption(description = 'the configuration, in YAML or JSON'): Option {
  return new Option('--config <file>', description).argParser(nonEmpty);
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
    .option('--tls-certificates <dir>', 'TLS with X.509: ca-cert.pem, server-cert.pem and server-key.pem', nonEmpty)
    .addOption(
      new Option('--tls-psk <file>', 'TLS with pre-shared keys: lines of USER:HEXKEY')
        .argParser(nonEmpty)
        .conflicts('tlsCertificates'),
    )
    .option('--insecure', 'allow addresses that other machines can reach, without TLS')
    .addOption(adminOption('the socket for the other commands (default: one that they find)'));
}

/** Adds the options of a command that asks an agent. */
export function asking(command: Command, ...examples: string[]): Command {
  return withExamples(command.addOption(adminOption()).addOption(jsonOption()), ...examples);
}

export function imageMovedOption(): Option {
  return new Option('--image-moved', 'the image is the one that the staged writes are for, renamed or copied');
}

export function stagingOption(): Option {
  return new Option(
    '--staging <dir>',
    'the pool: a directory on fast storage (default: inside IMAGE.forebay)',
  ).argParser(nonEmpty);
}

/** One agent of each cluster, and each `forebay serve`. */
export async function reachAgents(admin: UnixAddress | undefined): Promise<{ ask: Ask; cluster: string | null }[]> {
  const agents: { ask: Ask; cluster: string | null }[] = [];
  for (const ask of (admin ? [admin] : await findAdminAddresses()).map(adminClient)) {
    const cluster = await ask({ command: 'identify' });
    if (cluster === null || !agents.some((agent) => agent.cluster === cluster)) agents.push({ ask, cluster });
  }
  if (agents.length > 0) return agents;
  throw new ForebayError(
    'no agent of this user is at a default socket. Start one with forebay serve or forebay agent, or name its socket with ' +
      '--admin. To drain a disk that is not being served, use forebay recover.',
  );
}

export async function reachCluster({ admin }: AskOptions): Promise<Ask> {
  const agents = await reachAgents(admin);
  const members = agents.filter((agent) => agent.cluster !== null);
  if (members.length <= 1) return (members[0] ?? agents[0]!).ask;
  throw new UsageError(
    `agents of several clusters run here (${members.map((it) => it.cluster).join(', ')}). Choose one with --admin.`,
  );
}
