/**
 * A handover moves a disk from a living owner to another host. The log stays where it is, so no data is copied.
 * The host that wants the disk runs `takeDisk`, which has the owner run `releaseDisk`.
 */
import type { RequestOf } from '../api/requests.js';
import type { ClusterEntry } from '../catalog/catalog.js';
import { RecordWriter } from '../catalog/record-writer.js';
import { isPinned, type SharedState } from '../catalog/record.js';
import type { Members } from '../cluster/members.js';
import { ReplacedError } from '../engine/control.js';
import { finishesWithin } from '../util/clock.js';
import { ForebayError, ignore, UsageError } from '../util/errors.js';
import { finish, retryBriefly, unchanged } from '../util/outcome.js';
import { refusal } from '../util/refusal.js';
import type { HostDisk } from './host-disk.js';
import type { HostParts } from './parts.js';
import { retryIfReplaced } from './running-commands.js';
import { readVmDisks } from './vm-colocation.js';

const PRELOAD_WHEN_STOPPING_MS = 2000;

export type HandoverNeeds = Pick<HostParts, 'env' | 'config' | 'storage' | 'membership' | 'peers' | 'disks' | 'engine'>;

type Mover = 'operator' | 'balancer' | 'writes';
type Found = { owner: string; entry: ClusterEntry };

/** The command `disk move --host`, which the balancer uses too. */
export async function moveDisk(needs: HandoverNeeds, request: RequestOf<'move'>): Promise<void> {
  const { disks, membership, peers, storage } = needs;
  await storage.readDisk(request.disk);
  if (request.host !== membership.id) return peers.at(checkUp(membership.members, request.host))(request);
  await takeDisk(needs, disks.ensure(request.disk), request.byBalancer ? 'balancer' : 'operator');
  // An operator who moves a disk to an evacuated host wants that host back in use.
  if (!request.byBalancer) membership.info.closed = false;
}

/**
 * Brings a disk to this host, together with the other disks of its VM.
 * @param by `writes` moves the disk only if its guest writes through this host, and nobody has placed it elsewhere
 */
export function takeDisk(needs: HandoverNeeds, disk: HostDisk, by: Mover): Promise<void> {
  return retryIfReplaced(needs.env.clock, () => tryToTake(needs, disk, by));
}

async function tryToTake(needs: HandoverNeeds, disk: HostDisk, by: Mover): Promise<void> {
  const { engine, env, peers, storage } = needs;
  const { id } = needs.membership;
  const [byOperator, byBalancer] = [by === 'operator', by === 'balancer'];
  const found = by === 'writes' ? await findOwnerToFollow(needs, disk) : await reachOwner(needs, disk);
  if (!found) return;
  const { owner, entry } = found;
  if (byBalancer && isPinned(entry.record.shared)) return;
  if (owner === id) return placeHere(needs, entry, byBalancer);
  // This is checked first, so that a host which lacks the image or a pool leaves the disk where it is.
  const before = await readEntries(storage, await readVmDisks(storage, entry));
  for (const it of before) {
    const [lacking] = await engine.checkCanOwn(it);
    if (!lacking) continue;
    throw new ForebayError(
      `host ${id} cannot use pool ${lacking.pool}, which holds a replica of the log of disk ${it.name}: ${lacking.cause}`,
    );
  }
  const { epoch } = entry.record;
  await peers
    .at(owner)({ command: 'release', disk: disk.name, to: id, epoch, byOperator, byBalancer })
    .catch(async (error: unknown) => {
      if (error instanceof ReplacedError) throw error;
      // The owner may have released the disk although its answer is an error. The catalog shows whether it has.
      if (!byOperator || (await storage.findDisk(disk.name).catch(ignore))?.record.owner?.host !== id) throw error;
    });
  disk.dropLink();
  // A command may have opened the disk here since, and be closing it to remove it. Only a client needs it opened again.
  if (
    by === 'writes' &&
    disk.writers.clients.length === 0 &&
    (await storage.findDisk(disk.name))?.record.epoch !== epoch
  )
    return;
  const state = `host ${owner} has given disk ${disk.name} up, but host ${id} cannot open it, so any host may`;
  const now = (await (byOperator ? finish(env.clock, state, () => disk.reach()) : disk.reach())).owner;
  if (now === id) return;
  if (now !== owner || by === 'writes')
    throw new ForebayError(`disk ${disk.name} went to host ${now} meanwhile. Try again.`);
  await undoPlacing(needs, before);
  throw refusal(
    `host ${id} did not open disk ${disk.name}, so host ${owner} has it again`,
    `See the log of host ${id}`,
  );
}

