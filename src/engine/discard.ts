/** `forebay recover --discard-staged` for a cluster's disk that the caller has claimed, and whose owners it has fenced. */
import type { ClusterEntry } from '../catalog/catalog.js';
import type { RecordWriter } from '../catalog/record-writer.js';
import type { StagedLog } from '../replica/staged-log.js';
import { checkImage } from '../staging/image-check.js';
import type { Replayed, WithImage } from '../staging/replay-journal.js';
import { discardStaged } from '../staging/salvage.js';
import { checkDatastoreIsMounted } from '../storage/image-files.js';
import { journalPlaceOf } from '../storage/journal-place.js';
import { ImageGuard } from './image-guard.js';
import type { EngineNeeds } from './needs.js';

/** @param staged the disk's log, if this host can reach it */
export async function discardClaimed(
  needs: EngineNeeds,
  writer: RecordWriter<ClusterEntry>,
  staged: StagedLog | undefined,
  imageMoved = false,
): Promise<Replayed> {
  const { storage } = needs;
  const entry = writer.first;
  const location = { ...storage.locationOf(entry.name), imageMoved };
  const withImage: WithImage = async (work) => {
    const image = await storage.openImage(entry);
    try {
      checkImage(location, entry.record, image);
      const lock = await new ImageGuard(needs, writer, image).lock();
      await work(image).finally(() => lock.release());
    } finally {
      await image.close();
    }
  };
  // A journal that is only out of sight must not be taken for one that is gone.
  if (entry.record.journal) await checkDatastoreIsMounted(needs, entry);
  const journal = journalPlaceOf(needs.images, entry, true);
  return discardStaged((staged ?? needs).env, location, writer, staged?.log, journal, withImage);
}
