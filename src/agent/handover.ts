/** Moves a disk from a living owner to another host. The log stays where it is. */
import { rankByLoad } from '../cluster/members.js';
import { finishesWithin } from '../io/clock.js';
import { errorMessage, ForebayError, ignore, UsageError } from '../io/errors.js';
import { forEachInParallel } from '../io/parallel.js';
import type { ClusterAgent } from './cluster-agent.js';
import type { ClusterDisk } from './cluster-disk.js';
import type { RequestOf } from './requests.js';
import { findForOwning } from './tenure.js';
import type { Tenure } from './tenure.js';

const HANDOVERS_AT_ONCE = 8;
const PREPARE_WHEN_STOPPING_MS = 2000;

/** Brings a disk to this host. Without an operator behind it, only if its guest writes here and nobody placed it. */
export async function takeDisk(agent: ClusterAgent, disk: ClusterDisk, byOperator: boolean): Promise<void> {
  const { id, storage } = agent.host;
  const { owner } = await disk.reach();
  const entry = await storage.readDisk(disk.name);
  const { placed, writer } = entry.record.shared;
  if (!byOperator && (placed || writer.host !== id)) return;
  if (owner === id) {
    if (byOperator) await storage.changeShared(entry, () => ({ placed: true }));
    return;
  }
  // Tried first, so that a host that lacks the image or the pool leaves the disk where it is.
  const { image, copies } = await findForOwning(agent.host, entry);
  await image.close();
  const [lacking] = copies?.unusable ?? [];
  if (lacking) {
    throw new ForebayError(
      `host ${id} cannot use pool ${lacking.pool}, which holds a copy of the log of disk ${disk.name}: ${lacking.cause}`,
    );
  }
  await agent.at(owner)({ command: 'release', disk: disk.name, to: id, epoch: entry.record.epoch, byOperator });
  if (!disk.tenure) disk.dropLink();
  const now = (await disk.reach()).owner;
  if (now !== id) throw new ForebayError(`disk ${disk.name} went to host ${now} meanwhile. Try again.`);
}

export async function releaseDisk(
  agent: ClusterAgent,
  { disk, to, epoch, byOperator }: RequestOf<'release'>,
): Promise<void> {
  const { config, env, storage } = agent.host;
  const check = async (tenure: Tenure): Promise<void> => {
    const entry = await storage.readDisk(disk);
    const { placed, writer } = entry.record.shared;
    if (tenure.entry.record.epoch !== epoch || (!byOperator && (placed || writer.host !== to))) {
      throw new ForebayError(`disk ${disk} has changed since the move was asked for. Try again.`);
    }
    if (byOperator) await storage.changeShared(entry, () => ({ placed: true }));
  };
  const releasing = agent.disk(disk).release(to, check, () => tellToPrepare(agent, to, disk));
  if (await finishesWithin(env.clock, config.ioTimeoutMs, releasing)) return;
  throw new ForebayError(`the storage of disk ${disk} does not answer. The disk moves once it does.`);
}

export async function moveDisk(agent: ClusterAgent, request: RequestOf<'move'>): Promise<void> {
  const { id, storage } = agent.host;
  await storage.readDisk(request.disk);
  if (request.host !== id) return agent.at(upHost(agent, request.host))(request);
  await takeDisk(agent, agent.disk(request.disk), true);
  agent.host.card.closed = false;
}

export async function evacuate(
  agent: ClusterAgent,
  request: RequestOf<'evacuate'>,
): Promise<{ disk: string; host: string }[]> {
  const { card, id } = agent.host;
  if (request.host !== id) return agent.at(upHost(agent, request.host))(request);
  const nextHost = spreadOverOthers(agent);
  const moves = agent.ownDisks().map(({ name }) => ({ disk: name, host: nextHost() }));
  if (moves.some((move) => move.host === undefined))
    throw new ForebayError(`no other host can take the disks of host ${id}. Start one first.`);
  card.closed = true;
  const failures: string[] = [];
  const planned = moves as { disk: string; host: string }[];
  await forEachInParallel(planned, HANDOVERS_AT_ONCE, (move) =>
    agent
      .at(move.host)({ command: 'move', ...move })
      .catch((error: unknown) => void failures.push(`${move.disk}: ${errorMessage(error)}`)),
  );
  if (failures.length > 0) throw new ForebayError(`these disks are still on host ${id}:\n${failures.join('\n')}`);
  return planned;
}

/** For an agent that is stopping. With no other host, a disk waits for this one to start again. */
export async function handAllOver(agent: ClusterAgent): Promise<void> {
  const { env, id } = agent.host;
  const nextHost = spreadOverOthers(agent);
  await Promise.all(
    [...agent.disks.values()].map(async (disk) => {
      disk.shut();
      await disk.settled();
      if (!disk.tenure) return;
      const next = nextHost(disk.writers.current.host) ?? id;
      try {
        await disk.release(next, undefined, next === id ? undefined : () => tellToPrepare(agent, next, disk.name));
        if (next !== id) agent.at(next)({ command: 'open', disk: disk.name }).catch(ignore);
      } catch (error) {
        env.logger.error({ disk: disk.name, cause: errorMessage(error) }, 'could not hand the disk over');
      }
    }),
  );
}

/** Destaging stands still meanwhile, so the wait is short. Without its head start a handover is only slower. */
async function tellToPrepare(agent: ClusterAgent, next: string, disk: string): Promise<void> {
  const limitMs = agent.isStopping ? PREPARE_WHEN_STOPPING_MS : agent.host.config.ioTimeoutMs / 2;
  await finishesWithin(agent.host.env.clock, limitMs, agent.at(next)({ command: 'prepare', disk }));
}

/** Gives the preferred host if that takes disks, and else the least loaded one, counting those already given. */
function spreadOverOthers({ host }: ClusterAgent): (preferred?: string | null) => string | undefined {
  const others = host.members.up().filter((member) => member.id !== host.id);
  const coming = new Map<string, number>();
  return (preferred) => {
    const ranking = rankByLoad(others, coming);
    const chosen = ranking.find((id) => id === preferred) ?? ranking[0];
    if (chosen) coming.set(chosen, (coming.get(chosen) ?? 0) + 1);
    return chosen;
  };
}

function upHost({ host }: ClusterAgent, id: string): string {
  const up = host.members.up().map((member) => member.id);
  if (up.includes(id)) return id;
  throw new UsageError(`no host named ${id} is up. These are: ${up.join(', ')}.`);
}
