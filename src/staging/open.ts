import type { CatalogEntry } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import type { DiskRecord, Owner } from '../catalog/record.js';
import type { BlockDevice } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import { ForebayError, ignore, isOutOfSpace } from '../util/errors.js';
import type { Lock } from '../io/files.js';
import { closeEpoch, createEpoch, reservePath } from '../log/epoch.js';
import type { OpenEpoch } from '../log/epoch.js';
import { readIssued } from '../log/issued.js';
import { START_OF_LOG } from '../log/layout.js';
import type { Epoch } from '../log/layout.js';
import { fenceEpochs, fencePath } from '../log/lease.js';
import { Log } from '../log/log.js';
import { ensurePool, logDirectory } from '../log/pool.js';
import { closeSegments, LogDamagedError, recoverLog } from '../log/recovery.js';
import type { RecoveredLog } from '../log/recovery.js';
import { sweep } from '../log/sweep.js';
import { Backlog } from './backlog.js';
import { changeOwnRecord, checkStillOwn, fenceDirectoryOf, findLog, storedPoolPath } from './claim.js';
import type { DiskLocation } from './claim.js';
import type { PreloadedLog } from './preloaded-log.js';
import { checkImage, describeImage } from './image-check.js';
import { StagedDisk } from './staged-disk.js';
import type { DiskSettings } from './staged-disk.js';
import { refuseUnknownEpochs } from './unknown-epochs.js';

export interface DiskOptions extends DiskSettings {
  readonly cluster: string;
  readonly owner: Owner;
  /** The image's path or URI, for the catalog. */
  readonly imageName: string;
  readonly poolPath: string;
  readonly capacityBytes: number;
  /** For a disk that other hosts may own in turn. */
  readonly succession?: Succession;
  /** Called before the disk has done anything. */
  readonly onOpened?: (disk: StagedDisk) => void;
}

/** Where a log lies while its disk is open, and how the catalog is told of that. */
export interface LogLocation {
  readonly directory: string;
  /** The pools whose copies are not being read, and why. */
  readonly unusable?: readonly { pool: string; cause: string }[];
  /** Called between recovery and the making of the new epoch's files. */
  settle?(recovered: RecoveredLog): Promise<void>;
  /** Stores the fields that begin the epoch, together with where the log is. */
  begin(fields: Partial<DiskRecord>): Promise<CatalogEntry>;
  /** Stores the fields that end the epoch, and removes a log that is drained. */
  end(fields: Partial<DiskRecord>, isDrained: boolean): Promise<void>;
}

export interface Succession {
  /** The catalog's entry, with the epoch that this host has won in it. */
  readonly claimed: CatalogEntry;
  /** For a log that is not simply in the pool at `poolPath`. */
  readonly home?: LogLocation;
  readonly preloaded?: PreloadedLog;
  /** No other host reaches the pool. The disk must be write-through. */
  readonly isLocal?: boolean;
  readonly untilImageIsFree: () => Promise<void>;
  /** Wraps each wait for an earlier owner, so that the caller can open other disks meanwhile. */
  readonly whileWaiting?: (wait: Promise<void>) => Promise<void>;
  readonly onFenced: () => void;
  /** Who owns the disk once it is closed. */
  readonly nextOwner: () => DiskRecord['owner'];
}

/**
 * Recovers a disk's log and begins a new epoch; a disk that the catalog does not know is added to it.
 * The caller holds the disk's lock or has claimed it, and closes the image after the disk.
 */
