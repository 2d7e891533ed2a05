/** Moves a log between pools as a mirrored log changes them: a copy is added, backfilled, and then another retired. */
import type { ProgressListener } from '../../cluster/calls.js';
import { sleep } from '../../util/clock.js';
import { errorMessage, ForebayError, ignore, UsageError } from '../../util/errors.js';
import { forEachInParallel } from '../../util/parallel.js';
import type { ClusterAgent } from '../agent.js';
import type { Host } from '../../host/host.js';
import { newCopy, stalePools } from '../../replica/spares.js';
import { causeOf } from '../../util/outcome.js';
import { checkRequestedPools } from '../../scheduler/choose.js';
import { refusal } from '../../util/refusal.js';
import { changeAsOwner } from '../../engine/own-record.js';
import type { OwnedDisk } from '../../engine/owned-disk.js';
import { isSameSet } from '../../copy/image-moves.js';

const LOOK_EVERY_MS = 100;
/** A pool that is left because it has failed never takes its sentinel. */
const SENTINEL_LIMIT_MS = 3000;

export async function beginPoolMove(host: Host, owned: OwnedDisk, wanted: readonly string[]): Promise<void> {
  const { entry, pools, shared } = owned;
  const local = [...pools, ...wanted].find((name) => host.storage.pools.get(name)?.isLocal);
  if (local !== undefined) {
    throw new UsageError(
      `pool ${local} is local, and a log moves only between shared pools. Nothing was changed. ` +
        'Remove the disk, which keeps its image, and add it again with --pool.',
    );
  }
  if (wanted.length !== shared.copies) {
    const have = `disk ${entry.name} has its log in ${pools.join(' and ')}. Nothing was changed.`;
    throw new UsageError(
      shared.copies === 1
        ? `${have} Name one pool, or first run: forebay disk set ${entry.name} --copies 2`
        : `${have} Name both pools that it is to have, each with --pool.`,
    );
  }
  checkRequestedPools(host, wanted, wanted.length === 1 ? 1 : 2);
  if (isSameSet(pools, wanted)) return shared.wantedPools && wantPools(host, owned, undefined);
  for (const name of wanted.filter((it) => !pools.includes(it))) {
    if (stalePools(owned.latest.record.shared).includes(name))
      throw refusal(`pool ${name} still has an old copy of this log to remove`, 'Try again once that pool works');
    await newCopy(host, name, owned.disk.log.heldBytes).catch((error: unknown) => {
      const cause = errorMessage(error).replace(/\.?( Nothing was changed\..*)?$/s, '');
      throw refusal(`pool ${name} cannot take the log of disk ${entry.name}: ${cause}`, 'See forebay pool list');
    });
  }
  await wantPools(host, owned, [...wanted]);
}

export async function wantPools(host: Host, owned: OwnedDisk, wantedPools: string[] | undefined): Promise<void> {
  const fits = ({ copies }: { copies: number }): boolean => !wantedPools || wantedPools.length === copies;
  const { name, record } = await changeAsOwner(host, owned, (shared) => (fits(shared) ? { wantedPools } : {}));
  if (!fits(record.shared)) throw refusal(`the number of copies of disk ${name} was changed meanwhile`, 'Try again');
}

/** Gives false if the disk has changed hands, and its next owner is to be asked. */
export async function untilLogMoved(
  agent: ClusterAgent,
  owned: OwnedDisk,
  onProgress: ProgressListener,
): Promise<boolean> {
  const { clock } = agent.host.env;
  const startedMs = clock.nowMs();
  for (; !owned.disk.isDestagingStopped; await sleep(clock, LOOK_EVERY_MS)) {
    if (owned.maintenance?.retirementRefusal) throw new ForebayError(owned.maintenance.retirementRefusal);
    const { backfill } = owned.maintenance ?? {};
    if (backfill) onProgress(backfill.progress);
    const { pools, shared } = owned;
    if (shared.wantedPools?.some((it) => !pools.includes(it)) || pools.length > shared.copies) continue;
    if (!owned.latest.record.shared.stale || clock.nowMs() - startedMs >= SENTINEL_LIMIT_MS) return true;
  }
  return false;
}

/** Moves every log out of a pool, each to the best of the others. */
export async function evacuatePool(agent: ClusterAgent, pool: string): Promise<{ disk: string; pools: string[] }[]> {
  const { config, id, placement, storage } = agent.host;
  storage.pool(pool);
  const { entries: all, unreadable } = await storage.surveyDisks();
  const moved: { disk: string; pools: string[] }[] = [];
  const failures = unreadable.map(({ name, cause }) => `${name}: its record cannot be read, so it may be: ${cause}`);
  const move = async ({ name: disk, record: { shared } }: (typeof all)[number]): Promise<void> => {
    const kept = shared.pools.filter((it) => it !== pool).slice(0, shared.copies);
    const pools = [...kept];
    while (pools.length < shared.copies) {
      const next = placement.rankPools(pools).find((it) => it !== pool);
      if (next === undefined) throw new ForebayError('no other pool can take its log. See forebay pool list.');
      placement.placed(next);
      pools.push(next);
    }
    await agent.at(id)({ command: 'moveLog', disk, pools });
    await agent.at(id)({ command: 'awaitMove', disk, pools }, ignore);
    moved.push({ disk, pools });
  };
  const here = all.filter(({ record }) => record.shared.pools.includes(pool));
  await forEachInParallel(here, config.balance.mostMoves, (entry) =>
    move(entry).catch((error: unknown) => void failures.push(`${entry.name}: ${causeOf(error)}`)),
  );
  if (failures.length > 0) throw new ForebayError(`these disks are still in pool ${pool}:\n${failures.join('\n')}`);
  return moved;
}
