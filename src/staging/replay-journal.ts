/** Completes a coalesced batch from its journal alone, for a disk whose log is lost or damaged. */
import type { RecordWriter } from '../catalog/record-writer.js';
import { JournalFile } from '../destage/journal-file.js';
import { journalPath, type JournalPlace } from '../destage/journal.js';
import { findChanged } from '../destage/witnesses.js';
import type { BlockDevice } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import { ENDLESS_LEASE } from '../log/lease.js';
import { errorMessage, ForebayError, ignoreUnlessBug, isBug } from '../util/errors.js';
import { NewerFormatError } from '../util/format.js';
import { shellWords } from '../util/shell.js';
import type { DiskLocation } from './location.js';

/** Runs work on the disk's own image, while nobody else can write to it. */
export type WithImage = (work: (image: BlockDevice) => Promise<void>) => Promise<void>;

export interface Replayed {
  readonly found: 'no batch' | 'batch' | 'no file';
  /** The image has all the records before this one. */
  readonly endSequence: number;
}

/** Afterwards the catalog names no journal, so later changes may go to the image. */
export async function replayJournal(
  env: Environment,
  { catalog, name, imageMoved }: DiskLocation,
  writer: RecordWriter,
  { driver, datastore }: JournalPlace,
  withImage: WithImage,
): Promise<Replayed> {
  const { id, journal } = writer.first.record;
  if (journal === undefined) return { found: 'no batch', endSequence: 0 };
  const file = new JournalFile(driver, { datastore, diskId: id }, ENDLESS_LEASE, journalPath(catalog.path, journal));
  let replayed: Replayed = { found: 'no file', endSequence: 0 };
  const replay = async (image: BlockDevice): Promise<void> => {
    const commit = await file.readCommit();
    if (commit === 'absent') return;
    const changed = commit && !imageMoved && (await findChanged(image, commit.witnesses));
    if (changed)
      throw new ForebayError(`something has changed the image since, at byte ${changed.offset}, as a restore would`);
    if (commit) await file.replay(commit, image);
    // The removal may fail, and an old catalog may then name the file again.
    await file.erase().catch(ignoreUnlessBug);
    replayed = { found: commit ? 'batch' : 'no batch', endSequence: commit?.endSequence ?? 0 };
  };
  try {
    // Without a file the image is not needed, so the operator can give up a disk whose image is gone too.
    if (await file.exists()) await withImage(replay);
  } catch (error) {
    if (isBug(error) || error instanceof NewerFormatError) throw error;
    throw new ForebayError(
      `cannot complete the last batch of disk ${name} from its journal: ${errorMessage(error).split('\n')[0]}\n` +
        'Nothing was given up. Mend that and try again. If the image is as Forebay left it, only under another name or as ' +
        'an exact copy, add --image-moved.\nIf the image is gone or was restored, or the journal is beyond repair, do ' +
        `without the batch: run ${shellWords('rm', file.path)} and then this command again.`,
    );
  } finally {
    await file.close();
  }
  // The catalog goes first here. If this were cut short after the removal, the next attempt would report a lost journal.
  await writer.change({ journal: undefined });
  await file.remove(env);
  return replayed;
}
