/** Backups of a disk's record, in a directory outside the catalog. Each is named for the version that it holds. */
import { join } from 'node:path';
import { z } from 'zod';
import { makeDurableDirectory, type Files } from '../io/files.js';
import { decodeDocument, encodeDocument } from '../util/document.js';
import { ignore, unlessMissing } from '../util/errors.js';
import { FORMAT_VERSION } from '../util/format.js';
import { diskRecordSchema, type CatalogEntry, type DiskRecord } from './record.js';

const backupSchema = z.object({ disk: diskRecordSchema });
const BACKUP_NAME = /^(.+)@(\d+)\.json$/;

export const BESIDE_IMAGE_SUFFIX = '.forebay-records';

/** Where one disk has backups. */
export interface BackupDirectory {
  readonly files: Files;
  readonly path: string;
  /**
   * The files' names begin with this. It tells this disk's backups from those of another disk that once had the same
   * image.
   */
  readonly label: string;
}

export interface Backup {
  readonly files: Files;
  readonly path: string;
  readonly label: string;
  /** The name alone proves that the catalog has had this version, even if the file is torn. */
  readonly version: number;
}

/** Lists the backups of all disks in a directory, newest first. */
export async function listAllBackups(files: Files, directory: string): Promise<Backup[]> {
  const backups = (await listIfThere(files, directory)).flatMap((name) => {
    const [, label, version] = BACKUP_NAME.exec(name) ?? [];
    return label === undefined ? [] : { files, path: join(directory, name), label, version: Number(version) };
  });
  return backups.sort((a, b) => b.version - a.version);
}

/** Lists one disk's backups, newest first. */
export async function listBackups({ files, path, label }: BackupDirectory): Promise<Backup[]> {
  return (await listAllBackups(files, path)).filter((backup) => backup.label === label);
}

export async function readBackup({ files, path }: Backup): Promise<DiskRecord> {
  return decodeDocument(path, await files.readText(path), backupSchema, { newest: FORMAT_VERSION }).disk;
}

/**
 * Stores a backup and then removes the older ones. Hosts need no lock for this, because no two versions share a file.
 * @param replacesAll also removes backups of higher versions, which an earlier disk has left in this directory
 */
export async function writeBackup(directory: BackupDirectory, entry: CatalogEntry, replacesAll = false): Promise<void> {
  const { files, label } = directory;
  const others = (await listBackups(directory)).filter(({ version }) => version !== entry.version);
  if (!replacesAll && others.some(({ version }) => version > entry.version)) return;
  if (others.length === 0) await makeDurableDirectory(files, directory.path);
  const text = encodeDocument(backupSchema.parse({ disk: entry.record }), FORMAT_VERSION);
  await files.writeText(join(directory.path, `${label}@${entry.version}.json`), text);
  await files.syncDirectory(directory.path);
  for (const { path, version } of others) {
    if (version < entry.version) await files.remove(path).catch(ignore);
    // A backup of a higher version would pass for the newest, so its removal must be durable.
    else await files.remove(path).then(() => files.syncDirectory(directory.path));
  }
}

/** Keeps backups of later versions, because a delayed call may run after the disk has come back to this directory. */
export async function removeBackups(directory: BackupDirectory, upToVersion = Infinity): Promise<void> {
  const { files } = directory;
  for (const { path, version } of await listBackups(directory)) if (version <= upToVersion) await files.remove(path);
  if ((await listIfThere(files, directory.path)).length === 0) await files.remove(directory.path);
}

/** Lists a directory. It returns an empty list only if the directory certainly does not exist. */
export async function listIfThere(files: Files, directory: string): Promise<string[]> {
  return (await unlessMissing(files.list(directory), ['ENOENT', 'ENOTDIR', 'ENAMETOOLONG'])) ?? [];
}
