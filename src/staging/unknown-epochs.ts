/** Refuses a record that is older than the disk's log. It needs no backups, and so works at every format level. */
import { dirname } from 'node:path';
import { CatalogConflictError, OutdatedCatalogError } from '../catalog/catalog.js';
import type { CatalogEntry } from '../catalog/catalog.js';
import { lastBegunEpoch } from '../catalog/record.js';
import type { Files } from '../io/files.js';
import { findLaterEpoch } from '../log/later-epochs.js';
import type { DiskLocation } from './claim.js';

/** Going on would serve old data, and the later epoch would be swept away as one that was never begun. */
export async function refuseUnknownEpochs(
  files: Files,
  place: DiskLocation,
  { record }: CatalogEntry,
  logDirectory: string,
): Promise<void> {
  const later = await findLaterEpoch(files, logDirectory, lastBegunEpoch(record));
  if (later === undefined) return;
  const latest = (await place.catalog.read(place.key))?.record;
  if (latest && (latest.id !== record.id || lastBegunEpoch(latest) > lastBegunEpoch(record)))
    throw new CatalogConflictError(`disk ${place.name} was taken over by another host`);
  throw new OutdatedCatalogError(
    `the catalog in ${place.catalog.path} is older than the pool: ${later} holds newer writes to disk ${place.name} ` +
      'than it knows of. Was an old copy of the catalog put back? Nothing was changed, and those writes are kept.\n' +
      `Put the current catalog back, or run: ${place.catalog.rebuildCommand}\n` +
      `If neither is possible, give those writes up by moving ${dirname(later)} away and running: ` +
      `forebay recover --discard-staged ${place.commandArguments}`,
  );
}
