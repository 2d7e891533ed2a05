/** What a host does about the replicas that it holds for other hosts' disks, when it is evacuated or stops. */
import type { ClusterEntry } from '../catalog/catalog.js';
import { hostOf, wholeHolders } from '../catalog/host-pools.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import type { PoolPlacement } from '../replica/needs.js';
import { finishesWithin, sleep } from '../util/clock.js';
import { ForebayError, ignore, ignoreUnlessBug } from '../util/errors.js';
import { causeOf } from '../util/outcome.js';
import { forEachInParallel } from '../util/parallel.js';
import { retry } from '../util/retry.js';
import type { HostParts } from './parts.js';

const MOVES_AT_ONCE = 4;
/** A new owner moves a replica to its own pool unasked, and that may call off the move which was asked for here. */
const MOVE_TRIES = 3;
const LOOK_EVERY_MS = 100;
/** How long a stop waits: for the catalog, for an owner to begin a second replica, and for the backfill of that. */
const STOP_WAIT_MS = { catalog: 5000, opening: 10_000, backfill: 60_000 };

type Needs = Pick<HostParts, 'env' | 'storage' | 'membership' | 'peers'> & { readonly placement: PoolPlacement };

/** Moves this host's replicas to other hosts. One stays if no other host can take it, as in a cluster of two. */
export async function moveReplicasAway(needs: Needs): Promise<void> {
  const { env, membership, storage } = needs;
  if (storage.heldPools.size === 0) return;
  const { entries, unreadable } = await storage.surveyDisks();
  const failures = unreadable.map(({ name, cause }) => `${name}: its record cannot be read: ${cause}`);
  const held = entries.filter((entry) => hasReplicaOn(entry, membership.id));
  await forEachInParallel(held, MOVES_AT_ONCE, ({ name }) =>
    retry(env.clock, () => moveReplica(needs, name), { giveUp: (_, before) => before + 1 >= MOVE_TRIES }).catch(
      (error: unknown) => void failures.push(`${name}: ${causeOf(error)}`),
    ),
  );
  if (failures.length === 0) return;
  throw new ForebayError(
    `host ${membership.id} owns no disk, but may still hold copies of these:\n${failures.join('\n')}`,
  );
}

async function moveReplica({ membership, peers, placement, storage }: Needs, disk: string): Promise<void> {
  const entry = await storage.findDisk(disk);
  if (!entry || !hasReplicaOn(entry, membership.id)) return;
  const { owner, shared } = entry.record;
  const isElsewhere = (pool: string): boolean => hostOf(pool) !== membership.id;
  const ownersFirst = (a: string, b: string): number =>
    Number(hostOf(b) === owner?.host) - Number(hostOf(a) === owner?.host);
  const pools = (shared.wantedPools ?? shared.pools).filter(isElsewhere);
  while (pools.length < shared.copies) {
    const [next] = placement.rankPools(pools, true).filter(isElsewhere).sort(ownersFirst);
    if (next === undefined) return;
    placement.placed(next);
    pools.push(next);
  }
  await peers.here({ command: 'moveLog', disk, pools });
  await peers.here({ command: 'awaitMove', disk, pools }, ignore);
}

/** A log that is to have one copy leaves its host pools by itself. */
function hasReplicaOn({ record }: ClusterEntry, host: string): boolean {
  const { copies, pools } = record.shared;
  return mayHaveStagedWrites(record) && copies > 1 && pools.some((pool) => hostOf(pool) === host);
}

/**
 * For an agent that has handed its disks over, and is about to stop. A disk whose only whole replica is here would stop with it.
 * So this waits while another host may be about to have a whole replica too.
 */
export async function untilReplicasAreSpare({
  env,
  membership,
  storage,
}: Omit<Needs, 'placement' | 'peers'>): Promise<void> {
  const { clock, logger } = env;
  const { id, members } = membership;
  if (storage.heldPools.size === 0) return;
  const startedMs = clock.nowMs();
  const isWorthWaitingFor = ({ record }: ClusterEntry): boolean => {
    const [holders, owner] = [wholeHolders(record), record.owner?.host ?? id];
    const isOnlyHere = holders.includes(id) && holders.every((host) => host === id || members.isGone(host));
    const isBackfilling = record.pools.some(({ fromEpoch }) => fromEpoch);
    const limitMs = isBackfilling ? STOP_WAIT_MS.backfill : STOP_WAIT_MS.opening;
    return isOnlyHere && owner !== id && !members.isGone(owner) && clock.nowMs() - startedMs < limitMs;
  };
  // A catalog that hangs must not hold up the stop.
  const inTime = async <T>(reading: Promise<T>): Promise<T | undefined> =>
    (await finishesWithin(clock, STOP_WAIT_MS.catalog, reading).catch(ignoreUnlessBug)) ? reading : undefined;
  const all = (await inTime(storage.surveyDisks()))?.entries ?? [];
  const held = new Map(all.filter(({ record }) => wholeHolders(record).includes(id)).map((it) => [it.name, it]));
  const namesOf = (isWanted: (entry: ClusterEntry) => boolean): string[] =>
    [...held.values()].filter(isWanted).map(({ name }) => name);
  let disks = namesOf(isWorthWaitingFor);
  if (disks.length > 0) logger.info({ disks }, 'waiting until other hosts have copies of these logs');
  for (; disks.length > 0; disks = namesOf(isWorthWaitingFor)) {
    await sleep(clock, LOOK_EVERY_MS);
    for (const entry of await Promise.all(disks.map((name) => inTime(storage.findDisk(name)))))
      if (entry) held.set(entry.name, entry);
  }
  disks = namesOf(({ record }) => wholeHolders(record).join() === id);
  if (disks.length > 0)
    logger.warn({ disks }, 'stopping with the only whole copy of these logs; their disks wait until this host is back');
}
