import { join } from 'node:path';
import { z } from 'zod';
import { DamagedDocumentError, decodeDocument, encodeDocument, idSchema } from '../util/document.js';
import type { Environment } from '../io/environment.js';
import { ForebayError, ignore, unlessMissing } from '../util/errors.js';
import { makeDurableDirectory } from '../io/files.js';
import type { Lock } from '../io/files.js';
import { FORMAT_VERSION } from '../util/format.js';
import type { Backups } from './backups.js';
import type { CatalogIdentity } from './identity.js';
import { atLevel, diskRecordSchema } from './record.js';
import type { CatalogEntry, DiskRecord, SharedState } from './record.js';
import { Versions } from './versions.js';

export type { CatalogEntry };

/** The entry of a disk that belongs to a cluster. */
export interface ClusterEntry extends CatalogEntry {
  readonly record: DiskRecord & { shared: SharedState };
}

export interface CatalogOptions {
  /** A cluster's. Without one, the catalog is that of `forebay serve`, which stores at the newest level. */
  readonly identity?: CatalogIdentity;
  readonly backups?: Backups;
  /** The arguments that name this catalog to `forebay catalog rebuild`, quoted for a shell. */
  readonly commandArguments?: string;
}

type Previous = Pick<CatalogEntry, 'name' | 'version'> & { readonly record?: DiskRecord };

export class CatalogConflictError extends ForebayError {}

/** The pools or the datastore know of a later state of a disk than the catalog does. */
export class OutdatedCatalogError extends ForebayError {}

/** `writer` makes each file unique, which is how a writer recognises its own. */
const fileSchema = z.object({ writer: idSchema, disk: diskRecordSchema });
const FILE_KIND = { newest: FORMAT_VERSION, retired: ['disk.shared.pool'] };

const PRUNE_EVERY_VERSIONS = 16;
/** A guest may be waiting for the update that prunes. */
const MOST_PRUNED_AT_ONCE = 64;
/** Not every version is backed up. If the catalog that was thought lost comes back, it must still count as older. */
const VERSIONS_SKIPPED_BY_RESTORE = 100_000;

/** A directory with one small record per disk, changed by compare-and-swap. It works on NFS. */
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

  /** The names that have a directory, or should have one. One may have no record, or that of a removed disk. */
  async names(): Promise<string[]> {
    const names = (await unlessMissing(this.env.files.list(join(this.path, 'disks')))) ?? [];
    await this.options.identity?.checkPresent();
    // A file server or a desktop may leave files of its own here, such as `.DS_Store` or `@eaDir`.
    const listed = names.filter((name) => /^[A-Za-z0-9][\w.-]*$/.test(name));
    return [...new Set([...listed, ...this.expected.keys()])].sort();
  }

  /** Gives `undefined` only if the catalog is there and has no such record. */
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
   * From now on an earlier version of this record is refused, since only an old copy of the catalog can have one.
   * @param witness what shows that the catalog has had this version durably
   */
  expectVersion(name: string, version: number, witness: string): void {
    if (version > (this.expected.get(name)?.version ?? 0)) this.expected.set(name, { version, witness });
  }

  /** Stores the version after `previous`. Version 0 stands for a disk that is not in the catalog yet. */
  update(previous: Previous, record: DiskRecord): Promise<CatalogEntry> {
    return this.store(previous, previous.version + 1, record);
  }

  /** Stores a record from a backup, over whatever the catalog has. */
  async restore(name: string, record: DiskRecord, backupVersion: number): Promise<void> {
    const latest = await this.versionsOf(name).findLatest();
    const version = Math.max(latest, backupVersion) + VERSIONS_SKIPPED_BY_RESTORE;
    await this.store({ name, version: latest }, version, record);
  }

  /** Removes all of a record's old versions at once. Updates remove only a few at a time. */
  async prune({ name, version, record }: CatalogEntry): Promise<void> {
    if (record.level) await this.versionsOf(name).prune(version);
  }

  /** Like `update`, but decides again on the latest record whenever another process was quicker. */
  async change(known: CatalogEntry, decide: (record: DiskRecord) => DiskRecord): Promise<CatalogEntry> {
    try {
      return await this.update(known, decide(known.record));
    } catch (error) {
      const latest = error instanceof CatalogConflictError && (await this.read(known.name));
      if (!latest || latest.version === known.version) throw error;
      return this.change(latest, decide);
    }
  }

  /** Takes the lock that a disk's owner holds for as long as its process lives. */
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
    // Through the schema, since a stray field would make the record pass for a newer Forebay's.
    const text = encodeDocument(fileSchema.parse({ writer, disk: record }), record.level);
    if (previous.version === 0) {
      await identity?.checkPresent();
      await makeDurableDirectory(this.env.files, versions.directory);
    }
    if (!(await versions.publish(previous.version, version, text, writer))) {
      // An owner gives its disk up after a conflict, and must not do so because the catalog is unmounted for a while.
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
