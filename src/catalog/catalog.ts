import { join } from 'node:path';
import { z } from 'zod';
import { decodeDocument, encodeDocument, idSchema } from '../io/document.js';
import type { Environment } from '../io/environment.js';
import { ForebayError, ignore, unlessMissing } from '../io/errors.js';
import { makeDurableDirectory, publishOnce } from '../io/files.js';
import type { Lock } from '../io/files.js';
import { diskRecordSchema } from './record.js';
import type { DiskRecord } from './record.js';

/** A disk's record as it was read. An update succeeds only if it is still the latest. */
export interface CatalogEntry {
  readonly name: string;
  readonly version: number;
  readonly record: DiskRecord;
}

export class CatalogConflictError extends ForebayError {}

/** `writer` makes each file unique, which is how a writer recognises its own. */
const fileSchema = z.object({ writer: idSchema, disk: diskRecordSchema });
const RETIRED_FIELDS = ['disk.shared.pool'];

/** A directory with one small record per disk, changed by compare-and-swap. It works on NFS. */
export class Catalog {
  constructor(
    private readonly env: Environment,
    readonly path: string,
  ) {}

  /** The names that have a directory. One may have no record, or that of a removed disk. */
  async names(): Promise<string[]> {
    return ((await unlessMissing(this.env.files.list(join(this.path, 'disks')))) ?? []).sort();
  }

  async read(name: string): Promise<CatalogEntry | undefined> {
    const { files } = this.env;
    const names = (await unlessMissing(files.list(this.directory(name)))) ?? [];
    let version = names.reduce((most, file) => Math.max(most, /^\d+\.json$/.test(file) ? parseInt(file, 10) : 0), 0);
    let text = version > 0 ? await files.readText(this.versionPath(name, version)) : undefined;
    // A listing may be stale, so it only says where to start looking.
    for (let newer; (newer = await unlessMissing(files.readText(this.versionPath(name, version + 1)))) !== undefined;) {
      text = newer;
      version++;
    }
    if (text === undefined) return undefined;
    const { disk } = decodeDocument(this.versionPath(name, version), text, fileSchema, RETIRED_FIELDS);
    return { name, version, record: disk };
  }

  /** Stores the version after `previous`. Version 0 stands for a disk that is not in the catalog yet. */
  async update(previous: Pick<CatalogEntry, 'name' | 'version'>, record: DiskRecord): Promise<CatalogEntry> {
    const { files } = this.env;
    const { name } = previous;
    const version = previous.version + 1;
    const writer = this.env.randomId();
    // Through the schema, since a stray field would make the record pass for a newer Forebay's.
    const text = encodeDocument(fileSchema.parse({ writer, disk: record }));
    if (version === 1) await makeDurableDirectory(files, this.directory(name));
    if (!(await publishOnce(files, this.versionPath(name, version), text, writer))) {
      throw new CatalogConflictError(`another process changed ${this.directory(name)} at the same moment. Try again.`);
    }
    // The name stays, so that a slow writer cannot win it again. It is emptied, so that it never passes for the latest.
    if (version > 1) await files.writeText(this.versionPath(name, previous.version), '').catch(ignore);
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

  private directory(name: string): string {
    return join(this.path, 'disks', name);
  }

  private versionPath(name: string, version: number): string {
    return join(this.directory(name), `${String(version).padStart(8, '0')}.json`);
  }

  private lockPath(name: string): string {
    return join(this.directory(name), 'lock');
  }
}
