/** Keeps a lone disk's image and its staged writes together: neither is used without the other, or with a wrong one. */
import { stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { Catalog } from '../catalog/catalog.js';
import type { CatalogEntry } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import { recordedPoolPath } from '../disk/claim.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, ForebayError, unlessMissing, UsageError } from '../io/errors.js';
import { shellWords } from '../io/shell.js';
import { fileIdentity } from '../io/syscalls.js';
import { catalogBeside } from './lone-disk.js';
import type { LoneDisk } from './lone-disk.js';
import { readStagingNotes, removeStagingNote, writeStagingNote } from './staging-note.js';
import type { StagingNote } from './staging-note.js';

/** `settled`: drained, given up or deleted with its image. `lost`: its catalog is not where it was. */
type Fate = 'settled' | 'staged' | 'lost';

export class Pairing {
  constructor(
    private readonly env: Environment,
    private readonly place: LoneDisk,
  ) {}

  /** Like `readStaged`, but says "nothing is staged" only of an image of which that can be known. */
  async findStaged(): Promise<CatalogEntry | undefined> {
    const { source } = this.place;
    const staged = await this.place.readStaged();
    if (staged) return staged;
    if (!source.exists) throw new UsageError(`${source.name} does not exist. Check the path, or mount it.`);
    await this.check(undefined);
    return undefined;
  }

  /** Refuses an image whose staged writes are not exactly those that its catalog lists. */
  async check(staged: CatalogEntry | undefined): Promise<void> {
    if (staged) await this.checkCatalog(staged);
    for (const note of await this.notes()) {
      if (note.logId === staged?.record.logId) await this.checkOwnNote(note);
      else if (!note.discarded) this.refuseUnlessSettled(note, await this.fateOf(note));
    }
  }

  /** For a device or URI, the staging directory on the command line may be another disk's. */
  checkImageName({ record }: CatalogEntry): void {
    const { source, catalog, imageMoved } = this.place;
    if (source.kind === 'file' || record.image === source.name || imageMoved) return;
    throw new ForebayError(
      `${catalog.path} holds staged writes for ${record.image}, not for ${source.name}. Nothing was changed.\n` +
        'Give each disk a --staging directory of its own. If this is that image under a new name, add --image-moved.',
    );
  }

  /** Whether the catalog is a copy, and the original still has its writes in the very same log. */
  async sharesLogWithOriginal(staged: CatalogEntry): Promise<boolean> {
    const { source, key } = this.place;
    if (source.kind !== 'file') return false;
    const original = new Catalog(this.env, catalogBeside(staged.record.image));
    if (await isSameDirectory(original.path, this.place.catalog.path)) return false;
    const record = (await original.read(key))?.record;
    if (record?.logId !== staged.record.logId || !mayHaveStagedWrites(record)) return false;
    return isSameDirectory(recordedPoolPath(original, record)!, this.place.poolPath(staged));
  }

  /** Brings this host's notes in line with the catalog. The caller holds the disk's lock. */
  async updateNotes(): Promise<void> {
    const { source, catalog, key } = this.place;
    const record = (await catalog.read(key))?.record;
    try {
      if (record && mayHaveStagedWrites(record)) {
        const { id: diskId, logId } = record;
        const file = await this.describeFile();
        await writeStagingNote(this.env, {
          diskId,
          logId,
          image: source.name,
          catalog: catalog.path,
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

  /** Gives up the writes whose catalog cannot be found, and remembers that in case it comes back. */
  async discardLost(): Promise<void> {
    for (const note of await this.notes()) {
      const fate = note.discarded ? 'settled' : await this.fateOf(note);
      if (fate === 'lost') await writeStagingNote(this.env, { ...note, discarded: true });
      else this.refuseUnlessSettled(note, fate);
    }
  }

  private async checkCatalog(staged: CatalogEntry): Promise<void> {
    const { source } = this.place;
    if (!source.exists) {
      throw this.refusal(
        `has staged writes, but its image ${source.name} is missing`,
        'Mount it or put it back, and start again',
      );
    }
    this.checkImageName(staged);
    if (await this.sharesLogWithOriginal(staged)) {
      throw this.refusal(
        `was copied from ${staged.record.image} while that had staged writes, and their log still belongs to it`,
        'Drain the original and copy it again',
      );
    }
  }

  private async checkOwnNote(note: StagingNote): Promise<void> {
    if (note.discarded) {
      throw new ForebayError(
        `${this.place.catalog.path} holds writes that were given up, and the image may have newer ones. Nothing was ` +
          `changed.\nRemove them with: forebay recover --discard-staged ${this.place.commandArguments}`,
      );
    }
    const [then, now] = [note.file, await this.describeFile()];
    // When both have changed, they were copied or restored together.
    if (
      then?.image &&
      now?.image &&
      then.image !== now.image &&
      then.catalog === now.catalog &&
      !this.place.imageMoved
    ) {
      throw this.refusal(
        `has staged writes, but ${this.place.source.name} was replaced by another file since they were made`,
        'Put the image back, or add --image-moved if this is an exact copy of it',
      );
    }
  }

  private refuseUnlessSettled(note: StagingNote, fate: Fate): void {
    if (fate === 'settled') return;
    const there = shellWords(note.image, ...(note.file ? [] : ['--staging', note.catalog]));
    if (fate === 'lost') {
      throw this.refusal(
        `has staged writes in ${note.catalog}, but that holds no pool now`,
        `Mount it or put it back, and start again with: ${there}`,
      );
    }
    const renamed = `, or move that directory to ${this.place.catalog.path}`;
    throw this.refusal(
      `has staged writes in ${note.catalog}`,
      `Start again with: ${there}${note.file ? renamed : ''}`,
      there,
    );
  }

  /** The notes about this image, by its name or, for a file, under any other. */
  private async notes(): Promise<StagingNote[]> {
    const identity = (await this.describeFile())?.image;
    const { source } = this.place;
    return (await readStagingNotes(this.env)).filter(
      (note) => note.image === source.name || (identity && note.file?.image === identity),
    );
  }

  private async fateOf(note: StagingNote): Promise<Fate> {
    const record = (await new Catalog(this.env, note.catalog).read(this.place.key))?.record;
    if (record?.id === note.diskId)
      return record.logId === note.logId && mayHaveStagedWrites(record) ? 'staged' : 'settled';
    const [then, now] = [note.file, await this.describeFile()];
    const isImageGone = !this.place.source.exists || (then?.image && now?.image && then.image !== now.image);
    // On another device, the directory is most likely a bare mount point.
    return then && isImageGone && then.device === now?.device ? 'settled' : 'lost';
  }

  private async describeFile(): Promise<StagingNote['file']> {
    const { source, catalog } = this.place;
    const directory = source.kind === 'file' ? await unlessMissing(stat(dirname(source.name))) : undefined;
    if (!directory) return null;
    return { image: await fileIdentity(source.name), catalog: await fileIdentity(catalog.path), device: directory.dev };
  }

  private refusal(problem: string, fix: string, commandArguments = this.place.commandArguments): ForebayError {
    return new ForebayError(
      `disk ${this.place.name} ${problem}. Nothing was changed.\n` +
        `${fix}. Or give those writes up with: forebay recover --discard-staged ${commandArguments}`,
    );
  }
}

async function isSameDirectory(a: string, b: string): Promise<boolean> {
  const [first, second] = await Promise.all([a, b].map((path) => unlessMissing(stat(path, { bigint: true }))));
  return first !== undefined && first.dev === second?.dev && first.ino === second.ino;
}
