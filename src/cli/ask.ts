/** How a command finds a running agent, and asks it. */
import { adminClient } from '../api/admin.js';
import type { Ask, Request, Result } from '../api/requests.js';
import { findAdminAddresses } from '../frontend/runtime-directory.js';
import { formatAddress, type UnixAddress } from '../io/address.js';
import type { Unread } from '../storage/unread.js';
import { errorMessage, ForebayError, UsageError } from '../util/errors.js';
import { createLogger, showingProgress } from './output.js';

export interface AskOptions {
  admin?: UnixAddress;
  json?: boolean;
}

export interface LocalAgent {
  readonly ask: Ask;
  /** Its admin socket, as `--admin` takes it. */
  readonly socket: string;
  /** Null for `forebay serve`. */
  readonly cluster: string | null;
}

/** Finds one agent of each cluster, and each `forebay serve`. Fails unless at least one of them answers. */
export async function reachAgents(admin: UnixAddress | undefined): Promise<{ agents: LocalAgent[]; unread: Unread[] }> {
  const agents: LocalAgent[] = [];
  const unread: Unread[] = [];
  for (const address of admin ? [admin] : await findAdminAddresses()) {
    const [ask, socket] = [adminClient(address), formatAddress(address)];
    try {
      const agent = { ask, socket, cluster: await ask({ command: 'identify' }) };
      const matches = await Promise.all(agents.map((other) => areOfOneCluster(agent, other)));
      if (!matches.includes(true)) agents.push(agent);
    } catch (error) {
      unread.push({ kind: 'agent', name: socket, cause: errorMessage(error) });
    }
  }
  if (agents.length > 0) return { agents, unread };
  throw new ForebayError(
    unread.map(({ cause }) => cause).join('\n') ||
      'no agent was found. Start one with forebay serve or forebay agent. If one runs as another user or with its own ' +
        '--admin socket, name that with --admin. To drain a disk that is not being served, use forebay recover.',
  );
}

/** Two clusters may have the same name, such as the default one. Their catalogs tell them apart. */
async function areOfOneCluster(one: LocalAgent, other: LocalAgent): Promise<boolean> {
  if (one.cluster === null || one.cluster !== other.cluster) return false;
  const ids = await Promise.all([one, other].map(({ ask }) => unlessOlderAgent(ask({ command: 'identifyCatalog' }))));
  return ids.includes(undefined) || ids[0] === ids[1];
}

/** Gives `undefined` if the agent does not know the request, as after an upgrade and before the agent's restart. */
export async function unlessOlderAgent<T>(answer: Promise<T>): Promise<T | undefined> {
  try {
    return await answer;
  } catch (error) {
    if (error instanceof UsageError && error.message.includes('does not know this command')) return undefined;
    throw error;
  }
}

/** Finds the one agent that a command for a cluster is meant for. */
export async function reachCluster({ admin }: AskOptions): Promise<Ask> {
  const { agents, unread } = await reachAgents(admin);
  // The agent that is silent may be the one that the command is meant for.
  if (unread[0]) throw new ForebayError(unread[0].cause);
  const members = agents.filter((agent) => agent.cluster !== null);
  if (members.length <= 1) return (members[0] ?? agents[0]!).ask;
  const choices = members.map(({ cluster, socket }) => `${cluster} at ${socket}`).join(', ');
  throw new UsageError(`agents of several clusters run here (${choices}). Choose one with --admin.`);
}

export async function askCluster<Asked extends Request>(
  options: AskOptions,
  request: Asked,
): Promise<Result<Asked['command']>> {
  return (await reachCluster(options))(request);
}

/** For a request that may take long. The progress bar reads "DOING SUBJECT". */
export async function askWithProgress<Asked extends Request>(
  ask: Ask,
  request: Asked,
  doing: string,
  subject: string,
): Promise<Result<Asked['command']>> {
  return showingProgress(await createLogger(), subject, (onProgress) => ask(request, onProgress), doing);
}

/** The agent goes on copying if this command is interrupted. */
export async function awaitCopy(ask: Ask, disk: string, name: string): Promise<void> {
  await askWithProgress(ask, { command: 'awaitCopy', disk, name }, 'copying', disk);
}
