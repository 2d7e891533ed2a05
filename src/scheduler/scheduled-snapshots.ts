/** One run of a snapshot schedule, on the disks that this host owns. */
import { errorMessage } from '../util/errors.js';
import { forEachInParallel } from '../util/parallel.js';
import { findExpired } from '../snapshot/retention.js';
import type { ClusterAgent } from '../agent/agent.js';
import type { Schedule, SnapshotJob } from '../agent/config/schedule-settings.js';
import type { OwnedDisk } from '../engine/owned-disk.js';
import { cutDisks, withTheirVms } from './snapshot-groups.js';

const CUTS_AT_ONCE = 4;
/** A disk that was opened this close to a run may have had that run on its last owner. */
const HANDOVER_MS = 60_000;

/** The name comes from the time that it was due, so a disk that changes hands at that moment gets only one. */
export async function takeScheduled(
  agent: ClusterAgent,
  schedule: Schedule & SnapshotJob,
  ownedDisks: readonly OwnedDisk[],
  due: Date,
): Promise<void> {
  const { logger } = agent.host.env;
  const dueName = `${schedule.name}-${due.toISOString().replace(/[-:]|\.\d+/g, '')}`;
  const onePerGuest = new Map(
    ownedDisks.map(({ entry, shared }) => [shared.vm ? `@${shared.vm.name}` : entry.name, entry.name]),
  );
  await forEachInParallel([...onePerGuest.values()], CUTS_AT_ONCE, async (disk) => {
    let disks = [disk];
    const fail = (error: unknown): void => {
      agent.host.counts.missedSnapshots++;
      logger.error({ disk, schedule: schedule.name, cause: errorMessage(error) }, 'a snapshot schedule failed');
    };
    try {
      disks = await withTheirVms(agent, disks);
      const name = chooseName(agent, disks, dueName, due.getTime());
      if (name === undefined) return;
      await cutDisks(agent, disks, { name, schedule: schedule.name });
      logger.info({ disks, snapshot: name }, 'took a snapshot on schedule');
    } catch (error) {
      fail(error);
    }
    for (const one of disks) await expire(agent, schedule, one).catch(fail);
  });
}

/**
 * Gives nothing if the last owner has taken this run's snapshot. Any other of that name was taken when a wrong clock
 * showed the same time, and holds other data. The new one then gets a number.
 */
function chooseName(agent: ClusterAgent, disks: readonly string[], dueName: string, dueMs: number): string | undefined {
  const keepers = disks.flatMap((disk) => agent.disks.get(disk)?.owned?.keeper ?? []);
  const isDone = keepers.some(
    ({ disk, history }) =>
      history.current.snapshots.findLast((it) => !it.isDeleting)?.name === dueName &&
      Math.abs(disk.log.timeline.openedMs - dueMs) < HANDOVER_MS,
  );
  if (isDone) return undefined;
  const taken = new Set(keepers.flatMap(({ history }) => history.current.snapshots.map((it) => it.name)));
  let name = dueName;
  for (let number = 2; taken.has(name); number++) name = `${dueName}-${number}`;
  return name;
}

/** One that a backup is reading stays until a later run. */
async function expire(agent: ClusterAgent, schedule: Schedule & SnapshotJob, disk: string): Promise<void> {
  const keeper = agent.disks.get(disk)?.owned?.keeper;
  if (!keeper) return;
  const own = keeper.history.current.snapshots
    .filter((it) => it.schedule === schedule.name && !it.isDeleting && !it.isPending)
    .sort((a, b) => a.generation - b.generation);
  for (const snapshot of findExpired(own, schedule.keep, schedule.timeZone ?? agent.host.config.timeZone))
    if (!keeper.views.isInUse(snapshot.id)) await keeper.promptly(keeper.deletion.begin(snapshot));
}
