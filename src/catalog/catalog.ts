import { join } from 'node:path';
import { z } from 'zod';
import type { Environment } from '../io/environment.js';
import { listIfAny, makeDurableDirectory, type Lock } from '../io/files.js';
import { DamagedDocumentError, decodeDocument, encodeDocument, idSchema } from '../util/document.js';
import { ForebayError, ignore } from '../util/errors.js';
import { FORMAT_VERSION } from '../util/format.js';
import type { Backups } from './backups.js';
import type { CatalogIdentity } from './identity.js';
import { atLevel, diskRecordSchema, type CatalogEntry, type DiskRecord, type SharedState } from './record.js';
import { Versions } from './versions.js';

export type { CatalogEntry };

/** The entry of a disk that belongs to a cluster. */
export interface ClusterEntry extends CatalogEntry {
  readonly record: DiskRecord & { shared: SharedState };
}

interface CatalogOptions {
  /** Only a cluster's catalog has an identity. The catalog of `forebay serve` always stores the newest format. */
  readonly identity?: CatalogIdentity;
  readonly backups?: Backups;
  /** The arguments that name this catalog to `forebay catalog rebuild`, quoted for a shell. */
  readonly commandArguments?: string;
}

type Previous = Pick<CatalogEntry, 'name' | 'version'> & { readonly record?: DiskRecord };

export class CatalogConflictError extends ForebayError {}

/** The pools or the datastore know of a later state of a disk than the catalog does. */
export class OutdatedCatalogError extends ForebayError {}

/** `writer` is a random id. A process that is unsure whether it made a version's file looks for its id in the file. */
const fileSchema = z.object({ writer: idSchema, disk: diskRecordSchema });
const FILE_KIND = { newest: FORMAT_VERSION, retired: ['disk.shared.pool'] };

const PRUNE_EVERY_VERSIONS = 16;
/** An update prunes only this many versions, because a guest may be waiting for it. */
const MOST_PRUNED_AT_ONCE = 64;
/**
 * A restore skips this many version numbers. Not every version is backed up, so the lost catalog may have had later ones.
 * If that catalog turns up again, its versions must still be lower than the restored one.
 */
const VERSIONS_SKIPPED_BY_RESTORE = 100_000;

/**
 * A directory with one small record for each disk, which says where the disk's data is and who owns it. A record is
 * changed by compare-and-swap, in a way that works on NFS. Code outside this folder changes one through `RecordWriter`.
 */
export class Catalog {
  private readonly expected = new Map<string, { version: number; witness: string }>();

  constructor(
    readonly env: Environment,
    readonly path: string,
    private readonly options: CatalogOptions = {},
  ) {}

  get backups(): Backups | undefined {
    return this.options.backups;
  }

  get rebuildCommand(): string {
    return `forebay catalog rebuild ${this.options.commandArguments ?? ''}`.trimEnd();
  }

  /**
   * Lists the disks that have a directory here, or that a backup says should have one. A listed name may have no record,
   * or the record of a removed disk.
   */
  async names(): Promise<string[]> {
    const names = await listIfAny(this.env.files, join(this.path, 'disks'));
    await this.options.identity?.checkPresent();
    // A file server or a desktop may leave files of its own here, such as `.DS_Store` or `@eaDir`.
    const listed = names.filter((name) => /^[A-Za-z0-9][\w.-]*$/.test(name));
    return [...new Set([...listed, ...this.expected.keys()])].sort();
  }

