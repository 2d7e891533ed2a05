/** The last step of a split or a clone: it enters the copy in the catalog as a disk of its own. */
import { dirname } from 'node:path';
import { RecordWriter } from '../catalog/record-writer.js';
import { changeMirror, NO_HISTORY, withoutMirror, type MirrorCopy, type Snapshot } from '../catalog/snapshots.js';
import type { DiskContext } from '../snapshot/background-work.js';
import { differencePath } from '../snapshot/difference-paths.js';
import { newRecord } from '../staging/open.js';
import { settleClaim } from '../storage/claims.js';
import { newShared } from '../storage/new-disk.js';
import { ForebayError, ignore } from '../util/errors.js';

/**
 * It is harmless to repeat. The new disk has the copy's id, so the catalog shows whether it has been created before.
 * @param until the snapshot that the copy equals. It is gone if the source's log was given up after the copying.
 */
export async function registerCopy(needs: DiskContext, mirror: MirrorCopy, until?: Snapshot): Promise<void> {
  const { config, disk, env, history, settings, storage } = needs;
  const { id, datastore, image, sizeBytes, isClone } = mirror;
  const last = await storage.catalog.read(mirror.disk);
  // The lease is checked after the read. Otherwise a replaced owner could create the disk a second time, after its
  // successor has created it and the operator has removed it.
  await disk.log.lease.held();
  if (last?.record.id === id) {
    // The owner that stored the record may have died before it was durable.
    await RecordWriter.storeAgain(storage.catalog, last);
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
    await RecordWriter.create(storage.catalog, { name: mirror.disk, record }, last);
  }
  await history.change((now) =>
    isClone ? withoutMirror(now, id) : changeMirror(now, id, { state: 'split', base: until?.id, until: undefined }),
  );
  await settleClaim(needs, mirror.disk).catch(ignore);
}

/** A split copy starts with a snapshot of itself, from which a resync learns what has been written to it since. */
function originOf({ id, disk, image }: MirrorCopy, until: Snapshot): Snapshot {
  const name = 'split';
  const path = differencePath(dirname(image), disk, { name, id });
  const own = { id, name, path, splits: id, generation: 1, sequence: 1, usedBytes: 0 };
  return { ...until, ...own, state: 'destaged', isDeleting: undefined };
}
