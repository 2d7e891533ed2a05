import type { CatalogEntry } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import type { DiskRecord } from '../catalog/record.js';
import type { DestageSettings } from '../destage/destager.js';
import type { BlockDevice } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import { ForebayError, ignore, isOutOfSpace } from '../io/errors.js';
import { createEpoch } from '../log/epoch.js';
import type { OpenEpoch } from '../log/epoch.js';
import { START_OF_LOG } from '../log/layout.js';
import type { StoredLog } from '../log/layout.js';
import { Log } from '../log/log.js';
import { ensurePool } from '../log/pool.js';
import { closeSegments, LogDamagedError, recoverLog, sweep } from '../log/recovery.js';
import type { RecoveredLog } from '../log/recovery.js';
import { Backlog } from './backlog.js';
import { findLog, storedLog, storedPoolPath } from './claim.js';
import type { DiskPlace } from './claim.js';
import { StagedDisk } from './staged-disk.js';

export interface DiskOptions extends DestageSettings {
  readonly cluster: string;
  readonly owner: { readonly host: string; readonly pid: number };
  /** The image's path or URI, for the catalog. */
  readonly imageName: string;
  readonly poolPath: string;
  readonly capacityBytes: number;
}

/**
 * Recovers a disk's log and begins a new epoch; a disk that the catalog does not know is added to it.
 * The caller holds the disk's lock, and closes the image after the disk.
 */
export async function openDisk(
  env: Environment,
  place: DiskPlace,
  image: BlockDevice,
  options: DiskOptions,
): Promise<StagedDisk> {
  const known = await place.catalog.read(place.key);
  const previous = known ?? { name: place.key, version: 0, record: newRecord(env, options) };
  let record = { ...previous.record, sizeBytes: image.sizeBytes, image: options.imageName };
  if (known && mayHaveStagedWrites(known.record)) {
    checkImageSize(place, known.record, image);
    await findLog(env, place, known, options.poolPath);
  } else {
    record.logId = env.randomId();
  }
  const pool = { id: await ensurePool(env, options.poolPath), path: storedPoolPath(place.catalog, options.poolPath) };
  const found = storedLog(record, options.poolPath);

  const backlog = new Backlog(env.clock, options.windowMs);
  const openedAtMs = env.clock.wallMs();
  const recovered = await recoverLog(env, found, record.drainedEnd, (segment, logged) =>
    backlog.add(segment, logged, Math.max(openedAtMs - logged.timeMs, 0)),
  ).catch((error: unknown) => {
    throw error instanceof LogDamagedError ? damagedLog(place, error) : error;
  });

  let own: OpenEpoch | undefined;
  let entry: CatalogEntry;
  try {
    own = await beginEpoch(env, found, record.epoch + 1, options.capacityBytes, recovered);
    // One step ends the old epochs for good and begins ours. Nothing is answered before it.
    const epochs = [...recovered.epochs, own.epoch];
    record = { ...record, pools: [pool], owner: options.owner, epoch: own.epoch.number, epochs };
    entry = await place.catalog.update(previous, record);
  } catch (error) {
    await own?.head.close();
    await own?.checkpoint.close();
    await closeSegments(recovered.segments);
    throw error;
  }

  const stored = storedLog(record, options.poolPath);
  return new StagedDisk(env, {
    image,
    backlog,
    settings: options,
    openLog: (onCommit) => new Log(env, stored, own, recovered, options.capacityBytes, onCommit),
    onClosed: async ({ end, isDrained }) => {
      const ended = isDrained
        ? { epochs: [], drainedEnd: end }
        : { epochs: [...recovered.epochs, { ...own.epoch, end }] };
      await place.catalog.update(entry, { ...record, ...ended, owner: null });
      if (isDrained) await env.files.remove(stored.directory).catch(ignore);
    },
  });
}

function newRecord(env: Environment, { cluster, imageName }: DiskOptions): DiskRecord {
  const nothingStaged = { pools: [], owner: null, epoch: 0, epochs: [], drainedEnd: START_OF_LOG };
  return { id: env.randomId(), logId: '', cluster, sizeBytes: 0, image: imageName, ...nothingStaged };
}

async function beginEpoch(
  env: Environment,
  log: StoredLog,
  number: number,
  capacityBytes: number,
  recovered: RecoveredLog,
): Promise<OpenEpoch> {
  try {
    return await createEpoch(env, log, number, capacityBytes, recovered);
  } catch (error) {
    if (!isOutOfSpace(error)) throw error;
    await sweep(env.files, log, log.epochs, recovered.segments);
    return createEpoch(env, log, number, capacityBytes, recovered);
  }
}

export function checkImageSize(place: DiskPlace, record: DiskRecord, image: BlockDevice): void {
  if (image.sizeBytes === record.sizeBytes) return;
  throw new ForebayError(
    `disk ${place.name} has staged writes for an image of ${record.sizeBytes} bytes, but its image now has ` +
      `${image.sizeBytes}. Nothing was changed.\nPut the image back as it was and start again. Or give those writes ` +
      `up with: forebay recover --discard-staged ${place.commandArguments}`,
  );
}

function damagedLog(place: DiskPlace, error: LogDamagedError): ForebayError {
  return new ForebayError(
    `the log of disk ${place.name} is damaged: ${error.message}. Acknowledged writes may be lost, so the disk is ` +
      `not served. Nothing was changed.\nSee what is affected with: forebay log verify ${place.commandArguments}\n` +
      `Save all that can be saved with: forebay recover --salvage ${place.commandArguments}`,
  );
}