async function reachOwner({ storage }: HandoverNeeds, disk: HostDisk): Promise<Found> {
  const owner = await disk.reachAfterHandover();
  return { owner, entry: await storage.readDisk(disk.name) };
}

/**
 * Returns nothing if the disk is to stay where it is. It asks only the catalog, because the guest may have stopped and the
 * disk be on its way out. A link would then count as a client, and a disk with no owner would be opened again.
 */
async function findOwnerToFollow({ membership, storage }: HandoverNeeds, disk: HostDisk): Promise<Found | undefined> {
  const { id, members } = membership;
  const entry = await storage.findDisk(disk.name);
  if (!entry) return undefined;
  const { owner, shared } = entry.record;
  if (shared.placed || shared.writer.host !== id) return undefined;
  return owner && owner.host !== id && !members.isGone(owner.host) ? { owner: owner.host, entry } : undefined;
}

/** For a disk that is on this host already. It counts as a running command, so that the disk cannot leave meanwhile. */
async function placeHere(needs: HandoverNeeds, entry: ClusterEntry, byBalancer: boolean): Promise<void> {
  const names = await readVmDisks(needs.storage, entry);
  const disks = disksOfSameVm(needs, entry.name);
  if (disks.some(({ owned, isHandingOver }) => !owned || isHandingOver)) throw changedMeanwhile(entry.name);
  await markPlaced(needs, names, byBalancer).finally(disks[0]!.commands.begin());
}

function changedMeanwhile(disk: string): ReplacedError {
  return new ReplacedError(`disk ${disk} has changed since the move was asked for. Try again.`);
}

/** The owner's side of a handover. The other disks of the same VM go too. */
export async function releaseDisk(
  needs: HandoverNeeds,
  { disk, to, epoch, byOperator, byBalancer }: RequestOf<'release'>,
): Promise<void> {
  const { config, env, storage } = needs;
  const { id } = needs.membership;
  const disks = disksOfSameVm(needs, disk);
  let beforePlacing: ClusterEntry[] | undefined;
  const check = async (): Promise<void> => {
    const { shared } = (await storage.readDisk(disk)).record;
    const isDue = byBalancer
      ? !isPinned(shared) && !disks.some(({ writers }) => writers.hasLocalClient)
      : byOperator || (!shared.placed && shared.writer.host === to);
    if (needs.disks.ensure(disk).owned?.control.entry.record.epoch !== epoch) throw changedMeanwhile(disk);
    if (!isDue) throw new ForebayError(changedMeanwhile(disk).message);
    // A move that no operator asked for is in no hurry, so it never cuts a command short.
    if (!byOperator && disks.some(({ commands }) => !commands.isEmpty))
      throw new ReplacedError(`a command is running on disk ${disk}, or on another disk of its guest. Try again.`);
    const isWrittenElsewhere = ({ name, writers }: HostDisk): boolean =>
      name !== disk && [...writers.sessions].some(({ term, peer = id }) => term !== undefined && peer !== to);
    if (!byOperator && !byBalancer && disks.some(isWrittenElsewhere))
      throw new ForebayError(`another disk of the same guest as ${disk} is written through another host`);
    const names = disks.map(({ name }) => name);
    if (byOperator || byBalancer) beforePlacing = await markPlaced(needs, names, byBalancer);
  };
  const release = (one: HostDisk, checkFirst?: () => Promise<void>): Promise<void> =>
    one.releaseAfterCommands(to, checkFirst, () => preloadOn(needs, to, one.name));
  // One of the VM's other disks may be closed for a reopening at this moment, or have been sent after the first already.
  const releaseIfOwn = (one: HostDisk): Promise<void> =>
    retryIfReplaced(env.clock, async () => {
      await one.settled();
      if (!one.owned) await one.openIfOwn();
      if (one.owned) await release(one);
    });
  const undoUnlessReleased = async (error: unknown): Promise<void> => {
    if (!beforePlacing) throw error;
    const first = await retryBriefly(env.clock, () => storage.readDisk(disks[0]!.name));
    if ((first.record.owner?.host ?? id) !== id) return;
    await undoPlacing(needs, beforePlacing);
    await disks[0]!.reach().catch(ignore);
    throw unchanged(error);
  };
  // Only the first disk decides the outcome. If another one fails to leave now, `VmColocation` sends it after the first.
  const releasing = release(disks[0]!, check)
    .catch(undoUnlessReleased)
    .then(() => Promise.allSettled(disks.slice(1).map(releaseIfOwn)));
  if (await finishesWithin(env.clock, config.ioTimeoutMs, releasing)) return;
  throw new ForebayError(`the storage of disk ${disk} does not answer. The disk moves once it does.`);
}

