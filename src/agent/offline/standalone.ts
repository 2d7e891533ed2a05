/** `forebay recover` for a standalone disk whose log cannot be drained: salvages or discards its staged writes. */
import { removeBackups } from '../../catalog/backup-files.js';
import type { CatalogEntry } from '../../catalog/catalog.js';
import { RecordWriter } from '../../catalog/record-writer.js';
import { openImage } from '../../datastore/drivers.js';
import type { Environment } from '../../io/environment.js';
import { checkImage } from '../../staging/image-check.js';
import { findLog, lockDisk, storedLog } from '../../staging/location.js';
import type { Replayed } from '../../staging/replay-journal.js';
import { discardStaged, salvage, type Salvaged } from '../../staging/salvage.js';
import { standaloneJournalPlace } from '../../standalone/journal-place.js';
import { Pairing } from '../../standalone/pairing.js';
import type { StandaloneDisk } from '../../standalone/standalone-disk.js';
import { refuseIfMarked } from '../../storage/image-marks.js';

async function withStaged<T>(
  env: Environment,
  disk: StandaloneDisk,
  work: (staged: CatalogEntry, writer: RecordWriter, pairing: Pairing) => Promise<T>,
): Promise<T | undefined> {
  const lock = (await disk.readStaged()) && (await lockDisk(env, disk));
  try {
    const staged = lock && (await disk.readStaged());
    if (!staged) return undefined;
    const pairing = new Pairing(env, disk);
    const result = await work(staged, RecordWriter.underLock(disk.catalog, staged, disk.name), pairing);
    await pairing.updateNotes();
    return result;
  } finally {
    await lock?.release();
  }
}

/** Returns `undefined` if nothing was staged. */
export function salvageDisk(env: Environment, disk: StandaloneDisk, timeoutMs: number): Promise<Salvaged | undefined> {
  return withStaged(env, disk, async (staged, writer, pairing) => {
    await pairing.check(staged);
    const image = await openImage(env, disk.source, timeoutMs);
    try {
      const log = await findLog(env, disk, staged, disk.poolPath(staged));
      return await salvage(env, disk, writer, log, image, standaloneJournalPlace(env, disk.source));
    } finally {
      await image.close();
    }
  });
}

/** Returns `undefined` if the catalog had nothing staged. */
export async function discardStagedWrites(
  env: Environment,
  disk: StandaloneDisk,
  timeoutMs: number,
): Promise<Replayed | undefined> {
  const batch = await withStaged(env, disk, async (staged, writer, pairing) => {
    pairing.checkImageName(staged);
    const isShared = await pairing.mayShareLog(staged);
    const log = isShared ? undefined : storedLog(staged.record, disk.poolPath(staged));
    return discardStaged(env, disk, writer, log, standaloneJournalPlace(env, disk.source), async (work) => {
      // The journal was given up with the rest, and must not land on what the image has got since.
      if (await pairing.wereGivenUp(staged)) return;
      await pairing.checkImageFile(staged);
      const image = await openImage(env, disk.source, timeoutMs);
      try {
        checkImage(disk, staged.record, image);
        await work(image);
      } finally {
        await image.close();
      }
    });
  });
  if (batch) return batch;
  if (disk.source.kind === 'file') await refuseIfMarked({ env }, disk.source.name);
  await new Pairing(env, disk).discardLost();
  // A rebuild must not bring back what was given up.
  if (!(await disk.catalog.read(disk.key))) await removeBackups(disk.backupPlace);
  return undefined;
}
