/**
 * Keeps a standalone disk's image and its staged writes together: neither is used without the other, or with a wrong one.
 */
import { dirname } from 'node:path';
import { Catalog, type CatalogEntry } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import { fileIdentity, stat } from '../io/bounded-fs.js';
import type { Environment } from '../io/environment.js';
import { recordedPoolPath, storedLog } from '../staging/location.js';
import { refuseIfMarked } from '../storage/image-marks.js';
import { errorMessage, ForebayError, unlessMissing, UsageError } from '../util/errors.js';
import { shellWords } from '../util/shell.js';
import { refuseAnotherDisksDevice, withoutOtherDevices } from './device-notes.js';
import { readStagingNotes, removeStagingNote, writeStagingNote, type StagingNote } from './staging-note.js';
import { catalogBeside, type StandaloneDisk } from './standalone-disk.js';

/**
 * What has become of the writes that a staging note tells of.
 * - `staged`: the note's catalog still lists them.
 * - `settled`: they were drained or given up.
 * - `deleted`: they were deleted together with their image.
 * - `lost`: their catalog is not where it was.
 */
type Fate = 'settled' | 'deleted' | 'staged' | 'lost';

export class Pairing {
  constructor(
    private readonly env: Environment,
    private readonly disk: StandaloneDisk,
  ) {}

  /** Like `readStaged`, but it fails unless it can be sure that nothing is staged. */
  async findStaged(): Promise<CatalogEntry | undefined> {
    const { source } = this.disk;
    const staged = await this.disk.readStaged();
    if (staged) return staged;
    if (!source.exists)
      throw new UsageError(
        `${source.name} does not exist. Check the path, or mount it. For a cluster's disk, add --config.`,
      );
    await this.check(undefined);
    return undefined;
  }

  /** Refuses an image whose staged writes are not exactly those that its catalog lists. */
  async check(staged: CatalogEntry | undefined): Promise<void> {
    if (this.disk.source.kind === 'file') await refuseIfMarked({ env: this.env }, this.disk.source.name);
    await refuseAnotherDisksDevice(this.env, this.disk);
    if (staged) await this.checkCatalog(staged);
    for (const note of await this.notes()) {
      if (note.logId !== staged?.record.logId) {
        if (!note.discarded) this.refuseUnlessSettled(note, await this.fateOf(note));
      } else if (note.discarded) {
        throw new ForebayError(
          `${this.disk.catalog.path} holds writes that were given up, and the image may have newer ones. Nothing was ` +
            `changed.\nRemove them with: forebay recover --discard-staged ${this.disk.commandArguments}`,
        );
      }
    }
    if (!staged) await this.disk.refuseIfCatalogLost();
  }

  /** Refuses a staging directory that belongs to another device or URI, as after a mistake on the command line. */
  checkImageName({ record }: CatalogEntry): void {
    const { source, catalog, imageMoved } = this.disk;
    if (source.kind === 'file' || record.image === source.name || imageMoved) return;
    throw new ForebayError(
      `${catalog.path} holds staged writes for ${record.image}, not for ${source.name}. Nothing was changed.\n` +
        'Give each disk a --staging directory of its own. If this is that image under a new name, add --image-moved.',
    );
  }

  /** Whether this catalog is a copy of another one, which may still need the log. */
  async mayShareLog(staged: CatalogEntry): Promise<boolean> {
    const other = (await this.findOriginal(staged)) ?? (await this.findNoteForOtherFile(staged))?.catalog;
    return other !== undefined && other !== this.disk.catalog.path;
  }

  /** Brings this host's notes in line with the catalog. The caller holds the disk's lock. */
  async updateNotes(): Promise<void> {
    const { source, catalog, key } = this.disk;
    const entry = await catalog.read(key);
    const record = entry?.record;
    try {
      if (entry && mayHaveStagedWrites(entry.record)) {
        const { id: diskId, logId } = entry.record;
        const [log, file] = [await this.describeLog(entry), await this.describeFile()];
        await writeStagingNote(this.env, {
          diskId,
          logId,
          image: source.name,
          catalog: catalog.path,
          log,
          file,
          discarded: false,
        });
      }
      for (const note of await this.notes()) {
        const wasMoved = note.logId === record?.logId && note.catalog !== catalog.path;
        if (wasMoved || (await this.fateOf(note)) === 'settled') await removeStagingNote(this.env, note);
      }
    } catch (error) {
      this.env.logger.warn(
        { cause: errorMessage(error) },
        'cannot note where this disk is staged, so a missing catalog would go unnoticed; set XDG_STATE_HOME',
      );
    }
  }

  /** Gives up the writes whose catalog cannot be found. The note remembers that, in case the catalog comes back. */
  async discardLost(): Promise<void> {
    for (const note of await this.notes()) {
      const fate = note.discarded ? 'settled' : await this.fateOf(note);
      if (fate === 'lost') await writeStagingNote(this.env, { ...note, discarded: true });
      else this.refuseUnlessSettled(note, fate);
    }
  }

  /** Whether these writes were given up while their catalog was out of reach. The image may have newer ones then. */
  async wereGivenUp({ record }: CatalogEntry): Promise<boolean> {
    return (await this.notes()).some((note) => note.discarded && note.logId === record.logId);
  }

  /** Refuses a file that is not the one that the staged writes were made for. */
  async checkImageFile(staged: CatalogEntry): Promise<void> {
    this.refuseIfImageMissing();
    await this.refuseIfAnotherFile(staged);
  }