  /** Returns `undefined` only if the catalog is mounted and has no such record. */
  async read(name: string): Promise<CatalogEntry | undefined> {
    const versions = this.versionsOf(name);
    const expected = this.expected.get(name);
    const latest = await versions.readLatest();
    if (!latest) await this.options.identity?.checkPresent();
    if (expected && (latest?.version ?? 0) < expected.version) {
      const has = latest ? `version ${latest.version} of the disk's record` : 'no record of the disk';
      throw new OutdatedCatalogError(
        `the catalog is out of date: ${versions.directory} has ${has}, but ${expected.witness} shows that there has been ` +
          `a version ${expected.version}. Was an old copy of the catalog put back? Nothing was changed, and staged ` +
          `writes are kept.\nPut the current catalog back, or run: ${this.rebuildCommand}`,
      );
    }
    if (!latest) return undefined;
    try {
      const { disk } = decodeDocument(versions.pathOf(latest.version), latest.text, fileSchema, FILE_KIND);
      return { name, version: latest.version, record: disk };
    } catch (error) {
      if (!(error instanceof DamagedDocumentError)) throw error;
      throw new DamagedDocumentError(`${error.message} Or restore it with: ${this.rebuildCommand}`);
    }
  }

  /**
   * Makes `read` refuse any earlier version of this record, because only an old copy of the catalog can have one.
   * @param witness what shows that the catalog once had this version durably, such as the path of a backup
   */
  expectVersion(name: string, version: number, witness: string): void {
    if (version > (this.expected.get(name)?.version ?? 0)) this.expected.set(name, { version, witness });
  }

  /**
   * The compare-and-swap: stores the version after `previous`, or fails with a `CatalogConflictError` if that is no longer
   * the latest. Version 0 stands for a disk that is not in the catalog yet.
   */
  update(previous: Previous, record: DiskRecord): Promise<CatalogEntry> {
    return this.store(previous, previous.version + 1, record);
  }

  /** Stores a record from a backup, over whatever the catalog has. */
  async restore(name: string, record: DiskRecord, backupVersion: number): Promise<void> {
    const latest = await this.versionsOf(name).findLatest();
    const version = Math.max(latest, backupVersion) + VERSIONS_SKIPPED_BY_RESTORE;
    await this.store({ name, version: latest }, version, record);
  }

  /** The format level as it was last read. A standalone disk's catalog is always at the newest. */
  get level(): number {
    return this.options.identity?.level ?? FORMAT_VERSION;
  }

  /** Removes all of a record's old versions at once. Updates remove only a few at a time. */
  async prune({ name, version, record }: CatalogEntry): Promise<void> {
    if (record.level) await this.versionsOf(name).prune(version);
  }

  /** Takes the lock of a standalone disk, which its owner holds for as long as its process lives. */
  async tryLock(name: string): Promise<Lock | undefined> {
    await makeDurableDirectory(this.env.files, this.directory(name));
    return this.env.files.tryLock(this.lockPath(name));
  }

  isLocked(name: string): Promise<boolean> {
    return this.env.files.isLocked(this.lockPath(name));
  }

  private async store(previous: Previous, version: number, given: DiskRecord): Promise<CatalogEntry> {
    const { backups, identity } = this.options;
    const { name } = previous;
    const versions = this.versionsOf(name);
    const record = atLevel(given, (await identity?.readLevel()) ?? FORMAT_VERSION);
    const writer = this.env.randomId();
    // The schema drops stray fields. A reader would take one for a sign that a newer Forebay wrote the record.
    const text = encodeDocument(fileSchema.parse({ writer, disk: record }), record.level);
    if (previous.version === 0) {
      await identity?.checkPresent();
      await makeDurableDirectory(this.env.files, versions.directory);
    }
    if (!(await versions.publish(previous.version, version, text, writer))) {
      // A conflict makes an owner give its disk up. So an unmounted catalog must fail with an error of its own.
      await identity?.checkPresent();
      throw new CatalogConflictError(`another process changed ${versions.directory} at the same moment. Try again.`);
    }
    const stored = { name, version, record };
    if (identity) this.expectVersion(name, version, "this agent's own last change");
    await backups?.save(stored, previous.record);
    if (record.level && version % PRUNE_EVERY_VERSIONS === 0)
      await versions.prune(version, MOST_PRUNED_AT_ONCE).catch(ignore);
    return stored;
  }

  private versionsOf(name: string): Versions {
    return new Versions(this.env.files, this.directory(name));
  }

  private directory(name: string): string {
    return join(this.path, 'disks', name);
  }

  private lockPath(name: string): string {
    return join(this.directory(name), 'lock');
  }
}
