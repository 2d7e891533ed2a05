/**
 * The backup of a standalone disk's record. It lies beside an image file, or in the staging directory of a device or
 * export.
 */
import { join } from 'node:path';
import { BESIDE_IMAGE_SUFFIX, listBackups, readBackup, type Backup } from '../catalog/backup-files.js';
import type { BackupPlace } from '../catalog/backups.js';
import type { DiskRecord } from '../catalog/record.js';
import type { ImageSource } from '../datastore/drivers.js';
import type { Files } from '../io/files.js';
import { orDamaged } from '../util/document.js';
import { errorCode } from '../util/errors.js';

export function standaloneBackupPlace(files: Files, source: ImageSource, catalogPath: string): BackupPlace {
  const path = source.kind === 'file' ? source.name + BESIDE_IMAGE_SUFFIX : join(catalogPath, 'records', 'serve');
  return { files, path, label: 'serve', isBesideImage: true, isExclusive: true, isThere: () => Promise.resolve(true) };
}

/** Skips a torn backup. A start that was cut short leaves one, and such a start has acknowledged no write. */
export async function readNewestBackup(place: BackupPlace): Promise<(Backup & { record: DiskRecord }) | undefined> {
  for (const backup of await listBackups(place)) {
    try {
      return { ...backup, record: await readBackup(backup) };
    } catch (error) {
      // A running server has replaced it.
      if (errorCode(error) === 'ENOENT') return readNewestBackup(place);
      orDamaged(error);
    }
  }
  return undefined;
}
