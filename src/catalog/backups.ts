/**
 * Backs a disk's record up in its pools and beside its image, after each change. The backups show when a catalog is out
 * of date, and `forebay catalog rebuild` restores it from them. `docs/architecture.md` says what waits for them.
 */
import { isDeepStrictEqual } from 'node:util';
import type { Environment } from '../io/environment.js';
import { finishesWithin } from '../util/clock.js';
import { errorCode, errorMessage, ForebayError, ignore, isOutOfSpace } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import { removeBackups, writeBackup, type BackupDirectory } from './backup-files.js';
import type { CatalogEntry, DiskRecord } from './record.js';

/** A change to the catalog waits at most this long for its backups, which then go on in the background. */
const PATIENCE_MS = 1000;

/** A directory in which a disk's record is to be backed up. */
export interface BackupPlace extends BackupDirectory {
  /** The directory lies on the datastore, and is removed when the image no longer belongs to the disk. */
  readonly isBesideImage: boolean;
  /** Only the holder of the disk's lock writes there, so each backup replaces all others. */
  readonly isExclusive?: boolean;
  /** Resolves to false for a mount point with nothing mounted, and for a block device, which has no directory beside it. */
  isThere(): Promise<boolean>;
}

/** The newest write or removal that one directory needs. It is kept until it has been done. */
interface Job {
  readonly place: BackupPlace;
  readonly turns: Semaphore;
  work: (() => Promise<void>) | undefined;
  running: Promise<void> | undefined;
  /** Why the last try failed. */
  failure?: Error;
}

/**
 * Such a backup is not retried. A block device never gets a directory beside it, and a pool that is missing is either
 * given up or stops its disk.
 */
class AbsentPlaceError extends ForebayError {}

export class Backups {
  /** By disk, and then by directory. */
  private readonly jobs = new Map<string, Map<string, Job>>();

  constructor(
    private readonly env: Environment,
    readonly placesOf: (name: string, record: DiskRecord) => BackupPlace[],
  ) {}

  /**
   * Backs up a version that the catalog has durably, and never fails. It usually waits only for the first directory that
   * answers, so that a slow datastore does not delay a handover.
   */
  async save(entry: CatalogEntry, previous: DiskRecord | undefined): Promise<void> {
    const { name, record, version } = entry;
    if (!record.level || (previous && changesOnlyOwnership(previous, record))) return;
    const isNew = previous?.id !== record.id;
    const isRemoved = record.shared?.removed ?? false;
    // A pool keeps the record of a removed disk, so that no older catalog brings the disk back. A local pool takes no
    // backups. If the image goes on as a mirror, which nobody else may write to, the record then stays beside it.
    const candidates = this.placesOf(name, record);
    const staysBesideImage = !isRemoved || (!!record.shared?.returned && candidates.every((it) => it.isBesideImage));
    const places = candidates.filter((place) => staysBesideImage || !place.isBesideImage);
    const left = (previous ? this.placesOf(name, previous) : []).filter(
      ({ isBesideImage, path }) => isBesideImage && !places.some((place) => place.path === path),
    );
    const writes = places.map((place) =>
      this.submit(name, place, async () => {
        if (!(await place.isThere())) throw new AbsentPlaceError(`${place.path} is not within reach`);
        await writeBackup(place, entry, place.isExclusive ?? (isNew && place.isBesideImage));
      }),
    );
    const removals = left.map((place) =>
      this.submit(name, { ...place, isBesideImage: false }, () => removeBackups(place, version)),
    );
    const all = Promise.allSettled([...writes, ...removals]);
    if (isRemoved) void all.then(() => this.forgetIfDone(name));
    await finishesWithin(this.env.clock, PATIENCE_MS, isNew || isRemoved ? all : Promise.any(writes).catch(ignore));
  }