export async function openDisk(
  env: Environment,
  place: DiskLocation,
  image: BlockDevice,
  options: DiskOptions,
): Promise<StagedDisk> {
  const { succession } = options;
  const known = succession?.claimed ?? (await place.catalog.read(place.key));
  const previous = known ?? { name: place.key, version: 0, record: newRecord(env, options.cluster) };
  const { record } = previous;
  const isStaged = mayHaveStagedWrites(record);
  if (isStaged) checkImage(place, record, image);
  const home = succession?.home ?? (await homeInOnePool(env, place, previous, options.poolPath));
  const found = {
    directory: home.directory,
    diskId: record.id,
    epochs: isStaged ? record.epochs : [],
    fenceDirectory: fenceDirectoryOf(place.catalog),
  };
  const removeFences = (epochs: readonly Epoch[]): Promise<unknown> =>
    Promise.allSettled(epochs.filter((it) => it.isLocal).map((it) => env.files.remove(fencePath(found, it))));
  const explain = async (error: unknown): Promise<never> => {
    if (!(error instanceof LogDamagedError)) throw error;
    // A host that was held up and replaced finds gaps where its successor has moved on.
    if (succession) checkStillOwn(place, previous, (await place.catalog.read(place.key))?.record);
    throw damagedLog(place, error, home);
  };
  await refuseUnknownEpochs(env.files, place, previous, home.directory);
  const untilAlone = async ({ untilImageIsFree }: Succession): Promise<void> => {
    await fenceEpochs(env, { ...found, epochs: previous.record.epochs }).catch(explain);
    // Its log is out of reach, so nothing would lie over what its owner's last round may still write.
    if (previous.record.epochs.some((epoch) => epoch.isLocal)) await untilImageIsFree();
  };
  if (succession) await (succession.whileWaiting?.(untilAlone(succession)) ?? untilAlone(succession));

  const ahead = await succession?.preloaded?.take(found);
  const backlog = ahead?.backlog ?? new Backlog(env.clock, options.windowMs);
  const read = await recoverLog(env, found, record.drainedEnd, backlog.recovering(), ahead?.prefix).catch(explain);
  const recovered = { ...read, issued: await readIssued(env, found, read.end) };
  // After a crash with nothing dirty, the last record is known only as the last that was issued.
  backlog.writtenMs ??=
    isStaged && read.end.sequence > (record.written?.sequence ?? 1) ? recovered.issued.timeMs : record.written?.timeMs;

  let own: OpenEpoch | undefined;
  try {
    await home.settle?.(recovered);
    const number = succession ? record.epoch : record.epoch + 1;
    const leaseTerms = succession && {
      timeoutMs: options.ioTimeoutMs,
      isLocal: succession.isLocal,
      onFenced: succession.onFenced,
    };
    const create = (): Promise<OpenEpoch> =>
      createEpoch(env, found, number, options.capacityBytes, recovered, leaseTerms);
    own = await create().catch(async (error: unknown) => {
      if (!isOutOfSpace(error)) throw error;
      // Until the catalog has its end, an epoch's owner may wake and name one of its spares as the next segment.
      const finished = found.epochs.filter((epoch) => epoch.end ?? !succession);
      await sweep(env.files, found, finished, recovered.segments);
      for (const epoch of found.epochs) await env.files.remove(reservePath(found, epoch));
      return create();
    });
    // One step ends the old epochs for good and begins ours. Nothing is answered before it.
    const begun = await home.begin({
      ...describeImage(image),
      image: options.imageName,
      owner: options.owner,
      epoch: number,
      epochs: [...recovered.epochs, own.epoch],
    });
    await place.catalog.backups?.untilSaved(begun);
  } catch (error) {
    await closeEpoch(own ?? {});
    await closeSegments(recovered.segments);
    throw error;
  }

  void removeFences(previous.record.epochs);
  const stored = { directory: home.directory, diskId: record.id, epochs: [...recovered.epochs, own.epoch] };
  const lockImage = async (): Promise<Lock> => {
    await place.catalog.backups?.untilBesideImage(place.key);
    return options.lockImage?.() ?? { release: () => Promise.resolve() };
  };
  const disk = new StagedDisk(env, {
    image,
    backlog,
    settings: { ...options, lockImage },
    openLog: (onCommit) => new Log(env, stored, own, recovered, options.capacityBytes, onCommit),
    onClosed: async ({ end, isDrained, issued, checkpointSequence }) => {
      const { isLocal } = own.epoch;
      // A local epoch stays listed only to tell the next owner that the image may have part of a round.
      const isOver = isLocal ? issued.mark.sequence <= checkpointSequence : isDrained;
      const ended = {
        epochs: isOver ? [] : [...recovered.epochs, { ...own.epoch, end }],
        ...((isDrained || isLocal) && { drainedEnd: end }),
      };
      if (isLocal) await env.files.remove(stored.directory).catch(ignore);
      const written =
        backlog.writtenMs === undefined ? undefined : { sequence: end.sequence, timeMs: backlog.writtenMs };
      await home.end({ ...ended, written, owner: succession?.nextOwner() ?? null }, isDrained);
      await removeFences([own.epoch]);
    },
  });
  options.onOpened?.(disk);
  // A cluster's disks are mostly idle, and are primed when a client comes.
  if (!succession) disk.prime();
  return disk;
}

async function homeInOnePool(
  env: Environment,
  place: DiskLocation,
  previous: CatalogEntry,
  poolPath: string,
): Promise<LogLocation> {
  const { record } = previous;
  const isStaged = mayHaveStagedWrites(record);
  if (isStaged) await findLog(env, place, previous, poolPath);
  const logId = isStaged ? (record.pools[0]?.logId ?? record.logId) : env.randomId();
  const id = isStaged ? record.pools[0]!.id : await ensurePool(env, poolPath);
  const pool = { id, path: storedPoolPath(place.catalog, poolPath) };
  const directory = logDirectory(poolPath, record.cluster, logId);
  let entry = previous;
  return {
    directory,
    begin: async (fields) => (entry = await changeOwnRecord(place, previous, { ...fields, logId, pools: [pool] })),
    async end(fields, isDrained) {
      await changeOwnRecord(place, entry, fields);
      if (isDrained) await env.files.remove(directory).catch(ignore);
    },
  };
}

export function newRecord(env: Environment, cluster: string): DiskRecord {
  const nothingStaged = { pools: [], owner: null, epoch: 0, epochs: [], drainedEnd: START_OF_LOG };
  return { id: env.randomId(), logId: env.randomId(), cluster, sizeBytes: 0, image: '', ...nothingStaged };
}

function damagedLog(
  place: DiskLocation,
  error: LogDamagedError,
  { unusable: [other] = [] }: LogLocation,
): ForebayError {
  const salvage = `forebay recover --salvage ${place.commandArguments}`;
  if (other) {
    return new ForebayError(
      `the one copy of the log of disk ${place.name} that is within reach is damaged: ${error.message}. Nothing was ` +
        `changed.\nPool ${other.pool} has another copy, but cannot be used: ${other.cause}\nMount it and try again. ` +
        `Only if it is gone for good, save all that can be saved with: ${salvage}`,
    );
  }
  return new ForebayError(
    `the log of disk ${place.name} is damaged: ${error.message}. Acknowledged writes may be lost, so the disk is ` +
      `not served. Nothing was changed.\nSee what is affected with: forebay log verify ${place.commandArguments}\n` +
      `Save all that can be saved with: ${salvage}`,
  );
}
