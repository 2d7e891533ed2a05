import { join } from 'node:path';
import { z } from 'zod';
import { decodeDocument, encodeDocument, idSchema } from '../io/document.js';
import type { Environment } from '../io/environment.js';
import { ForebayError, ignore, unlessMissing } from '../io/errors.js';
import { makeDurableDirectory } from '../io/files.js';
import type { Lock } from '../io/files.js';
import { FORMAT_VERSION } from '../io/format.js';
import type { CatalogIdentity } from './identity.js';
import { atLevel, diskRecordSchema } from './record.js';
import type { DiskRecord } from './record.js';
import { Versions } from './versions.js';

/** A disk's record as it was read. An update succeeds only if it is still the latest. */
export interface CatalogEntry {
  readonly name: string;
  readonly version: number;
  readonly record: DiskRecord;
}

export interface CatalogOptions {
  /** A cluster's. Without one, the catalog is that of `forebay serve`, which stores at the newest level. */
  readonly identity?: CatalogIdentity;
}

export class CatalogConflictError extends ForebayError {}

/** `writer` makes each file unique, which is how a writer recognises its own. */
const fileSchema = z.object({ writer: idSchema, disk: diskRecordSchema });
const FILE_KIND = { newest: FORMAT_VERSION, retired: ['disk.shared.pool'] };

const PRUNE_EVERY_VERSIONS = 16;
/** A guest may be waiting for the update that prunes. */
const MOST_PRUNED_AT_ONCE = 64;

/** A directory with one small record per disk, changed by compare-and-swap. It works on NFS. */
export class Catalog {
  constructor(
    private readonly env: Environment,
    readonly path: string,
    private readonly options: CatalogOptions = {},
  ) {}

  /** The names that have a directory. One may have no record, or that of a removed disk. */
  async names(): Promise<string[]> {
    const names = (await unlessMissing(this.env.files.list(join(this.path, 'disks')))) ?? [];
    await this.options.identity?.checkPresent();
    // A file server or a desktop may leave files of its own here, such as `.DS_Store` or `@eaDir`.
    return names.filter((name) => /^[A-Za-z0-9][\w.-]*$/.test(name)).sort();
  }

  /** Gives `undefined` only if the catalog is there and has no such record. */
  async read(name: string): Promise<CatalogEntry | undefined> {
    const versions = this.versionsOf(name);
    const latest = await versions.readLatest();
    if (!latest) return this.options.identity?.checkPresent().then(() => undefined);
    const { disk } = decodeDocument(versions.pathOf(latest.version), latest.text, fileSchema, FILE_KIND);
    return { name, version: latest.version, record: disk };
  }

  /** Stores the version after `previous`. Version 0 stands for a disk that is not in the catalog yet. */
  async update(previous: Pick<CatalogEntry, 'name' | 'version'>, given: DiskRecord): Promise<CatalogEntry> {
    const { identity } = this.options;
    const { name } = previous;
    const version = previous.version + 1;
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
    if (record.level && version % PRUNE_EVERY_VERSIONS === 0)
      await versions.prune(version, MOST_PRUNED_AT_ONCE).catch(ignore);
    return { name, version, record };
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
