/** Moves a disk from a living owner to another host. The log stays where it is. */
import { isPinned } from '../catalog/record.js';
import type { SharedState } from '../catalog/record.js';
import { rankByLoad } from '../cluster/members.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, ignore, UsageError } from '../util/errors.js';
import { forEachInParallel, Semaphore } from '../util/parallel.js';
import type { ClusterAgent } from '../agent/agent.js';
import type { HostDisk } from './host-disk.js';
import type { Host } from './host.js';
import { causeOf, changeOrReadBack, finish, retryBriefly, unchanged } from '../util/outcome.js';
import { refusal } from '../util/refusal.js';
import type { RequestOf } from '../api/requests.js';
import type { ClusterEntry, Storage } from '../storage/storage.js';
import { findForOwning } from '../engine/owned-disk.js';
import { readVmDisks } from '../agent/commands/set-vm.js';

const HANDOVERS_AT_ONCE = 8;
const PREPARE_WHEN_STOPPING_MS = 2000;
/** If all disks were closed at once, none would be done when time runs out. A disk that hangs gives up its turn. */
const WHEN_STOPPING = { handoversAtOnce: 64, longestTurnMs: 1000 };

/** Brings a disk to this host. For its writes, only if its guest writes here and nobody placed it. */
export async function takeDisk(
  agent: ClusterAgent,
  disk: HostDisk,
  by: 'operator' | 'balancer' | 'writes',
): Promise<void> {
  const { env, id, storage } = agent.host;
  const isToStay = ({ record: { shared } }: ClusterEntry): boolean => shared.placed || shared.writer.host !== id;
  // Its owner would take a new link for a client, and refuse to remove the disk.
  if (by === 'writes' && !disk.route && isToStay(await storage.readDisk(disk.name))) return;
  const { owner } = await disk.reach();
  const entry = await storage.readDisk(disk.name);
  const [byOperator, byBalancer] = [by === 'operator', by === 'balancer'];
  if (by === 'writes' && isToStay(entry)) return;
  if (byBalancer && isPinned(entry.record.shared)) return;
  if (owner === id) {
    if (by !== 'writes') await place(agent.host, await readVmDisks(storage, entry), byBalancer);
    return;
  }
  // Tried first, so that a host that lacks the image or the pool leaves the disk where it is.
  const before = await readEntries(storage, await readVmDisks(storage, entry));
  for (const it of before) await checkCanOwn(agent.host, it);
  const { epoch } = entry.record;
  await agent
    .at(owner)({ command: 'release', disk: disk.name, to: id, epoch, byOperator, byBalancer })
    .catch(async (error: unknown) => {
      // The owner may have given the disk up, and only have failed to learn that.
      if (!byOperator || (await storage.findDisk(disk.name).catch(ignore))?.record.owner?.host !== id) throw error;
    });
  if (!disk.owned) disk.dropLink();
  const state = `host ${owner} has given disk ${disk.name} up, but host ${id} cannot open it, so any host may`;
  const now = (await (byOperator ? finish(env.clock, state, () => disk.reach()) : disk.reach())).owner;
  if (now === id) return;
  if (now !== owner || by === 'writes')
    throw new ForebayError(`disk ${disk.name} went to host ${now} meanwhile. Try again.`);
  await unplace(agent.host, before);
  throw refusal(
    `host ${id} did not open disk ${disk.name}, so host ${owner} has it again`,
    `See the log of host ${id}`,
  );
}

function readEntries(storage: Storage, disks: readonly string[]): Promise<ClusterEntry[]> {
  return Promise.all(disks.map((name) => storage.readDisk(name)));
}

async function checkCanOwn(host: Host, entry: ClusterEntry): Promise<void> {
  const { image, copies } = await findForOwning(host, entry);
  await image.close();
  const [lacking] = copies?.unusable ?? [];
  if (!lacking) return;
  throw new ForebayError(
    `host ${host.id} cannot use pool ${lacking.pool}, which holds a copy of the log of disk ${entry.name}: ${lacking.cause}`,
  );
}

