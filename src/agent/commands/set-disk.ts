/** `forebay disk set`: stores new settings for a disk that is running, does what they call for, and undoes them if that fails. */
import type { RequestOf } from '../../api/requests.js';
import type { ClusterEntry } from '../../catalog/catalog.js';
import { configuredName, isOnHosts } from '../../catalog/host-pools.js';
import { RecordWriter } from '../../catalog/record-writer.js';
import type { DiskControl } from '../../engine/control.js';
import { fieldsToUndo, type StoredChange } from '../../engine/settings.js';
import type { HostDisk } from '../../host/host-disk.js';
import { readVmDisks } from '../../host/vm-colocation.js';
import { asHostPools, isInOwnersPool } from '../../replica/local-pools.js';
import { checkFormatLevel } from '../../scheduler/choose-hosts.js';
import { timedOut } from '../../util/call-limiter.js';
import { finishesWithin } from '../../util/clock.js';
import { ForebayError, ignore, UsageError } from '../../util/errors.js';
import { causeOf, finish, retryBriefly, unchanged } from '../../util/outcome.js';
import { allEnded } from '../../util/parallel.js';
import type { ProgressListener } from '../../util/progress.js';
import type { AgentParts } from '../platform/parts.js';
import { drain, type DrainNeeds } from './drain.js';

const LOOK_EVERY_MS = 500;

type Needs = DrainNeeds & Pick<AgentParts, 'placement' | 'listeners' | 'reopening'>;
type SetRequest = RequestOf<'set'>;

export function setDisk(needs: Needs, request: SetRequest, onProgress: ProgressListener): Promise<void> {
  return needs.disks.atOwner(request, onProgress, async (disk, { control }, letGo) => {
    await check(needs, control, request);
    const stored = await control.changeSettings(request);
    try {
      await retryBriefly(needs.env.clock, () => sharePriority(needs, stored.after, request));
      // The remaining steps can follow the disk to another owner, and a reopening would wait for this very command.
      letGo();
      // A log leaves its two hosts only once it has drained.
      if (request.copies === 1 && isOnHosts(control)) await switchToWriteThrough(needs, disk, onProgress);
      if (request.copies !== undefined) await retryBriefly(needs.env.clock, () => reopen(needs, disk));
      if (request.mode === 'write-through') await switchToWriteThrough(needs, disk, onProgress);
    } catch (error) {
      const state = `${causeOf(error)} The settings of disk ${disk.name} are stored, and cannot be put back`;
      await finish(needs.env.clock, state, () => undo(needs, disk, stored, request));
      throw unchanged(new ForebayError(causeOf(error)));
    }
  });
}

/** The second half of a switch to write-through. It does not store the mode again, since a newer command may have changed it. */
export function awaitSwitch(
  needs: Needs,
  request: RequestOf<'awaitSwitch'>,
  onProgress: ProgressListener,
): Promise<void> {
  return needs.disks.atOwnerUntilDone(request, onProgress, async ({ control }) => {
    await drain(needs, { command: 'drain', disk: request.disk }, onProgress);
    await control.finishSwitch();
  });
}

/** Refuses what cannot work, before anything is stored. */
async function check(
  { listeners, placement, storage }: Needs,
  control: DiskControl,
  { allow, copies, mode, order, vm }: SetRequest,
): Promise<void> {
  const pool = control.pools[0]!;
  const isLocal = isOnHosts(control) || isInOwnersPool(storage, control.pools);
  if (isLocal && mode === 'write-back' && (copies ?? control.settings.copies) === 1)
    throw new UsageError(
      `pool ${configuredName(pool)} is local, so a disk with one copy there writes through. Nothing was changed. Add --copies 2.`,
    );
  if (isLocal && copies === 2) checkFormatLevel({ storage });
  if (
    (copies ?? 0) > control.settings.copies &&
    !(isLocal && control.pools.length > 1) &&
    !(await control.replicas.findSpare())
  ) {
    const zone = placement.zoneOf(asHostPools(storage, [pool])[0]!);
    throw new ForebayError(
      `no ${isLocal ? 'host' : 'pool'} outside zone ${zone} can take a second copy now. Nothing was changed. ` +
        `See forebay ${isLocal ? 'host' : 'pool'} list.`,
    );
  }
  if (order === 'coalesce' && (vm === undefined ? control.settings.vm : vm))
    throw new UsageError("one guest's disks destage in a common order, which is fifo. Nothing was changed.");
  if (allow?.length && !listeners.tls)
    throw new UsageError('without TLS nobody has an identity. Nothing was changed. Add tls to the configuration.');
  if (copies !== undefined && copies < control.settings.copies) await control.replicas.checkBeforeFewer(copies);
}

/** All the disks of a VM have one priority. `isAlone` marks a request that only passes it on. */
async function sharePriority(
  needs: Needs,
  entry: ClusterEntry,
  { priority, isAlone }: Pick<SetRequest, 'priority' | 'isAlone'>,
): Promise<void> {
  if (!priority || isAlone) return;
  const others = (await readVmDisks(needs.storage, entry)).filter((it) => it !== entry.name);
  await allEnded(others.map((disk) => setDisk(needs, { command: 'set', disk, priority, isAlone: true }, ignore)));
}

/** Replicas are added and retired only while a disk is being opened. */
async function reopen({ reopening }: Needs, disk: HostDisk): Promise<void> {
  const { owned } = disk;
  await reopening.run(disk).catch((error: unknown) => {
    // If the disk was closed all the same, its next opening follows the new settings.
    if (disk.owned === owned) throw error;
  });
  await disk.reach();
}

async function switchToWriteThrough(needs: Needs, disk: HostDisk, onProgress: ProgressListener): Promise<void> {
  const { clock } = needs.env;
  const switching = retryBriefly(clock, () =>
    awaitSwitch(needs, { command: 'awaitSwitch', disk: disk.name }, onProgress),
  );
  // The guest's writes now wait for the datastore. If that stalls, the switch is given up well before they time out.
  const limitMs = needs.config.ioTimeoutMs / 2;
  const startedMs = clock.nowMs();
  while (!(await finishesWithin(clock, LOOK_EVERY_MS, switching))) {
    if (Math.min(disk.owned?.control.stalledMs ?? 0, clock.nowMs() - startedMs) >= limitMs)
      throw timedOut(`the datastore of disk ${disk.name}`, limitMs);
  }
}

/**
 * Puts the earlier settings back. A disk that was left switching to write-through, or short of a replica, would make its
 * guest wait for a datastore that may be down.
 */
async function undo(needs: Needs, disk: HostDisk, stored: StoredChange, request: SetRequest): Promise<void> {
  const { config, storage } = needs;
  if (disk.owned) {
    await disk.owned.control.undoSettings(stored);
  } else {
    // The new settings may be the very reason why the disk could not be opened again.
    const record = RecordWriter.withoutEpoch(storage.catalog, await storage.readDisk(disk.name));
    await record.changeSettings((now, { owner }) => {
      if (owner && owner.host !== config.hostId) throw new ForebayError(`host ${owner.host} has the disk now`);
      return fieldsToUndo(stored, now);
    });
  }
  if (request.priority) await sharePriority(needs, stored.after, { ...request, priority: stored.before.priority });
}
