/** Refuses a record that is older than the disk's log. It needs no backups, and so works at every format level. */
import { dirname } from 'node:path';
import { CatalogConflictError, OutdatedCatalogError, type CatalogEntry } from '../catalog/catalog.js';
import { lastBegunEpoch } from '../catalog/record.js';
import type { Files } from '../io/files.js';
import { findLaterEpoch } from '../log/later-epochs.js';
import type { DiskLocation } from './location.js';

/** Opening such a disk would serve old data, and would then remove the later epoch as one that was never begun. */
export async function refuseUnknownEpochs(
  files: Files,
  location: DiskLocation,
  { record }: CatalogEntry,
  logDirectory: string,
): Promise<void> {
  const later = await findLaterEpoch(files, logDirectory, lastBegunEpoch(record));
  if (later === undefined) return;
  const latest = (await location.catalog.read(location.key))?.record;
  if (latest && (latest.id !== record.id || lastBegunEpoch(latest) > lastBegunEpoch(record)))
    throw new CatalogConflictError(`disk ${location.name} was taken over by another host`);
  throw new OutdatedCatalogError(
    `the catalog in ${location.catalog.path} is older than the pool: ${later} holds newer writes to disk ${location.name} ` +
      'than it knows of. Was an old copy of the catalog put back? Nothing was changed, and those writes are kept.\n' +
      `Put the current catalog back, or run: ${location.catalog.rebuildCommand}\n` +
      `If neither is possible, give those writes up by moving ${dirname(later)} away and running: ` +
      `forebay recover --discard-staged ${location.commandArguments}`,
  );
}
