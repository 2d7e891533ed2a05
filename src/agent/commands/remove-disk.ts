/** `forebay disk remove`: takes a disk out of the catalog. */
import type { RequestOf } from '../../api/requests.js';
import { CatalogConflictError, type ClusterEntry } from '../../catalog/catalog.js';
import { hostOf, staleWithLog } from '../../catalog/host-pools.js';
import { RecordWriter } from '../../catalog/record-writer.js';
import { mayHaveStagedWrites, type DiskRecord, type SharedState, type ReplicaRecord } from '../../catalog/record.js';
import { NO_HISTORY } from '../../catalog/snapshots.js';
import { ReplacedError, type OwnedDisk } from '../../engine/control.js';
import type { HostDisk } from '../../host/host-disk.js';
import { retryIfReplaced } from '../../host/running-commands.js';
import { findLogPool } from '../../replica/log-pools.js';
import { isDifferencePath } from '../../snapshot/difference-paths.js';
import type { StorageContext } from '../../storage/context.js';
import { checkMayDelete, releaseImage, releaseImages } from '../../storage/image-files.js';
import { locate } from '../../storage/new-disk.js';
import { finishesWithin } from '../../util/clock.js';
import { errorMessage, ForebayError, ignore, UsageError } from '../../util/errors.js';
import { retryBriefly } from '../../util/outcome.js';
import type { ProgressListener } from '../../util/progress.js';
import type { AgentParts } from '../platform/parts.js';

/** A pool that hangs must not keep the image from being deleted. */
const CLEARING_LIMIT_MS = 2000;

type Needs = Pick<AgentParts, 'env' | 'config' | 'storage' | 'images' | 'disks' | 'peerPools'>;

/**
 * Drains the disk and keeps its image, unless the request says to delete the image. Deleting needs no drain, so it works
 * on a full datastore too.
 */
export async function removeDisk(
  needs: Needs,
  request: RequestOf<'remove'>,
  onProgress: ProgressListener,
): Promise<string> {
  const { storage } = needs;
  const { deleteImage } = request;
  const { id = (await storage.readDisk(request.disk)).record.id } = request;
  const check = ({ name, record }: ClusterEntry): void => {
    const { shared } = record;
    if (record.id !== id) throw replaced(name);
    // A restore that has filled the datastore never ends, and does not matter once the image is to go.
    const history = deleteImage && shared.history ? { ...shared.history, restoring: undefined } : shared.history;
    refuseIfNeeded(name, { ...shared, history }, deleteImage);
  };
  const finish = async (): Promise<string> => {
    const entry = await storage.readDisk(request.disk);
    check(entry);
    await (deleteImage ? forgetWithLog(needs, entry) : forgetDisk(needs, entry));
    await releaseImages(needs, entry, deleteImage);
    return entry.record.image;
  };
  return retryIfReplaced(needs.env.clock, async () => {
    const found = await storage.readDisk(request.disk);
    const { record } = found;
    if (deleteImage && (await locate(needs, record.image)).kind !== 'file') {
      throw new UsageError(`${record.image} is not a file, so Forebay cannot delete it. Nothing was changed.`);
    }
    check(found);
    if (deleteImage) await checkMayDelete(needs, found);
    // A disk with staged writes is opened even to be deleted. If it cannot be opened, a guest may be waiting for it.
    if (!record.owner && !mayHaveStagedWrites(record)) {
      await storage.guard.checkCurrent(found);
      return finish();
    }
    return needs.disks.atOwner({ ...request, id }, onProgress, async (disk, { control }) => {
      if (control.entry.record.id !== id) throw replaced(disk.name);
      await (deleteImage ? closeIdle(needs, disk) : closeDrained(needs, disk, onProgress));
      return finish();
    });
  });
}

/** Drains and closes a disk, and leaves it with no owner. It refuses a disk that has a client. */
export function closeDrained(needs: Pick<Needs, 'disks'>, disk: HostDisk, onProgress: ProgressListener): Promise<void> {
  return closeIdle(needs, disk, (owned) => owned.control.drain(onProgress));
}

async function closeIdle(
  { disks }: Pick<Needs, 'disks'>,
  disk: HostDisk,
  beforeClosing?: (owned: OwnedDisk) => Promise<unknown>,
): Promise<void> {
  const refuseIfConnected = (): void => {
    if (disk.writers.sessions.size > 0) throw inUse(disk.name);
  };
  // An agent that only passed this command on lets go of its link within moments.
  await disks.untilIdle(disk);
  await disk.release(null, async (owned) => {
    refuseIfConnected();
    await beforeClosing?.(owned);
    if (beforeClosing) await disks.untilIdle(disk);
    refuseIfConnected();
  });
}

