/**
 * The commands that move a disk's log to other pools. They only store which pools are wanted. The owner then adds a
 * replica in a new pool, backfills it, and retires an old one, so the log never has fewer whole replicas than before.
 */
import type { ClusterEntry } from '../../catalog/catalog.js';
import { configuredName, isOnHosts } from '../../catalog/host-pools.js';
import { isSameSet } from '../../copy/image-moves.js';
import type { OwnedDisk } from '../../engine/control.js';
import { checkHostPools } from '../../scheduler/choose-hosts.js';
import { checkRequestedPools, type PoolChoice } from '../../scheduler/choose.js';
import { sleep } from '../../util/clock.js';
import { ForebayError, ignore, UsageError } from '../../util/errors.js';
import { causeOf } from '../../util/outcome.js';
import { forEachInParallel } from '../../util/parallel.js';
import type { ProgressListener } from '../../util/progress.js';
import type { AgentParts } from '../platform/parts.js';

const LOOK_EVERY_MS = 100;
/** A move waits only this long for the old replica's tombstone, because a pool that has failed never takes one. */
const TOMBSTONE_LIMIT_MS = 3000;

/** Naming the pools that the log is in already calls off a move. */
export async function beginPoolMove(
  needs: PoolChoice,
  { control }: OwnedDisk,
  wanted: readonly string[],
): Promise<void> {
  const { name, pools, replicas, settings } = control;
  const isBetweenHosts = isOnHosts({ pools }) && settings.copies > 1;
  const local = [...pools, ...wanted].find((pool) => needs.storage.pools.get(configuredName(pool))?.isLocal);
  if (local !== undefined && !isBetweenHosts) {
    throw new UsageError(
      `pool ${configuredName(local)} is local, and this log moves only between shared pools. Nothing was changed. ` +
        'Remove the disk, which keeps its image, and add it again with --pool.',
    );
  }
  if (wanted.length !== settings.copies) {
    const have = `disk ${name} has its log in ${pools.join(' and ')}. Nothing was changed.`;
    throw new UsageError(
      settings.copies === 1
        ? `${have} Name one pool, or first run: forebay disk set ${name} --copies 2`
        : `${have} Name both pools that it is to have, each with --pool.`,
    );
  }
  if (isBetweenHosts) checkHostPools(needs, wanted);
  else checkRequestedPools(needs, wanted, settings.copies);
  if (!isSameSet(pools, wanted)) await replicas.moveTo(wanted);
  else if (settings.wantedPools) await replicas.moveTo(undefined);
}

/** Waits until the move has ended or was called off. Returns false if the disk is closed before that. */
export async function untilLogMoved(
  { env: { clock } }: Pick<AgentParts, 'env'>,
  { control }: OwnedDisk,
  onProgress: ProgressListener,
): Promise<boolean> {
  const startedMs = clock.nowMs();
  for (; !control.isDestagingStopped; await sleep(clock, LOOK_EVERY_MS)) {
    const { backfill, pools, retirementRefusal, stalePools } = control.replicas.report();
    if (retirementRefusal) throw new ForebayError(retirementRefusal);
    if (backfill) onProgress(backfill);
    const { copies, wantedPools } = control.settings;
    if (wantedPools?.some((it) => !pools.includes(it)) || pools.length > copies) continue;
    if (stalePools.length === 0 || clock.nowMs() - startedMs >= TOMBSTONE_LIMIT_MS) return true;
  }
  return false;
}

/** Moves every log out of a pool, each to the best of the others. */
export async function evacuatePool(
  { config, peers, placement, storage }: Pick<AgentParts, 'config' | 'peers' | 'placement' | 'storage'>,
  pool: string,
): Promise<{ disk: string; pools: string[] }[]> {
  // This refuses a name that the configuration does not have.
  if (storage.pool(pool).isLocal)
    throw new UsageError(
      `pool ${pool} is local, and every host has one. Nothing was changed. Use forebay host evacuate.`,
    );
  const { entries, unreadable } = await storage.surveyDisks();
  const moved: { disk: string; pools: string[] }[] = [];
  const failures = unreadable.map(
    ({ name, cause }) => `${name}: its record cannot be read, so it may be in that pool: ${cause}`,
  );
  const move = async ({ name: disk, record: { shared } }: ClusterEntry): Promise<void> => {
    const pools = shared.pools.filter((it) => it !== pool).slice(0, shared.copies);
    while (pools.length < shared.copies) {
      const next = placement.rankPools(pools).find((it) => it !== pool);
      if (next === undefined) throw new ForebayError('no other pool can take its log. See forebay pool list.');
      placement.placed(next);
      pools.push(next);
    }
    await peers.here({ command: 'moveLog', disk, pools });
    await peers.here({ command: 'awaitMove', disk, pools }, ignore);
    moved.push({ disk, pools });
  };
  const inPool = entries.filter(({ record }) => record.shared.pools.includes(pool));
  await forEachInParallel(inPool, config.balance.mostMoves, (entry) =>
    move(entry).catch((error: unknown) => void failures.push(`${entry.name}: ${causeOf(error)}`)),
  );
  if (failures.length > 0) throw new ForebayError(`these disks are still in pool ${pool}:\n${failures.join('\n')}`);
  return moved;
}
