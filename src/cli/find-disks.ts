/** Finds disks by asking every agent on this host: one of each cluster, and each `forebay serve`. */
import type { Ask } from '../api/requests.js';
import type { DiskReport, Status } from '../api/status.js';
import type { InventoryScope } from '../storage/inventory.js';
import { describeUnread, type Unread } from '../storage/unread.js';
import { errorMessage, ForebayError, UsageError } from '../util/errors.js';
import { reachAgents, type AskOptions, type LocalAgent } from './ask.js';

interface Answers {
  readonly answers: { readonly agent: LocalAgent; readonly status: Status }[];
  /** The agents that did not answer, and whatever the other agents could not read. */
  readonly unread: Unread[];
}

/** Fails unless at least one agent answers. An older agent and `forebay serve` ignore the scope, and list all. */
export async function askForStatus({ admin }: AskOptions, { disks, isPatient }: InventoryScope = {}): Promise<Answers> {
  const { agents, unread } = await reachAgents(admin);
  const asking = agents.map(async (agent) => {
    try {
      return [{ agent, status: await agent.ask({ command: 'status', disks: disks && [...disks], isPatient }) }];
    } catch (error) {
      unread.push({ kind: 'agent', name: agent.socket, cause: errorMessage(error) });
      return [];
    }
  });
  const answers = (await Promise.all(asking)).flat();
  if (answers.length === 0) throw new ForebayError(unread.map(({ cause }) => cause).join('\n'));
  return { answers, unread: [...unread, ...answers.flatMap(({ status }) => status.unread ?? [])] };
}

export async function combinedStatus(options: AskOptions): Promise<Status> {
  const { answers, unread } = await askForStatus(options);
  const all = answers.map(({ status }) => status);
  return {
    ...(all.find((it) => it.cluster !== null) ?? all[0]!),
    datastores: all.flatMap((it) => it.datastores),
    disks: all.flatMap((it) => it.disks),
    unread,
    silentHosts: all.flatMap((it) => it.silentHosts ?? []),
  };
}

/** Finds any disk that `forebay status` lists. Of two with one name, a cluster's comes before that of `forebay serve`. */
export async function findListedDisk(options: AskOptions, name: string): Promise<DiskReport> {
  const { answers, unread } = await askForStatus(options, { disks: [name] });
  const found = answers.flatMap(({ agent, status }) =>
    status.disks.flatMap((disk) => (disk.name === name ? { agent, disk } : [])),
  );
  const inClusters = found.filter(({ agent }) => agent.cluster !== null);
  const [first, second] = inClusters.length > 0 ? inClusters : found;
  if (!first) throw diskNotFound(name, unread);
  if (!second) return first.disk;
  const choices = found.map(({ agent, disk }) => `${disk.image} at ${agent.socket}`).join(', ');
  throw new UsageError(`several agents here have a disk named ${name} (${choices}). Choose one with --admin.`);
}

/** Asks one agent about one disk. */
export async function describeDisk(ask: Ask, name: string): Promise<DiskReport> {
  const { disks, unread = [] } = await ask({ command: 'status', disks: [name] });
  const disk = disks.find((it) => it.name === name);
  if (disk) return disk;
  throw diskNotFound(name, unread);
}

/** Says that there is no such disk only if everything that could list it was read. */
export function diskNotFound(name: string, unread: readonly Unread[]): ForebayError {
  const gap =
    unread.find((it) => it.kind === 'disk' && it.name === name) ??
    unread.find((it) => it.kind === 'agent' || it.kind === 'catalog');
  if (gap) return new ForebayError(`the state of disk ${name} is not known: ${describeUnread(gap)}`);
  return new ForebayError(`there is no disk named ${name}. List the disks with: forebay disk list`);
}
