/** Opens a staged disk: it takes the log over from the earlier owners, and records in the catalog how each epoch ends. */
import type { CatalogEntry } from '../catalog/catalog.js';
import { RecordWriter } from '../catalog/record-writer.js';
import { mayHaveStagedWrites, type DiskRecord, type Owner } from '../catalog/record.js';
import type { BlockDevice } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import { NO_LOCK, type Lock } from '../io/files.js';
import { closeEpoch, createEpoch, reservePath, type OpenEpoch } from '../log/epoch.js';
import { readIssued } from '../log/issued.js';
import { START_OF_LOG, type Epoch, type StoredLog } from '../log/layout.js';
import { fenceEpochs, fencePath } from '../log/lease.js';
import { Log, MOST_RECORDS_IN_FLIGHT } from '../log/log.js';
import { ensurePool, logDirectory } from '../log/pool.js';
import { closeSegments, LogDamagedError, recoverLog, type RecoveredLog } from '../log/recovery.js';
import { sweep } from '../log/sweep.js';
import { assert, ForebayError, ignore, isOutOfSpace } from '../util/errors.js';
import { Backlog } from './backlog.js';
import { checkImage, describeImage } from './image-check.js';
import { fenceDirectoryOf, findLog, storedPoolPath, type DiskLocation } from './location.js';
import type { PreloadedLog } from './preloaded-log.js';
import { StagedDisk, type DiskSettings } from './staged-disk.js';
import { refuseUnknownEpochs } from './unknown-epochs.js';

const JOURNALS_FROM_LEVEL = 2;
const OVERLAPS_FROM_LEVEL = 2;

export interface DiskOptions extends DiskSettings {
  readonly cluster: string;
  readonly owner: Owner;
  /** The image's path or URI, for the catalog. */
  readonly imageName: string;
  readonly poolPath: string;
  readonly capacityBytes: number;
  /** Given for a disk that is held by a lease. Without it, the caller must hold the disk's file lock. */
  readonly succession?: Succession;
}

/** Where the log of an open disk is kept, and how the catalog is told of that. */
export interface LogLocation {
  readonly directory: string;
  /** The pools whose replicas cannot be read, and why. */
  readonly unusable?: readonly { pool: string; cause: string }[];
  /** Called after recovery and before the new epoch's files are made. Replicas are added and retired here. */
  settle?(recovered: RecoveredLog): Promise<void>;
  /** Stores the fields that begin the epoch, together with the log's pools. */
  begin(fields: Partial<DiskRecord>): Promise<CatalogEntry>;
  /** Stores the fields that end the epoch, and removes the log if it is drained. */
  end(fields: Partial<DiskRecord>, isDrained: boolean): Promise<void>;
}

/** What it takes to follow another host as a disk's owner, and to be followed in turn. */
export interface Succession {
  /** Changes the disk's record, and holds the epoch that this host has claimed. */
  readonly record: RecordWriter;
  /** Given for a replicated log. Any other is in the pool at `poolPath`. */
  readonly logLocation?: LogLocation;
  readonly preloaded?: PreloadedLog;
  /** No other host can reach the pool, so the disk must be write-through. */
  readonly isLocal?: boolean;
  /** Resolves once no earlier owner can write to the image. */
  readonly untilImageIsFree: () => Promise<void>;
  /** Wraps the wait for earlier owners, so that the caller can open other disks meanwhile. */
  readonly whileWaiting?: (wait: Promise<void>) => Promise<void>;
  readonly onFenced: () => void;
  /** Whom the catalog is to name as the owner once the disk is closed. */
  readonly nextOwner: () => DiskRecord['owner'];
}

/**
 * Recovers a disk's log, begins a new epoch and starts destaging. A disk that the catalog does not know is added to it.
 * The caller has locked or claimed the disk, and closes the image after closing the disk.
 */
