/** Finds the catalog and the pool of a standalone disk, which is named by its image alone and has no configuration file. */
import { join, resolve } from 'node:path';
import { listIfThere } from '../catalog/backup-files.js';
import { Backups, type BackupPlace } from '../catalog/backups.js';
import { Catalog, type CatalogEntry } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import { CatalogReserve, RESERVE_BYTES } from '../catalog/reserve.js';
import { defaultDiskName, findImage, type ImageSource } from '../datastore/drivers.js';
import type { Environment } from '../io/environment.js';
import { recordedPoolPath, storedLog, type DiskLocation } from '../staging/location.js';
import { ForebayError, UsageError } from '../util/errors.js';
import { shellWords } from '../util/shell.js';
import { readNewestBackup, standaloneBackupPlace } from './backups.js';

export interface StandaloneDiskArguments {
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

export class StandaloneDisk implements DiskLocation {
  readonly key = KEY;
  readonly name: string;
  readonly catalog: Catalog;
  readonly commandArguments: string;
  readonly imageMoved: boolean;
  readonly backupPlace: BackupPlace;
  private readonly staging: string | undefined;

  private constructor(
    private readonly env: Environment,
    readonly source: ImageSource,
    given: StandaloneDiskArguments,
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
    this.commandArguments = shellWords(source.name, ...(this.staging === undefined ? [] : ['--staging', this.staging]));
    this.backupPlace = standaloneBackupPlace(env.files, source, catalogPath);
    const backups = new Backups(env, () => [this.backupPlace]);
    const { files } = new CatalogReserve(env, catalogPath, RESERVE_BYTES.standalone);
    this.catalog = new Catalog({ ...env, files }, catalogPath, { backups, commandArguments: this.commandArguments });
  }

  static async find(env: Environment, given: StandaloneDiskArguments): Promise<StandaloneDisk> {
    const source = await findImage(given.image);
    if (source.exists || given.staging === undefined) return new StandaloneDisk(env, source, given);
    // A missing device looks like a missing file. Its catalog, which is the staging directory, tells them apart.
    const device = new StandaloneDisk(env, { kind: 'device', name: resolve(given.image), exists: false }, given);
    const record = (await device.catalog.read(KEY))?.record;
    return record?.image === device.source.name && mayHaveStagedWrites(record)
      ? device
      : new StandaloneDisk(env, source, given);
  }

  /** Returns the catalog's entry if writes may be staged. It refuses a catalog that is older than its backup. */
  async readStaged(): Promise<CatalogEntry | undefined> {
    const backup = await readNewestBackup(this.backupPlace);
    const entry = await this.catalog.read(KEY);
    if (!entry) return undefined;
    const isStaged = mayHaveStagedWrites(entry.record);
    const isOutdated = backup?.record.id === entry.record.id && backup.version > entry.version;
    // If both say that the image is complete, it does not matter which is the older.
    if (isOutdated && (mayHaveStagedWrites(backup.record) || (isStaged && !this.imageMoved))) {
      this.catalog.expectVersion(KEY, backup.version, backup.path);
      return this.catalog.read(KEY).then(() => this.readStaged());
    }
    return isStaged ? entry : undefined;
  }

  /**
   * Refuses a disk whose catalog is missing while its backup shows staged writes. Unlike a staging note, this works on any
   * host.
   */
  async refuseIfCatalogLost(): Promise<void> {
    const { backupPlace, catalog, commandArguments, env, name, source } = this;
    const record = (await readNewestBackup(backupPlace))?.record;
    if (!record || !mayHaveStagedWrites(record) || !source.exists || (await catalog.read(KEY))) return;
    const log = storedLog(record, recordedPoolPath(catalog, record)!).directory;
    if ((await listIfThere(env.files, log)).length === 0) return;
    throw new ForebayError(
      `disk ${name} has staged writes in ${log}, but its catalog ${catalog.path} is missing. Nothing was changed.\n` +
        `Put the catalog back, or run: ${catalog.rebuildCommand}\n` +
        `Or give those writes up with: forebay recover --discard-staged ${commandArguments}`,
    );
  }

  /** Without `--staging`, staged writes are looked for where they were left. */
  poolPath(staged: CatalogEntry | undefined): string {
    return this.staging ?? (staged && recordedPoolPath(this.catalog, staged.record)) ?? join(this.catalog.path, 'pool');
  }
}
