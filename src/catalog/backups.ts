/**
 * Backs a disk's record up in its pools and beside its image, after each change. The backups show when a catalog is out
 * of date, and `forebay catalog rebuild` restores it from them. `docs/architecture.md` says what waits for them.
 */
import { isDeepStrictEqual } from 'node:util';
import { finishesWithin } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { errorCode, errorMessage, ForebayError, ignore, isOutOfSpace } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import { removeBackups, writeBackup } from './backup-files.js';
import type { BackupDirectory } from './backup-files.js';
import type { CatalogEntry, DiskRecord } from './record.js';

/** A change to the catalog waits this long for its backups. They go on afterwards. */
const PATIENCE_MS = 1000;

export interface BackupPlace extends BackupDirectory {
  /** It lies on the datastore, and is removed when the image is no longer the disk's. */
  readonly isBesideImage: boolean;
  /** Only the holder of the disk's lock writes there, so each backup replaces all others. */
  readonly isExclusive?: boolean;
  /** False for a bare mount point, and for an image that has no directory around it. */
  isThere(): Promise<boolean>;
}

/** The latest work that one place needs, until it has been done. */
interface Job {
  readonly place: BackupPlace;
  readonly turns: Semaphore;
  work: (() => Promise<void>) | undefined;
  running: Promise<void> | undefined;
  /** Why the last try failed. */
  failure?: Error;
}

/** Not worth a retry: a device never has a place beside it, and a pool that is away is given up or stops the disk. */
class AbsentPlaceError extends ForebayError {}

export class Backups {
  /** By disk, and then by directory. */
  private readonly jobs = new Map<string, Map<string, Job>>();

  constructor(
    private readonly env: Environment,
    readonly placesOf: (name: string, record: DiskRecord) => BackupPlace[],
  ) {}

  /**
   * Called once the catalog has a version durably. It waits for the first place only, so that a slow datastore delays no
   * handover, and it never fails.
   */
  async save(entry: CatalogEntry, previous: DiskRecord | undefined): Promise<void> {
    const { name, record, version } = entry;
    if (!record.level || (previous && isOnlyChangeOfHands(previous, record))) return;
    const isNew = previous?.id !== record.id;
    const isRemoved = record.shared?.removed ?? false;
    // A pool keeps the record of a removed disk, so that no older catalog brings the disk back.
    const places = this.placesOf(name, record).filter((place) => !(isRemoved && place.isBesideImage));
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

  /** Resolves once one place has the latest version that this process stored. An epoch answers nothing before that. */
  async untilSaved({ name, record }: Pick<CatalogEntry, 'name' | 'record'>): Promise<void> {
    const attempts = this.placesOf(name, record).map(({ path }) => this.finish(this.jobs.get(name)?.get(path)));
    if (attempts.length === 0) return;
    await Promise.any(attempts).catch(({ errors }: AggregateError) => {
      const [error] = (errors as unknown[]).filter((it) => !cannotHold(it));
      if (error) throw new ForebayError(`cannot back up the record of disk ${name}: ${errorMessage(error)}`);
    });
  }

  /** The image is changed only once the backup beside it says by which epoch, and for which snapshots blocks are saved. */
  async untilBesideImage(name: string): Promise<void> {
    for (const job of this.jobs.get(name)?.values() ?? []) {
      if (!job.place.isBesideImage) continue;
      await this.finish(job).catch((error: unknown) => {
        if (!cannotHold(error)) throw error;
      });
    }
  }

  /** Tries again what has failed, and resolves when nothing is running. */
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

  /** Runs one at a time in each place, so storage that hangs holds one call for a disk however often its record changes. */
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

/** A full datastore must still let a snapshot be deleted or the disk be moved, so nothing waits for such a place. */
function cannotHold(error: unknown): boolean {
  if (error instanceof AbsentPlaceError) return true;
  return isOutOfSpace(error) || ['EACCES', 'EPERM', 'EROFS', 'ENAMETOOLONG'].includes(errorCode(error) ?? '');
}

/**
 * Who owns a disk and who writes to it changes often, and is of no use to a rebuild. A version that changes nothing at
 * all is backed up, since it is stored to settle a change that may have failed half way.
 */
function isOnlyChangeOfHands(before: DiskRecord, after: DiskRecord): boolean {
  const handsOf = ({ owner, epoch, shared }: DiskRecord): unknown[] => [owner, epoch, shared?.writer, shared?.unfenced];
  const rest = ({ shared, ...record }: DiskRecord): string =>
    JSON.stringify({ ...record, owner: null, epoch: 0, shared: { ...shared, writer: null, unfenced: null } });
  return !isDeepStrictEqual(handsOf(before), handsOf(after)) && rest(before) === rest(after);
}
