/** A disk's log for the tools that only read it, whether or not an agent has the disk open. */
import { mayHaveStagedWrites } from '../../catalog/record.js';
import type { Environment } from '../../io/environment.js';
import { hasPassed } from '../../log/clock.js';
import type { StorageAccess } from '../../replica/needs.js';
import { findStagedLog, type StagedLog } from '../../replica/staged-log.js';
import { findLog, type DiskLocation } from '../../staging/location.js';
import { Pairing } from '../../standalone/pairing.js';
import { StandaloneDisk } from '../../standalone/standalone-disk.js';
import { sleep } from '../../util/clock.js';
import { ForebayError, UsageError } from '../../util/errors.js';
import { formatDuration } from '../../util/units.js';

/** Long enough for a takeover. */
const WAIT_LIMIT_MS = 15_000;
const LOOK_EVERY_MS = 100;

export interface LogView {
  readonly location: DiskLocation;
  /** The log, or `undefined` if nothing is staged. */
  readonly staged: StagedLog | undefined;
  /** An owner may be writing to the log, so a record counts only once it is confirmed. */
  readonly whileWritten: boolean;
  /** For a log with several replicas, the pools of the whole ones. */
  readonly pools: readonly string[];
  /** For a cluster's disk, the host on which the tool runs. */
  readonly host?: string;
}

export async function viewStandaloneLog(
  env: Environment,
  image: string,
  staging: string | undefined,
): Promise<LogView> {
  const location = await StandaloneDisk.find(env, { image, staging });
  const entry = await new Pairing(env, location).findStaged();
  const staged = entry && { env, log: await findLog(env, location, entry, location.poolPath(entry)) };
  return { location, staged, whileWritten: await location.catalog.isLocked(location.key), pools: [] };
}

/** @param only the one pool to look in */
export async function viewClusterLog(access: StorageAccess, name: string, only?: string): Promise<LogView> {
  const entry = await access.storage.readDisk(name);
  // An outdated catalog would say that nothing is staged.
  await access.storage.guard.checkCurrent(entry);
  const { epochs, owner, pools, shared } = entry.record;
  return {
    location: access.storage.locationOf(name),
    host: access.storage.machine,
    staged: mayHaveStagedWrites(entry.record) ? await findStagedLog(access, entry, 'read', only) : undefined,
    // Whether a record beyond the head counts is for the next owner to decide, since it may be in one replica only.
    whileWritten: owner !== null || (pools.length > 1 && epochs.some((epoch) => !epoch.end)),
    pools: pools.length > 1 ? shared.pools.filter((_, at) => !pools[at]!.fromEpoch) : [],
  };
}

/** Whether only a wrong clock can have given a record this date. */
export function isFromTheFuture({ clock }: Environment, dateMs: number): boolean {
  return dateMs - clock.wallMs() > WAIT_LIMIT_MS;
}

/** Looks again and again, until the view has every record that was committed by a time. */
export async function viewAsOf(env: Environment, timeMs: number, look: () => Promise<LogView>): Promise<LogView> {
  const { clock } = env;
  const time = new Date(timeMs).toISOString();
  if (isFromTheFuture(env, timeMs)) throw new UsageError(`${time} is in the future. Name a time that has come.`);
  // Sleep once, and not until the wall clock shows that time, because the clock may be put back meanwhile.
  if (clock.wallMs() <= timeMs) await sleep(clock, timeMs + 2 - clock.wallMs());
  for (const untilMs = clock.nowMs() + WAIT_LIMIT_MS; ; await sleep(clock, LOOK_EVERY_MS)) {
    const view = await look();
    const { location, staged, whileWritten } = view;
    if (!staged || !whileWritten || (await hasPassed(staged.env.files, staged.log, timeMs))) return view;
    if (clock.nowMs() < untilMs) continue;
    throw new ForebayError(
      `after ${formatDuration(WAIT_LIMIT_MS)}, the log of disk ${location.name} is still not confirmed up to ${time}. Its owner ` +
        'is stopped or held up, or its clock is behind. Try again once the disk is served, or name an earlier time.',
    );
  }
}