/** Keeps all of the disks with their next owner, or none. It gives their entries as they were. */
async function place(host: Host, disks: readonly string[], byBalancer = false): Promise<ClusterEntry[]> {
  const decide = (shared: SharedState): Partial<SharedState> => ({
    placed: true,
    isBalanced: (byBalancer && !isPinned(shared)) || undefined,
  });
  const before = await readEntries(host.storage, disks);
  for (const [at, entry] of before.entries()) {
    await changeOrReadBack(host, entry, decide).catch(async (error: unknown) => {
      await unplace(host, before.slice(0, at));
      throw error;
    });
  }
  return before;
}

async function unplace({ env, storage }: Host, before: readonly ClusterEntry[]): Promise<void> {
  for (const entry of before) {
    const { placed, isBalanced } = entry.record.shared;
    await finish(env.clock, `disk ${entry.name} has not moved, but may no longer follow its guest`, () =>
      storage.changeShared(entry, () => ({ placed, isBalanced })),
    );
  }
}

/** The other disks of its guest go too. */
export async function releaseDisk(
  agent: ClusterAgent,
  { disk, to, epoch, byOperator, byBalancer }: RequestOf<'release'>,
): Promise<void> {
  const { config, env, id, storage } = agent.host;
  const disks = agent.vmColocation.together(agent.disk(disk));
  let unplaced: ClusterEntry[] | undefined;
  const check = async (): Promise<void> => {
    const { shared } = (await storage.readDisk(disk)).record;
    const isDue = byBalancer
      ? !isPinned(shared) && !disks.some(({ writers }) => writers.hasLocalClient)
      : byOperator || (!shared.placed && shared.writer.host === to);
    if (agent.disk(disk).owned?.entry.record.epoch !== epoch || !isDue) {
      throw new ForebayError(`disk ${disk} has changed since the move was asked for. Try again.`);
    }
    const isWrittenElsewhere = ({ name, writers }: HostDisk): boolean =>
      name !== disk && [...writers.sessions].some(({ term, peer = id }) => term !== undefined && peer !== to);
    if (!byOperator && !byBalancer && disks.some(isWrittenElsewhere))
      throw new ForebayError(`another disk of the same guest as ${disk} is written through another host`);
    const names = disks.map(({ name }) => name);
    if (byOperator || byBalancer) unplaced = await place(agent.host, names, byBalancer);
  };
  const release = (one: HostDisk, first?: () => Promise<void>): Promise<void> =>
    one.release(to, first, () => tellToPrepare(agent, to, one.name));
  const undoUnlessReleased = async (error: unknown): Promise<void> => {
    if (!unplaced) throw error;
    const first = await retryBriefly(env.clock, () => storage.readDisk(disks[0]!.name));
    if ((first.record.owner?.host ?? id) !== id) return;
    await unplace(agent.host, unplaced);
    await disks[0]!.reach().catch(ignore);
    throw unchanged(error);
  };
  // The others would follow the first in any case.
  const releasing = release(disks[0]!, check)
    .catch(undoUnlessReleased)
    .then(() => Promise.allSettled(disks.slice(1).map((it) => release(it))));
  if (await finishesWithin(env.clock, config.ioTimeoutMs, releasing)) return;
  throw new ForebayError(`the storage of disk ${disk} does not answer. The disk moves once it does.`);
}

export async function moveDisk(agent: ClusterAgent, request: RequestOf<'move'>): Promise<void> {
  const { id, storage } = agent.host;
  await storage.readDisk(request.disk);
  if (request.host !== id) return agent.at(upHost(agent, request.host))(request);
  await takeDisk(agent, agent.disk(request.disk), request.byBalancer ? 'balancer' : 'operator');
  if (!request.byBalancer) agent.host.card.closed = false;
}