  /**
   * Resolves once one backup has the latest version that this process stored. A new epoch acknowledges nothing before
   * that.
   */
  async untilSaved({ name, record }: Pick<CatalogEntry, 'name' | 'record'>): Promise<void> {
    const attempts = this.placesOf(name, record).map(({ path }) => this.finish(this.jobs.get(name)?.get(path)));
    if (attempts.length === 0) return;
    await Promise.any(attempts).catch(({ errors }: AggregateError) => {
      const [error] = (errors as unknown[]).filter((it) => !cannotHold(it));
      if (error) throw new ForebayError(`cannot back up the record of disk ${name}: ${errorMessage(error)}`);
    });
  }

  /**
   * Resolves once the backup beside the image is current. Destaging waits for that, so that the datastore alone always
   * shows which epoch changed the image, and for which snapshots blocks were saved.
   */
  async untilBesideImage(name: string): Promise<void> {
    for (const job of this.jobs.get(name)?.values() ?? []) {
      if (!job.place.isBesideImage) continue;
      await this.finish(job).catch((error: unknown) => {
        if (!cannotHold(error)) throw error;
      });
    }
  }

  /** Retries the backups that have failed, and resolves when none is running. */
  async catchUp(): Promise<void> {
    const jobs = [...this.jobs.values()].flatMap((byDirectory) => [...byDirectory.values()]);
    await Promise.allSettled(jobs.map((job) => this.finish(job)));
  }

  private forgetIfDone(name: string): void {
    if (![...(this.jobs.get(name)?.values() ?? [])].some((job) => job.work)) this.jobs.delete(name);
  }

  private submit(name: string, place: BackupPlace, work: () => Promise<void>): Promise<void> {
    const byDirectory = this.jobs.get(name) ?? new Map<string, Job>();
    const job = byDirectory.get(place.path) ?? { turns: new Semaphore(), running: undefined };
    const submitted = Object.assign(job, { place, work });
    this.jobs.set(name, byDirectory.set(place.path, submitted));
    return this.run(submitted);
  }

  private async finish(job: Job | undefined): Promise<void> {
    if (job?.work) await (job.running ?? this.run(job));
    else if (job?.failure) throw job.failure;
  }

  /**
   * Runs one job at a time in each directory. Storage that hangs thus holds one call for each disk, however often its
   * record changes.
   */
  private run(job: Job): Promise<void> {
    const running = job.turns.take(async () => {
      const { work } = job;
      try {
        if (!work && job.failure) throw job.failure;
        await work?.();
        job.failure = undefined;
        if (job.work === work) job.work = undefined;
      } catch (error) {
        const fields = { directory: job.place.path, cause: errorMessage(error) };
        if (error instanceof AbsentPlaceError && job.work === work) job.work = undefined;
        else if (!job.failure) this.env.logger.warn(fields, "cannot back up a disk's record; retrying");
        job.failure = error as Error;
        throw error;
      } finally {
        if (job.running === running) job.running = undefined;
      }
    });
    return (job.running = running);
  }
}

/**
 * Whether an error shows that a directory cannot take a backup at all. Nothing waits for such a backup, because it must
 * still be possible to delete a snapshot or to move the disk when the datastore is full.
 */
function cannotHold(error: unknown): boolean {
  if (error instanceof AbsentPlaceError) return true;
  return isOutOfSpace(error) || ['EACCES', 'EPERM', 'EROFS', 'ENAMETOOLONG'].includes(errorCode(error) ?? '');
}

/**
 * A disk's owner and its guest's host change often and are of no use to a rebuild, so such a change is not backed up. A
 * version that changes nothing at all is backed up, because it is stored to settle a change that may have failed half way.
 */
function changesOnlyOwnership(before: DiskRecord, after: DiskRecord): boolean {
  const ownershipOf = ({ owner, epoch, shared }: DiskRecord): unknown[] => [
    owner,
    epoch,
    shared?.writer,
    shared?.unfenced,
  ];
  const rest = ({ shared, ...record }: DiskRecord): string =>
    JSON.stringify({ ...record, owner: null, epoch: 0, shared: { ...shared, writer: null, unfenced: null } });
  return !isDeepStrictEqual(ownershipOf(before), ownershipOf(after)) && rest(before) === rest(after);
}