export async function openDisk(
  env: Environment,
  location: DiskLocation,
  image: BlockDevice,
  options: DiskOptions,
): Promise<StagedDisk> {
  const { catalog, key } = location;
  const { succession } = options;
  const writer = succession?.record ?? (await writerUnderLock(env, location, options.cluster));
  const { record } = writer.first;
  const isStaged = mayHaveStagedWrites(record);
  assert(options.journal !== undefined || !record.journal, 'a disk that has a journal is opened with a way to it');
  if (isStaged) checkImage(location, record, image);
  const logLocation = succession?.logLocation ?? (await inOnePool(env, location, writer, options.poolPath));
  const { directory } = logLocation;
  const found = {
    directory,
    diskId: record.id,
    epochs: isStaged ? record.epochs : [],
    fenceDirectory: fenceDirectoryOf(catalog),
  };
  const explain = async (error: unknown): Promise<never> => {
    if (!(error instanceof LogDamagedError)) throw error;
    // If this host was paused and replaced, its successor has freed segments, and the gaps only look like damage.
    if (succession) await writer.read();
    throw damagedLog(location, error, logLocation);
  };
  await refuseUnknownEpochs(env.files, location, writer.first, directory);

  // 1. Wait until no earlier owner can acknowledge anything.
  const untilAlone = async ({ untilImageIsFree }: Succession): Promise<void> => {
    await fenceEpochs(env, { ...found, epochs: record.epochs }).catch(explain);
    // The last owner may still be writing a round to the image. Usually its log has the same data and hides that from
    // readers. A log in a local pool cannot be read from here, so this host waits for the round to end.
    if (record.epochs.some((epoch) => epoch.isLocal)) await untilImageIsFree();
  };
  if (succession) await (succession.whileWaiting?.(untilAlone(succession)) ?? untilAlone(succession));

  // 2. Read what they have left staged.
  const preloaded = await succession?.preloaded?.take(found);
  const backlog = preloaded?.backlog ?? new Backlog(env.clock, options.windowMs);
  const read = await recoverLog(env, found, record.drainedEnd, backlog.recovering(), preloaded?.prefix).catch(explain);
  const recovered = { ...read, issued: await readIssued(env, found, read.end) };
  // After a crash with everything destaged, no record is left to tell when the guest last wrote. `issued` has that time.
  backlog.writtenMs ??=
    isStaged && read.end.sequence > (record.written?.sequence ?? 1) ? recovered.issued.timeMs : record.written?.timeMs;

  // 3. Begin this owner's epoch. A claim has raised the epoch's number already.
  const number = succession ? record.epoch : record.epoch + 1;
  let own: OpenEpoch | undefined;
  let mostInFlight = 1;
  try {
    await logLocation.settle?.(recovered);
    own = await createOwnEpoch(env, found, number, recovered, options);
    // This one write both ends the old epochs for good and begins the new one. No request is answered before it.
    const begun = await logLocation.begin({
      ...describeImage(image),
      image: options.imageName,
      owner: options.owner,
      epoch: number,
      epochs: [...recovered.epochs, own.epoch],
    });
    await catalog.backups?.untilSaved(begun);
    // The level in the disk's own record counts, since that is what keeps older agents away from the log.
    if ((begun.record.level ?? 1) >= OVERLAPS_FROM_LEVEL) mostInFlight = MOST_RECORDS_IN_FLIGHT;
  } catch (error) {
    await closeEpoch(own ?? {});
    await closeSegments(recovered.segments);
    throw error;
  }

  // The fence file of an epoch in a local pool is in the catalog, so it does not go away with the log.
  const removeFences = (epochs: readonly Epoch[]): Promise<unknown> =>
    Promise.allSettled(epochs.filter((it) => it.isLocal).map((it) => env.files.remove(fencePath(found, it))));
  void removeFences(record.epochs);
  const stored = { directory, diskId: record.id, epochs: [...recovered.epochs, own.epoch] };
  const lockImage = async (): Promise<Lock> => {
    await catalog.backups?.untilBesideImage(key);
    return options.lockImage?.() ?? NO_LOCK;
  };
  const disk = new StagedDisk(env, {
    image,
    backlog,
    settings: { ...options, lockImage },
    listing: {
      catalogPath: catalog.path,
      diskId: record.id,
      inherited: record.journal,
      isAllowed: () => catalog.level >= JOURNALS_FROM_LEVEL,
      store: (journal) => writer.change({ journal }),
    },
    openLog: (onCommit) => new Log(env, stored, own, recovered, options.capacityBytes, onCommit, mostInFlight),
    onClosed: async ({ end, isDrained, issued, checkpointSequence }) => {
      const { isLocal } = own.epoch;
      // Nobody will read a log in a local pool. Its epoch stays listed only if a round was cut short, so that the next
      // owner waits for the image.
      const isOver = isLocal ? issued.mark.sequence <= checkpointSequence : isDrained;
      const ended = {
        epochs: isOver ? [] : [...recovered.epochs, { ...own.epoch, end }],
        ...((isDrained || isLocal) && { drainedEnd: end }),
        ...(isDrained && { journal: undefined }),
      };
      if (isLocal) await env.files.remove(directory).catch(ignore);
      const written =
        backlog.writtenMs === undefined ? undefined : { sequence: end.sequence, timeMs: backlog.writtenMs };
      await logLocation.end({ ...ended, written, owner: succession?.nextOwner() ?? null }, isDrained);
      await removeFences([own.epoch]);
    },
  });
  disk.destager.start();
  // Most of a cluster's disks are idle, so they get their first segment only when a client comes.
  if (!succession) disk.log.supply.prime();
  return disk;
}

