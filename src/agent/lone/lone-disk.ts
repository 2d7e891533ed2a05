/** A disk that is named by its image alone, with no configuration: where its catalog and its pool are. */
import { join, resolve } from 'node:path';
import { Catalog } from '../../catalog/catalog.js';
import type { CatalogEntry } from '../../catalog/catalog.js';
import { mayHaveStagedWrites } from '../../catalog/record.js';
import { recordedPoolPath } from '../../disk/claim.js';
import type { DiskPlace } from '../../disk/claim.js';
import type { Environment } from '../../io/environment.js';
import { UsageError } from '../../io/errors.js';
import { shellWords } from '../../io/shell.js';
import { defaultDiskName, findImage } from '../image.js';
import type { ImageSource } from '../image.js';

export interface LoneDiskArguments {
  readonly image: string;
  readonly staging?: string;
  readonly name?: string;
  /** The image is the one that the staged writes are for, though its name or its file has changed. */
  readonly imageMoved?: boolean;
}

/** The catalog holds one disk under a fixed key, so that serving it under another name cannot hide its staged writes. */
const KEY = 'disk';

export function catalogBeside(imagePath: string): string {
  return `${imagePath}.forebay`;
}

export class LoneDisk implements DiskPlace {
  readonly key = KEY;
  readonly name: string;
  readonly catalog: Catalog;
  readonly commandArguments: string;
  readonly imageMoved: boolean;
  private readonly staging: string | undefined;

  private constructor(
    env: Environment,
    readonly source: ImageSource,
    given: LoneDiskArguments,
  ) {
    this.staging = given.staging === undefined ? undefined : resolve(given.staging);
    this.name = given.name ?? defaultDiskName(source);
    this.imageMoved = given.imageMoved ?? false;
    const catalogPath = source.kind === 'file' ? catalogBeside(source.name) : this.staging;
    if (catalogPath === undefined) {
      throw new UsageError(
        `${source.name} is not a file, so it needs --staging DIR: a directory of its own on fast storage.`,
      );
    }
    this.catalog = new Catalog(env, catalogPath);
    this.commandArguments = shellWords(source.name, ...(this.staging === undefined ? [] : ['--staging', this.staging]));
  }

  static async find(env: Environment, given: LoneDiskArguments): Promise<LoneDisk> {
    const source = await findImage(given.image);
    if (source.exists || given.staging === undefined) return new LoneDisk(env, source, given);
    // A device that is not there looks like a missing file, but its catalog is the staging directory.
    const device = new LoneDisk(env, { kind: 'device', name: resolve(given.image), exists: false }, given);
    return (await device.readStaged())?.record.image === device.source.name ? device : new LoneDisk(env, source, given);
  }

  /** The catalog's entry, if it says that writes may be staged. */
  async readStaged(): Promise<CatalogEntry | undefined> {
    const entry = await this.catalog.read(KEY);
    return entry && mayHaveStagedWrites(entry.record) ? entry : undefined;
  }

  /** Without `--staging`, staged writes are looked for where they were left. */
  poolPath(staged: CatalogEntry | undefined): string {
    return this.staging ?? (staged && recordedPoolPath(this.catalog, staged.record)) ?? join(this.catalog.path, 'pool');
  }
}
