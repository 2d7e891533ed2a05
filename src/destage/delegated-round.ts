/**
 * A busy owner can delegate a round to another host, its helper. The helper reads the records from the shared pool and
 * writes them to the image, and the owner alone stores the checkpoint.
 *
 * A helper that is late does no harm. Under the image's lock it checks that the round still begins at the checkpoint and
 * that the owner is not fenced. So it either writes the bytes that the owner would, or writes nothing.
 */
import { z } from 'zod';
import type { Image } from '../datastore/file-device.js';
import { withAligned } from '../io/buffers.js';
import type { Files } from '../io/files.js';
import { segmentPath, type StoredLog } from '../log/layout.js';
import { isUnfenced } from '../log/lease.js';
import { costBytes, endPosition } from '../log/record.js';
import { readRegister } from '../log/register.js';
import { Segment } from '../log/segment.js';
import { sum } from '../rate/share.js';
import { countSchema } from '../util/document.js';
import { ForebayError } from '../util/errors.js';
import { allEnded } from '../util/parallel.js';
import { DESTAGE_ORDERS } from './round.js';
import { Transfer, wholeRecords } from './transfer.js';

export const delegatedRoundSchema = z.object({
  /** The key of the owner's epoch. */
  owner: z.string(),
  /** The records lie in this segment, from the checkpoint at `sequence` to just before `endSequence`. */
  epoch: countSchema,
  segment: countSchema,
  sequence: countSchema,
  endSequence: countSchema,
  order: z.enum(DESTAGE_ORDERS),
});
export type DelegatedRound = z.infer<typeof delegatedRoundSchema>;

/** Offers rounds to other hosts. */
export interface Delegator {
  /**
   * If another host takes this segment's rounds now, gives a function that sends it one and resolves to whether the host
   * carried it out.
   * @param segment its path identifies it
   * @param dirtySegments how many segments wait to be destaged, this one included
   */
  helperFor(
    segment: { readonly path: string },
    dirtySegments: number,
  ): ((round: DelegatedRound) => Promise<boolean>) | undefined;
}

interface LogReplica {
  readonly files: Files;
  readonly log: StoredLog;
}

/**
 * The helper's side: writes a delegated round to the image, and gives its size in bytes.
 * @param replicas all the replicas of the log that the catalog lists. The first is read, so it must be complete.
 * @param onProgress called whenever the image has taken a part of the round
 */
export async function destageDelegatedRound(
  replicas: readonly LogReplica[],
  image: Image,
  round: DelegatedRound,
  onProgress: () => void,
): Promise<number> {
  const { files, log } = replicas[0]!;
  const epoch = log.epochs.find(({ number }) => number === round.epoch);
  if (!epoch || log.epochs.at(-1)!.key !== round.owner) throw overtaken();
  const file = await files.open(segmentPath(log, epoch, round.segment), 'read');
  const segment = new Segment(file, log, epoch, round.segment);
  try {
    const records = await segment.adoptRange(round.sequence, round.endSequence);
    const start = records[0]!.position;
    await withAligned(endPosition(records.at(-1)!) - start, async (blocks) => {
      await file.read(blocks, start);
      segment.verify(blocks, start);
      await writeIfDue(
        replicas,
        image,
        round,
        Transfer.ofRound(wholeRecords(segment, records, blocks), blocks, round.order),
        onProgress,
      );
    });
    return sum(records, costBytes);
  } finally {
    await file.close();
  }
}

/** Checks every replica, because the owner may have given one up, and a successor may have fenced only one. */
async function writeIfDue(
  replicas: readonly LogReplica[],
  image: Image,
  round: DelegatedRound,
  transfer: Transfer,
  onProgress: () => void,
): Promise<void> {
  const lock = await image.tryLockRound?.();
  if (!lock) throw new ForebayError('the image cannot be locked');
  const check = async ({ files, log }: LogReplica): Promise<void> => {
    const epoch = log.epochs.at(-1)!;
    const checkpoint = await readRegister(files, log, epoch, 'checkpoint');
    if (typeof checkpoint === 'string' || checkpoint.sequence !== round.sequence) throw overtaken();
    if (!(await isUnfenced(files, log, epoch))) throw overtaken();
  };
  try {
    await allEnded(replicas.map(check));
    await transfer.attempt(image, onProgress);
    onProgress();
  } finally {
    await lock.release();
  }
}

function overtaken(): ForebayError {
  return new ForebayError('the round is no longer due');
}