/** Whether every owner has ended its epoch, so that none can still be acknowledging writes. */
function isClosed({ epochs }: DiskRecord): boolean {
  return epochs.every(({ end, isLocal }) => end ?? isLocal);
}

/**
 * Removes a disk and gives up what it has staged. The log's replicas are listed as stale, so that a pool which is missing
 * now is cleared later.
 */
async function forgetWithLog(context: Needs, entry: ClusterEntry): Promise<void> {
  const { record } = entry;
  if (!mayHaveStagedWrites(record) || !isClosed(record)) return forgetDisk(context, entry);
  const shared = { ...record.shared, stale: staleWithLog(record, record.shared) };
  await forgetDisk(context, { ...entry, record: { ...record, epochs: [], shared } });
  const clear = async ({ id, logId = record.logId, path }: ReplicaRecord, at: number): Promise<void> => {
    const name = shared.pools[at]!;
    const pool = findLogPool(context, name);
    if (hostOf(name)) await pool.check({ id, logId });
    const { files, directory } = pool.locate({ logId, path });
    await files.remove(directory);
  };
  await finishesWithin(context.env.clock, CLEARING_LIMIT_MS, Promise.allSettled(record.pools.map(clear)));
}

/**
 * Marks a closed and drained disk as removed, and deletes its journal, its snapshots' files and the files that its moves have
 * left. Any host may open a closed disk, if only for background work. This then fails with a `ReplacedError`.
 */
export async function forgetDisk(
  context: StorageContext,
  entry: ClusterEntry,
  returned?: SharedState['returned'],
): Promise<void> {
  const { record } = entry;
  if (record.owner || mayHaveStagedWrites(record)) throw new ReplacedError(inUse(entry.name).message);
  const writer = RecordWriter.withoutEpoch(context.storage.catalog, entry);
  await writer.remove({ returned, history: undefined }, { readBack: true }).catch((error: unknown) => {
    throw error instanceof CatalogConflictError ? new ReplacedError(errorMessage(error)) : error;
  });
  const { snapshots = [], stale = [] } = record.shared.history ?? {};
  const { journal } = record;
  if (journal) await retryBriefly(context.env.clock, () => context.images.removeImage(journal)).catch(ignore);
  for (const path of [...snapshots.map((it) => it.path), ...stale.map((it) => it.image)])
    await retryBriefly(context.env.clock, () =>
      isDifferencePath(path) ? context.images.removeImage(path) : releaseImage(context, entry.name, path, true),
    ).catch(ignore);
}

/**
 * Refuses to remove a disk that something still depends on.
 * @param mayDataGo the disk's contents need not stay usable as an image
 */
export function refuseIfNeeded(
  name: string,
  { vm, span, history = NO_HISTORY }: Pick<SharedState, 'vm' | 'span' | 'history'>,
  mayDataGo: boolean,
): void {
  const refuse = (cause: string, fix: string): never => {
    throw new ForebayError(`disk ${name} ${cause}, and was not removed. ${fix} first.`);
  };
  const mirror = history.mirrors.find(({ state }) => state !== 'split');
  if (vm) refuse(`belongs to guest ${vm.name}`, `Run forebay disk set ${name} --no-vm`);
  if (mirror?.move) refuse('is being moved', `Let that end, or run forebay disk move ${name} --cancel`);
  if (mirror) refuse(`is being copied to ${mirror.disk}`, 'Split or delete that mirror');
  if (history.restoring) refuse('is being restored', 'Let that end');
  if (span && !mayDataGo)
    refuse('spans datastores, so that no file is a whole image', 'Add --delete-image, or move it to one datastore');
  if (!mayDataGo && history.snapshots.some((it) => !it.splits && !it.isDeleting))
    refuse('has snapshots', 'Add --delete-image to delete them too, or delete them');
}

function replaced(name: string): ForebayError {
  return new ForebayError(`disk ${name} was replaced meanwhile. Nothing was changed.`);
}

function inUse(name: string): ForebayError {
  return new ForebayError(`disk ${name} has a client connected, and was not removed. Stop its guest first.`);
}
