/** Work on a disk's log while no agent serves it. */
import { removeBackups } from '../../catalog/backup-files.js';
import type { CatalogEntry } from '../../catalog/catalog.js';
import { findLog, lockDisk, storedLog } from '../../staging/claim.js';
import { discardStaged, salvage } from '../../staging/salvage.js';
import type { Salvaged } from '../../staging/salvage.js';
import type { Environment } from '../../io/environment.js';
import { openImage } from '../../datastore/drivers.js';
import type { StandaloneDisk } from '../../standalone/standalone-disk.js';
import { Pairing } from '../../standalone/pairing.js';

async function withStaged<T>(
  env: Environment,
  place: StandaloneDisk,
  work: (staged: CatalogEntry, pairing: Pairing) => Promise<T>,
): Promise<T | undefined> {
  const lock = (await place.readStaged()) && (await lockDisk(env, place));
  try {
    const staged = lock && (await place.readStaged());
    if (!staged) return undefined;
    const pairing = new Pairing(env, place);
    const result = await work(staged, pairing);
    await pairing.updateNotes();
    return result;
  } finally {
    await lock?.release();
  }
}

/** Gives `undefined` if nothing was staged. */
export function salvageDisk(env: Environment, place: StandaloneDisk, timeoutMs: number): Promise<Salvaged | undefined> {
  return withStaged(env, place, async (staged, pairing) => {
    await pairing.check(staged);
    const image = await openImage(env, place.source, timeoutMs);
    try {
      return await salvage(env, place, staged, await findLog(env, place, staged, place.poolPath(staged)), image);
    } finally {
      await image.close();
    }
  });
}

export async function discardStagedWrites(env: Environment, place: StandaloneDisk): Promise<void> {
  const wasInCatalog = await withStaged(env, place, async (staged, pairing) => {
    pairing.checkImageName(staged);
    const isShared = await pairing.mayShareLog(staged);
    await discardStaged(env, place, staged, isShared ? undefined : storedLog(staged.record, place.poolPath(staged)));
    return true;
  });
  if (wasInCatalog) return;
  await new Pairing(env, place).discardLost();
  // A rebuild must not bring back what was given up.
  if (!(await place.catalog.read(place.key))) await removeBackups(place.backupPlace);
}
