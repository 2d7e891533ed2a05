/** How a command finds a running agent, and asks it. */
import { adminClient } from '../agent/admin.js';
import type { Ask, Request, Result } from '../agent/requests.js';
import { findAdminAddresses } from '../agent/runtime-directory.js';
import type { UnixAddress } from '../io/address.js';
import { ForebayError, UsageError } from '../io/errors.js';
import { createLogger, showingProgress } from './output.js';

export interface AskOptions {
  admin?: UnixAddress;
  json?: boolean;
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

/** The copying goes on if this is interrupted. */
export async function awaitCopy(ask: Ask, disk: string, name: string): Promise<void> {
  await askWithProgress(ask, { command: 'awaitCopy', disk, name }, 'copying', disk);
}