/**
 * Has the next owner read the disk's log ahead. Destaging stands still meanwhile, so the wait is limited. If the
 * preloading fails, the handover only pauses the guest for longer.
 */
export async function preloadOn(
  { config, disks, env, peers }: Pick<HandoverNeeds, 'config' | 'disks' | 'env' | 'peers'>,
  next: string,
  disk: string,
): Promise<void> {
  const limitMs = disks.isStopping ? PRELOAD_WHEN_STOPPING_MS : config.ioTimeoutMs / 2;
  await finishesWithin(env.clock, limitMs, peers.at(next)({ command: 'prepare', disk }));
}

/** Returns the id if that host is up, and refuses otherwise. */
export function checkUp(members: Members, id: string): string {
  const up = members.up().map((member) => member.id);
  if (up.includes(id)) return id;
  throw new UsageError(`no host named ${id} is up. The hosts that are up: ${up.join(', ')}.`);
}

/** The VM's first disk comes first. It refuses while some of the disks are on other hosts. */
function disksOfSameVm({ disks, engine }: HandoverNeeds, name: string): HostDisk[] {
  const { members = [name], missing = [] } = engine.vmGroups.of(name) ?? {};
  if (missing.length === 0) return members.map((member) => disks.ensure(member));
  throw new ReplacedError(`disk ${name} is waiting for ${missing.join(', ')} of the same guest. Try again.`);
}

function readEntries(storage: HandoverNeeds['storage'], disks: readonly string[]): Promise<ClusterEntry[]> {
  return Promise.all(disks.map((name) => storage.readDisk(name)));
}

/**
 * A placed disk stays with its owner, and does not follow its guest's writes. This marks all of the disks or none.
 * It returns their entries as they were, for `undoPlacing`.
 */
async function markPlaced(needs: HandoverNeeds, disks: readonly string[], byBalancer = false): Promise<ClusterEntry[]> {
  const decide = (shared: SharedState): Partial<SharedState> => ({
    placed: true,
    isBalanced: (byBalancer && !isPinned(shared)) || undefined,
  });
  const before = await readEntries(needs.storage, disks);
  for (const [at, entry] of before.entries()) {
    const record = RecordWriter.withoutEpoch(needs.storage.catalog, entry);
    await record.changeSettings(decide, { readBack: true }).catch(async (error: unknown) => {
      await undoPlacing(needs, before.slice(0, at));
      throw error;
    });
  }
  return before;
}

async function undoPlacing({ env, storage }: HandoverNeeds, before: readonly ClusterEntry[]): Promise<void> {
  for (const entry of before) {
    const { placed, isBalanced } = entry.record.shared;
    await finish(env.clock, `disk ${entry.name} has not moved, but may no longer follow its guest`, () =>
      RecordWriter.withoutEpoch(storage.catalog, entry).changeSettings(() => ({ placed, isBalanced })),
    );
  }
}