export async function evacuate(
  agent: ClusterAgent,
  request: RequestOf<'evacuate'>,
): Promise<{ disk: string; host: string }[]> {
  const { card, id, storage } = agent.host;
  if (request.host !== id) return agent.at(upHost(agent, request.host))(request);
  // A disk that the catalog gives to this host may not be open at this moment, and would be left behind.
  const own = (await storage.surveyDisks()).entries.filter(({ record }) => record.owner?.host === id);
  await Promise.allSettled(own.map(({ name }) => agent.disk(name).reach()));
  const nextHost = spreadOverOthers(agent);
  const moves = agent
    .ownDisks()
    .map(({ name, owned }) => ({ disk: name, vm: owned!.shared.vm?.name }))
    .map(({ disk, vm }) => ({ disk, vm, host: nextHost(vm) }));
  if (moves.some((move) => move.host === undefined))
    throw new ForebayError(`no other host can take the disks of host ${id}. Start one first.`);
  const wasClosed = card.closed;
  card.closed = true;
  const failures: string[] = [];
  const planned = moves.map(({ disk, host }) => ({ disk, host: host! }));
  // One move takes all of a guest's disks.
  const needed = planned.filter((_, at) => !moves[at]!.vm || moves.findIndex(({ vm }) => vm === moves[at]!.vm) === at);
  await forEachInParallel(needed, HANDOVERS_AT_ONCE, (move) =>
    agent
      .at(move.host)({ command: 'move', ...move })
      .catch((error: unknown) => void failures.push(`${move.disk}: ${causeOf(error)}`)),
  );
  // A host that has given nothing away goes on taking disks, as it did before.
  if (failures.length > 0 && failures.length === needed.length && !agent.isStopping) card.closed = wasClosed;
  if (failures.length > 0) throw new ForebayError(`these disks are still on host ${id}:\n${failures.join('\n')}`);
  return planned;
}

/** For an agent that is stopping. With no other host, a disk waits for this one to start again. */
export async function handAllOver(agent: ClusterAgent): Promise<void> {
  const { env, id } = agent.host;
  const nextHost = spreadOverOthers(agent);
  const handOver = async (disk: HostDisk): Promise<void> => {
    if (!disk.owned) return;
    const next = nextHost(disk.owned.shared.vm?.name, disk.writers.current.host) ?? id;
    try {
      await disk.release(next, undefined, next === id ? undefined : () => tellToPrepare(agent, next, disk.name));
      if (next !== id) agent.at(next)({ command: 'open', disk: disk.name }).catch(ignore);
    } catch (error) {
      env.logger.error({ disk: disk.name, cause: errorMessage(error) }, 'could not hand the disk over');
    }
  };
  const turns = new Semaphore(WHEN_STOPPING.handoversAtOnce);
  await Promise.all(
    [...agent.disks.values()].map(async (disk) => {
      disk.shut();
      await disk.settled();
      let handing: Promise<void> | undefined;
      await turns.take(() => finishesWithin(env.clock, WHEN_STOPPING.longestTurnMs, (handing = handOver(disk))));
      await handing;
    }),
  );
}

/** Destaging stands still meanwhile, so the wait is short. Without its head start a handover is only slower. */
async function tellToPrepare(agent: ClusterAgent, next: string, disk: string): Promise<void> {
  const limitMs = agent.isStopping ? PREPARE_WHEN_STOPPING_MS : agent.host.config.ioTimeoutMs / 2;
  await finishesWithin(agent.host.env.clock, limitMs, agent.at(next)({ command: 'prepare', disk }));
}

/** Gives a guest's disks one host: the preferred one if that takes disks, and else the least loaded, counting those given. */
function spreadOverOthers({
  host,
}: ClusterAgent): (vm: string | undefined, preferred?: string | null) => string | undefined {
  const others = host.members.up().filter((member) => member.id !== host.id);
  const coming = new Map<string, number>();
  const byVm = new Map<string | undefined, string>();
  return (vm, preferred) => {
    const ranking = rankByLoad(others, coming);
    const chosen = byVm.get(vm) ?? ranking.find((id) => id === preferred) ?? ranking[0];
    if (chosen) coming.set(chosen, (coming.get(chosen) ?? 0) + 1);
    if (chosen && vm) byVm.set(vm, chosen);
    return chosen;
  };
}

function upHost({ host }: ClusterAgent, id: string): string {
  const up = host.members.up().map((member) => member.id);
  if (up.includes(id)) return id;
  throw new UsageError(`no host named ${id} is up. These are: ${up.join(', ')}.`);
}