async function writerUnderLock(env: Environment, location: DiskLocation, cluster: string): Promise<RecordWriter> {
  const { catalog, key, name } = location;
  const entry = (await catalog.read(key)) ?? { name: key, version: 0, record: newRecord(env, cluster) };
  return RecordWriter.underLock(catalog, entry, name);
}

/** Makes the new epoch's files. If the pool is full, it frees what the earlier epochs no longer need and tries again. */
async function createOwnEpoch(
  env: Environment,
  log: StoredLog,
  number: number,
  recovered: Parameters<typeof createEpoch>[4],
  { capacityBytes, ioTimeoutMs, succession }: DiskOptions,
): Promise<OpenEpoch> {
  const lease = succession && { timeoutMs: ioTimeoutMs, isLocal: succession.isLocal, onFenced: succession.onFenced };
  const create = (): Promise<OpenEpoch> => createEpoch(env, log, number, capacityBytes, recovered, lease);
  return create().catch(async (error: unknown) => {
    if (!isOutOfSpace(error)) throw error;
    // Until the catalog has an epoch's end, its owner may wake and use one of its spare segments, so those must stay.
    const finished = log.epochs.filter((epoch) => epoch.end ?? !succession);
    await sweep(env.files, log, finished, recovered.segments);
    for (const epoch of log.epochs) await env.files.remove(reservePath(log, epoch));
    return create();
  });
}

/** The location of a log that is not replicated. If nothing is staged, the log starts afresh in a new directory. */
async function inOnePool(
  env: Environment,
  location: DiskLocation,
  writer: RecordWriter,
  poolPath: string,
): Promise<LogLocation> {
  const { record } = writer.first;
  const isStaged = mayHaveStagedWrites(record);
  if (isStaged) await findLog(env, location, writer.first, poolPath);
  const logId = isStaged ? (record.pools[0]?.logId ?? record.logId) : env.randomId();
  const id = isStaged ? record.pools[0]!.id : await ensurePool(env, poolPath);
  const pool = { id, path: storedPoolPath(location.catalog, poolPath) };
  const directory = logDirectory(poolPath, record.cluster, logId);
  return {
    directory,
    begin: (fields) => writer.change({ ...fields, logId, pools: [pool] }),
    async end(fields, isDrained) {
      await writer.change(fields);
      if (isDrained) await env.files.remove(directory).catch(ignore);
    },
  };
}

export function newRecord(env: Environment, cluster: string): DiskRecord {
  const nothingStaged = { pools: [], owner: null, epoch: 0, epochs: [], drainedEnd: START_OF_LOG };
  return { id: env.randomId(), logId: env.randomId(), cluster, sizeBytes: 0, image: '', ...nothingStaged };
}

function damagedLog(
  { name, commandArguments }: DiskLocation,
  error: LogDamagedError,
  { unusable: [other] = [] }: LogLocation,
): ForebayError {
  const salvage = `forebay recover --salvage ${commandArguments}`;
  if (other) {
    return new ForebayError(
      `the only reachable replica of the log of disk ${name} is damaged: ${error.message}. Nothing was ` +
        `changed.\nPool ${other.pool} has another copy, but cannot be used: ${other.cause}\nMount it and try again. ` +
        `Only if it is gone for good, save all that can be saved with: ${salvage}`,
    );
  }
  return new ForebayError(
    `the log of disk ${name} is damaged: ${error.message}. Acknowledged writes may be lost, so the disk is ` +
      `not served. Nothing was changed.\nSee what is affected with: forebay log verify ${commandArguments}\n` +
      `Save all that can be saved with: ${salvage}`,
  );
}