  private async checkCatalog(staged: CatalogEntry): Promise<void> {
    this.refuseIfImageMissing();
    this.checkImageName(staged);
    const original = await this.findOriginal(staged);
    if (original !== undefined) {
      throw this.refusal(
        `was copied while it had staged writes, and their log still belongs to ${original}`,
        'Drain the original and copy it again.',
      );
    }
    await this.refuseIfAnotherFile(staged);
  }

  private refuseIfImageMissing(): void {
    const { exists, name } = this.disk.source;
    if (exists) return;
    throw this.refusal(
      `has staged writes, but its image ${name} is missing`,
      'Mount it or put it back, and start again.',
    );
  }

  private async refuseIfAnotherFile(staged: CatalogEntry): Promise<void> {
    const { source } = this.disk;
    if (!this.disk.imageMoved && (await this.findNoteForOtherFile(staged))) {
      throw this.refusal(
        `has staged writes, but ${source.name} is another file than the one that they were made for`,
        'Put the image back, or add --image-moved if this is an exact copy of its last state.',
      );
    }
  }

  /** Finds another catalog that has its staged writes in the very same log. */
  private async findOriginal(staged: CatalogEntry): Promise<string | undefined> {
    const { catalog, key } = this.disk;
    const { image, logId } = staged.record;
    const noted = (await readStagingNotes(this.env)).filter((note) => note.logId === logId);
    const beside = this.disk.source.kind === 'file' ? [catalogBeside(image)] : [];
    for (const path of [...beside, ...noted.map((note) => note.catalog)]) {
      const other = new Catalog(this.env, path);
      const record = (await isSameDirectory(path, catalog.path)) ? undefined : (await other.read(key))?.record;
      if (record?.logId !== logId || !mayHaveStagedWrites(record)) continue;
      if (await isSameDirectory(recordedPoolPath(other, record)!, this.disk.poolPath(staged))) return path;
    }
    return undefined;
  }

  /**
   * Finds a note which says that this log was made for another image file. A log that was copied along with its image is a
   * log of its own, and has no note.
   */
  private async findNoteForOtherFile(staged: CatalogEntry): Promise<StagingNote | undefined> {
    const [log, file] = [await this.describeLog(staged), await this.describeFile()];
    // A log that is gone has no handle, and is then known only by its path.
    const isSameLog = (note: StagingNote): boolean =>
      note.log.handle === log.handle || (!log.handle && note.log.path === log.path);
    return (await readStagingNotes(this.env)).find(
      (note) => note.logId === staged.record.logId && isSameLog(note) && isOtherFile(note.file, file),
    );
  }

  private refuseUnlessSettled(note: StagingNote, fate: Fate): void {
    if (fate === 'settled' || fate === 'deleted') return;
    const there = shellWords(note.image, ...(note.file ? [] : ['--staging', note.catalog]));
    if (fate === 'lost') {
      throw this.refusal(
        `has staged writes that were listed in ${note.catalog}, but that directory is missing or no longer lists the disk`,
        `Mount it or put it back, and run the command again with these arguments: ${there}\n` +
          `If only the catalog is lost, restore it with: ${this.disk.catalog.rebuildCommand}`,
      );
    }
    const renamed = `, or move that directory to ${this.disk.catalog.path}`;
    throw this.refusal(
      `has staged writes in ${note.catalog}`,
      `Run the command again with these arguments: ${there}${note.file ? renamed : ''}`,
      there,
    );
  }

  /** The notes about this image, by its name or, for a file, under any other. */
  private async notes(): Promise<StagingNote[]> {
    const identity = (await this.describeFile())?.handle;
    const { source } = this.disk;
    const notes = (await readStagingNotes(this.env)).filter(
      (note) => note.image === source.name || (identity && note.file?.handle === identity),
    );
    return withoutOtherDevices(this.env, this.disk, notes);
  }

  private async fateOf(note: StagingNote): Promise<Fate> {
    const record = (await new Catalog(this.env, note.catalog).read(this.disk.key))?.record;
    if (record?.id === note.diskId)
      return record.logId === note.logId && mayHaveStagedWrites(record) ? 'staged' : 'settled';
    const now = await this.describeFile();
    const isImageGone = !this.disk.source.exists || isOtherFile(note.file, now);
    // If the image's directory is on another device now, it is most likely a mount point with nothing mounted.
    const isSameDevice = now !== null && note.file?.device === now.device;
    return isImageGone && isSameDevice && !(await unlessMissing(stat(note.log.path))) ? 'deleted' : 'lost';
  }

  private async describeLog(staged: CatalogEntry): Promise<StagingNote['log']> {
    const path = storedLog(staged.record, this.disk.poolPath(staged)).directory;
    return { path, handle: await fileIdentity(path) };
  }

  private async describeFile(): Promise<StagingNote['file']> {
    const { source } = this.disk;
    const directory = source.kind === 'file' ? await unlessMissing(stat(dirname(source.name))) : undefined;
    if (!directory) return null;
    return { handle: await fileIdentity(source.name), device: directory.dev };
  }

  private refusal(problem: string, fix: string, commandArguments = this.disk.commandArguments): ForebayError {
    return new ForebayError(
      `disk ${this.disk.name} ${problem}. Nothing was changed.\n` +
        `${fix}\nOr give those writes up with: forebay recover --discard-staged ${commandArguments}`,
    );
  }
}

function isOtherFile(then: StagingNote['file'], now: StagingNote['file']): boolean {
  return Boolean(then?.handle && now?.handle && then.handle !== now.handle);
}

async function isSameDirectory(a: string, b: string): Promise<boolean> {
  const [first, second] = await Promise.all([a, b].map((path) => unlessMissing(stat(path, { bigint: true }))));
  return first !== undefined && first.dev === second?.dev && first.ino === second.ino;
}
