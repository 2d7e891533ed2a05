/** Makes a disk of a copy that its source has finished with. */
import { dirname } from 'node:path';
import { changeMirror, NO_HISTORY } from '../catalog/snapshots.js';
import type { MirrorCopy, Snapshot } from '../catalog/snapshots.js';
import { newRecord } from '../staging/open.js';
import { ForebayError, ignore } from '../util/errors.js';
import { settleClaim } from '../storage/claims.js';
import { newShared } from '../storage/new-disk.js';
import type { SnapshotManager } from '../snapshot/manager.js';
import { differencePath } from '../snapshot/difference-paths.js';

/**
 * Harmless to repeat, since the copy's id tells whether it has been a disk before.
 * @param until is gone if the log was given up after the copy was complete
 */
export async function registerCopy(
  keeper: SnapshotManager,
  mirror: MirrorCopy,
  until: Snapshot | undefined,
): Promise<void> {
  const { disk, history, host, settings } = keeper;
  const { config, env, storage } = host;
  const { id, datastore, image, sizeBytes, isClone } = mirror;
  const last = await storage.catalog.read(mirror.disk);
  // Checked after the read: to a replaced owner, a disk that has come and gone would look like one that is still due.
  await disk.log.lease.held();
  if (last?.record.id === id) {
    // Whoever stored it may have died before it was durable.
    await storage.catalog.change(last, (record) => record);
  } else if (last && !last.record.shared?.removed) {
    throw new ForebayError(`the copy in ${image} is to become disk ${mirror.disk}, which exists. Remove that disk`);
  } else {
    const { pools, copies, order, mode, allow, rewindMs } = settings();
    const { priority, labels } = until ?? settings();
    const shared = {
      ...newShared(env, last, datastore, pools),
      ...{ copies, order, mode, allow, rewindMs, priority, labels },
      ...(!isClone && until && { history: { ...NO_HISTORY, generation: 1, snapshots: [originOf(mirror, until)] } }),
    };
    const record = { ...newRecord(env, config.cluster), id, image, sizeBytes, shared };
    await storage.catalog.update({ name: mirror.disk, version: last?.version ?? 0 }, record);
  }
  await history.change((now) =>
    isClone
      ? { ...now, mirrors: now.mirrors.filter((it) => it.id !== id) }
      : changeMirror(now, id, { state: 'split', base: until?.id, until: undefined }),
  );
  await settleClaim(host, mirror.disk).catch(ignore);
}

/** A split copy starts with a snapshot of itself, which tells a resync what it has changed. */
function originOf({ id, disk, image }: MirrorCopy, until: Snapshot): Snapshot {
  const name = 'split';
  const path = differencePath(dirname(image), disk, { name, id });
  const own = { id, name, path, splits: id, generation: 1, sequence: 1, usedBytes: 0 };
  return { ...until, ...own, state: 'destaged', isDeleting: undefined };
}
