/** A disk that is named by its image alone, with no configuration: where its catalog and its pool are. */
import { join, resolve } from 'node:path';
import { Catalog } from '../catalog/catalog.js';
import type { CatalogEntry } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import { recordedPoolPath } from '../disk/claim.js';
import type { DiskPlace } from '../disk/claim.js';
import type { Environment } from '../io/environment.js';
import { ForebayError, UsageError } from '../io/errors.js';
import { shellWords } from '../io/shell.js';
import { defaultDiskName, findImage } from './image.js';
import type { ImageSource } from './image.js';
import { readStagingNote } from './staging-note.js';

export interface LoneDiskArguments {
  readonly image: string;
  readonly staging?: string;
  readonly name?: string;
  /** The device or URI is the one that the staged writes are for, under a new name. */
  readonly imageMoved?: boolean;
}

/** The catalog holds one disk under a fixed key, so that serving it under another name cannot hide its staged writes. */
const KEY = 'disk';

export class LoneDisk implements DiskPlace {
  readonly key = KEY;
  readonly name: string;
  readonly catalog: Catalog;
  readonly commandArguments: string;
  private readonly staging: string | undefined;

  private constructor(
    private readonly env: Environment,
    readonly source: ImageSource,
    private readonly given: LoneDiskArguments,
  ) {
    this.staging = given.staging === undefined ? undefined : resolve(given.staging);
    this.name = given.name ?? defaultDiskName(source);
    if (source.kind === 'file') {
      this.catalog = new Catalog(env, `${source.name}.forebay`);
    } else if (this.staging !== undefined) {
      this.catalog = new Catalog(env, this.staging);
    } else {
      throw new UsageError(
        `${source.name} is not a file, so it needs --staging DIR: a directory of its own on fast storage.`,
      );
    }
    this.commandArguments = shellWords(source.name, ...(this.staging === undefined ? [] : ['--staging', this.staging]));
  }

  static async find(env: Environment, given: LoneDiskArguments): Promise<LoneDisk> {
    return new LoneDisk(env, await findImage(given.image), given);
  }

  /** The catalog's entry, if it says that writes may be staged. */
  async readStaged(): Promise<CatalogEntry | undefined> {
    const entry = await this.catalog.read(KEY);
    return entry && mayHaveStagedWrites(entry.record) ? entry : undefined;
  }

  /** Like `readStaged`, but says "nothing is staged" only of an image of which that can be known. */
  async findStaged(): Promise<CatalogEntry | undefined> {
    const staged = await this.readStaged();
    if (staged) return staged;
    if (!this.source.exists) throw new UsageError(`${this.source.name} does not exist. Check the path, or mount it.`);
    await this.checkImage(undefined);
    return undefined;
  }

  /** Without `--staging`, staged writes are looked for where they were left. */
  poolPath(staged: CatalogEntry | undefined): string {
    return this.staging ?? (staged && recordedPoolPath(this.catalog, staged.record)) ?? join(this.catalog.path, 'pool');
  }

  /** Refuses an image that is missing, or whose staged writes are not the ones that this catalog knows of. */
  async checkImage(staged: CatalogEntry | undefined): Promise<void> {
    const { kind, name, exists } = this.source;
    if (staged && !exists) {
      throw this.refusal(
        `has staged writes, but its image ${name} is missing`,
        'Mount it or put it back, and start again',
      );
    }
    if (kind === 'file') return;
    if (staged && staged.record.image !== name && !this.given.imageMoved) {
      throw new ForebayError(
        `${this.catalog.path} holds staged writes for ${staged.record.image}, not for ${name}. Nothing was changed.\n` +
          'Give each disk a --staging directory of its own. If this is that image under a new name, add --image-moved.',
      );
    }
    const noted = staged ? undefined : await readStagingNote(this.env, name);
    if (noted === undefined) return;
    const there = (await new Catalog(this.env, noted).read(KEY))?.record;
    if (there && !(mayHaveStagedWrites(there) && there.image === name)) return;
    throw this.refusal(
      `has staged writes in ${noted}${there ? '' : ', but that holds no pool now'}`,
      `${there ? 'Start' : 'Mount it and start'} again with ${shellWords('--staging', noted)}`,
    );
  }

  private refusal(problem: string, fix: string): ForebayError {
    return new ForebayError(
      `disk ${this.name} ${problem}. Nothing was changed.\n` +
        `${fix}. Or give those writes up with: forebay recover --discard-staged ${this.commandArguments}`,
    );
  }
}
