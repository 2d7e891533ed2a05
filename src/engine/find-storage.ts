/** Before a host claims a disk, it makes sure that it can reach the disk's log and image. So a refusal changes nothing. */
import type { ClusterEntry } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import type { Image } from '../datastore/file-device.js';
import { inWantedForm } from '../replica/local-pools.js';
import { isReplicated, type LogReplicas } from '../replica/log-replicas.js';
import type { StorageAccess } from '../replica/needs.js';
import { findReplicas, type Replication } from '../replica/replication.js';
import { findStagedLog } from '../replica/staged-log.js';
import { checkImage } from '../staging/image-check.js';
import { closeOnFailure, ForebayError, ignore } from '../util/errors.js';

export interface DiskStorage {
  /** The caller closes it. */
  readonly image: Image;
  /** Missing if the log is in one pool and stays there. */
  readonly replicas: LogReplicas | undefined;
}

/** @param preloaded the replicas that were read ahead of a handover */
export async function findStorage(
  access: Replication,
  given: ClusterEntry,
  preloaded?: LogReplicas,
): Promise<DiskStorage> {
  const { storage } = access;
  const entry = inWantedForm(storage, given);
  // Both checks ask the pools, so they run side by side and a pool that hangs is waited for only once.
  // If both fail, the outdated catalog is reported, since it is the likely cause of the other failure.
  const finding = isReplicated(storage, entry.record)
    ? findReplicas(access, entry, preloaded)
    : checkOnlyPool(access, entry);
  finding.catch(ignore);
  await storage.guard.checkCurrent(entry);
  const replicas = await finding;
  const image = await storage.openImage(entry);
  if (mayHaveStagedWrites(entry.record))
    await closeOnFailure(image, () => checkImage(storage.locationOf(entry.name), entry.record, image));
  return { image, replicas };
}

async function checkOnlyPool(access: StorageAccess, entry: ClusterEntry): Promise<undefined> {
  const { storage } = access;
  const pool = storage.pool(entry.record.shared.pools[0]!);
  const isStaged = mayHaveStagedWrites(entry.record);
  if (isStaged && pool.isLocal) {
    throw new ForebayError(
      `disk ${entry.name} has writes staged from before pool "${pool.name}" was local in a cluster. Nothing was ` +
        'changed. Take "local" out of the configuration, run forebay recover --config on a host that has those ' +
        'writes, and then put it back.',
    );
  }
  if (isStaged) await findStagedLog(access, entry, 'own');
  await (pool.isLocal ? storage.clearOnce(pool) : storage.checkPool(pool));
}
