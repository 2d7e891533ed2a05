/** Hands all of this host's disks to other hosts: because an operator asks for it, or because the agent is stopping. */
import type { RequestOf } from '../api/requests.js';
import { wholeHolders } from '../catalog/host-pools.js';
import { rankByLoad } from '../cluster/members.js';
import type { DiskControl } from '../engine/control.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import { causeOf } from '../util/outcome.js';
import { forEachInParallel, Semaphore } from '../util/parallel.js';
import { checkUp, preloadOn, type HandoverNeeds } from './handover.js';
import type { HostDisk } from './host-disk.js';

const HANDOVERS_AT_ONCE = 8;
/**
 * A stop has a time limit. If all disks were closed at once, none would be done when the time runs out, so they take
 * turns. A disk whose storage hangs gives up its turn.
 */
const WHEN_STOPPING = { handoversAtOnce: 64, longestTurnMs: 1000 };

export async function evacuate(
  { disks, membership, peers, storage }: HandoverNeeds,
  request: RequestOf<'evacuate'>,
): Promise<{ disk: string; host: string }[]> {
  const { id, info, members } = membership;
  if (request.host !== id) return peers.at(checkUp(members, request.host))(request);
  // The roster is a moment behind, so it may not show yet that another host was evacuated just before this one.
  const { answers } = await peers.poll((ask) => ask({ command: 'ownLoad' }));
  const isOpen = new Map(answers.map((it) => [it.id, it.isOpen]));
  // A disk that the catalog gives to this host may not be open at this moment, and would be left behind.
  const own = (await storage.surveyDisks()).entries.filter(({ record }) => record.owner?.host === id);
  // A disk is noted when it is reached, because it may be closed for a reopening soon after.
  const noted = new Map<string, DiskControl>();
  const note = ({ name, owned }: HostDisk): void => void (owned && noted.set(name, owned.control));
  await Promise.allSettled(own.map(({ name }) => disks.ensure(name)).map((it) => it.reach().then(() => note(it))));
  disks.owned().forEach(note);
  const chooseHost = spreadOverOthers(membership, isOpen);
  const moves = [...disks.values()]
    .filter(({ name }) => noted.has(name))
    .map(({ name }) => {
      const { latest, settings } = noted.get(name)!;
      const vm = settings.vm?.name;
      const host = chooseHost(vm, wholeHolders(latest.record));
      if (host === undefined)
        throw new ForebayError(`no other host can take the disks of host ${id}. Start one first.`);
      return { disk: name, vm, host };
    });
  const wasClosed = info.closed;
  info.closed = true;
  // One move takes all the disks of a VM, so only the first disk of each is asked for.
  const needed = moves.filter((move) => !move.vm || moves.find(({ vm }) => vm === move.vm) === move);
  const failures: string[] = [];
  await forEachInParallel(needed, HANDOVERS_AT_ONCE, ({ disk, host }) =>
    peers
      .at(host)({ command: 'move', disk, host })
      .catch((error: unknown) => void failures.push(`${disk}: ${causeOf(error)}`)),
  );
  // A host that has given nothing away goes on taking disks, as it did before.
  if (failures.length > 0 && failures.length === needed.length && !disks.isStopping) info.closed = wasClosed;
  if (failures.length > 0) throw new ForebayError(`these disks are still on host ${id}:\n${failures.join('\n')}`);
  return moves.map(({ disk, host }) => ({ disk, host }));
}

/** For an agent that is stopping. If there is no other host, the disks wait for this one to start again. */
export async function handAllOver(needs: HandoverNeeds): Promise<void> {
  const { disks, env, membership, peers } = needs;
  const { id } = membership;
  const chooseHost = spreadOverOthers(membership);
  const handOver = async (disk: HostDisk): Promise<void> => {
    if (!disk.owned) return;
    const { latest, settings } = disk.owned.control;
    const next = chooseHost(settings.vm?.name, [disk.writers.current.host, ...wholeHolders(latest.record)]) ?? id;
    try {
      await disk.release(next, undefined, next === id ? undefined : () => preloadOn(needs, next, disk.name));
      if (next !== id) peers.at(next)({ command: 'open', disk: disk.name }).catch(ignore);
    } catch (error) {
      env.logger.error({ disk: disk.name, cause: errorMessage(error) }, 'could not hand the disk over');
    }
  };
  const turns = new Semaphore(WHEN_STOPPING.handoversAtOnce);
  await Promise.all(
    [...disks.values()].map(async (disk) => {
      disk.stop();
      await disk.settled();
      let handing: Promise<void> | undefined;
      await turns.take(() => finishesWithin(env.clock, WHEN_STOPPING.longestTurnMs, (handing = handOver(disk))));
      await handing;
    }),
  );
}

/**
 * Returns a function that chooses the next owner for one disk after another. All the disks of a VM get the same host. That
 * is the first preferred host that takes disks, and otherwise the one with the least load, counting the disks chosen so far.
 * @param isOpen whether a host takes disks, for the hosts that have just said so themselves
 */
function spreadOverOthers(
  { id, members }: HandoverNeeds['membership'],
  isOpen?: ReadonlyMap<string, boolean>,
): (vm: string | undefined, preferred: readonly (string | null)[]) => string | undefined {
  const others = members
    .up()
    .filter((member) => member.id !== id)
    .map((member) => ({ ...member, closed: !(isOpen?.get(member.id) ?? !member.closed) }));
  const coming = new Map<string, number>();
  const byVm = new Map<string | undefined, string>();
  return (vm, preferred) => {
    const ranking = rankByLoad(others, coming);
    const chosen = byVm.get(vm) ?? preferred.find((host) => ranking.includes(host ?? '')) ?? ranking[0];
    if (chosen) coming.set(chosen, (coming.get(chosen) ?? 0) + 1);
    if (chosen && vm) byVm.set(vm, chosen);
    return chosen;
  };
}
