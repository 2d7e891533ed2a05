/** One run of a snapshot schedule on the disks that this host owns: it takes snapshots and deletes expired ones. */
import type { OwnedDisk } from '../engine/control.js';
import { findExpired } from '../snapshot/retention.js';
import { errorMessage } from '../util/errors.js';
import { forEachInParallel } from '../util/parallel.js';
import type { SchedulerParts } from './parts.js';
import type { Schedule, SnapshotJob } from './schedule.js';
import { cutDisks, withTheirVms } from './snapshot-groups.js';

const CUTS_AT_ONCE = 4;
/** If a disk was opened this close to the time of a run, its last owner may have carried out that run already. */
const HANDOVER_MS = 60_000;

export type ScheduleNeeds = Pick<SchedulerParts, 'env' | 'config' | 'storage' | 'peers' | 'disks' | 'engine'>;

/** A snapshot is named after the time when it was due, so a disk that gets a new owner at that moment gets only one. */
export async function takeScheduled(
  needs: ScheduleNeeds,
  schedule: Schedule & SnapshotJob,
  ownedDisks: readonly OwnedDisk[],
  due: Date,
): Promise<void> {
  const { logger } = needs.env;
  const dueName = `${schedule.name}-${due.toISOString().replace(/[-:]|\.\d+/g, '')}`;
  const onePerVm = new Map(
    ownedDisks.map(({ control: { name, settings } }) => [settings.vm ? `@${settings.vm.name}` : name, name]),
  );
  await forEachInParallel([...onePerVm.values()], CUTS_AT_ONCE, async (disk) => {
    let disks = [disk];
    const fail = (error: unknown): void => {
      needs.engine.counts.missedSnapshots++;
      logger.error({ disk, schedule: schedule.name, cause: errorMessage(error) }, 'a snapshot schedule failed');
    };
    try {
      disks = await withTheirVms(needs.storage, disks);
      const name = chooseName(needs, disks, dueName, due.getTime());
      if (name === undefined) return;
      await cutDisks(needs, disks, { name, schedule: schedule.name });
      logger.info({ disks, snapshot: name }, 'took a snapshot on schedule');
    } catch (error) {
      fail(error);
    }
    for (const one of disks) await deleteExpired(needs, schedule, one).catch(fail);
  });
}

/**
 * Returns `undefined` if the disk's last owner has taken this run's snapshot. Any other snapshot of that name was taken
 * when a wrong clock showed the same time, and holds other data. The new one then gets a number after its name.
 */
function chooseName(
  { disks }: ScheduleNeeds,
  names: readonly string[],
  dueName: string,
  dueMs: number,
): string | undefined {
  const controls = names.flatMap((disk) => disks.get(disk)?.owned?.control.snapshots ?? []);
  const isDone = controls.some(
    ({ history, openedMs }) =>
      history.snapshots.findLast((it) => !it.isDeleting)?.name === dueName && Math.abs(openedMs - dueMs) < HANDOVER_MS,
  );
  if (isDone) return undefined;
  const taken = new Set(controls.flatMap(({ history }) => history.snapshots.map((it) => it.name)));
  let name = dueName;
  for (let number = 2; taken.has(name); number++) name = `${dueName}-${number}`;
  return name;
}

/** A snapshot that a client is reading, such as a backup program, stays until a later run. */
async function deleteExpired(
  { config, disks }: ScheduleNeeds,
  schedule: Schedule & SnapshotJob,
  disk: string,
): Promise<void> {
  const snapshots = disks.get(disk)?.owned?.control.snapshots;
  if (!snapshots) return;
  const own = snapshots.history.snapshots
    .filter((it) => it.schedule === schedule.name && !it.isDeleting && !it.isPending)
    .sort((a, b) => a.generation - b.generation);
  for (const snapshot of findExpired(own, schedule.keep, schedule.timeZone ?? config.timeZone))
    if (!snapshots.isInUse(snapshot.id)) await snapshots.delete(snapshot);
}
