/** A round that another host carries out for a disk's owner. `docs/architecture.md` says why a late one does no harm. */
import { z } from 'zod';
import { withAligned } from '../io/buffers.js';
import { ForebayError } from '../util/errors.js';
import type { Image } from '../datastore/file-device.js';
import type { Files } from '../io/files.js';
import { allEnded } from '../util/parallel.js';
import { segmentPath } from '../log/layout.js';
import type { StoredLog } from '../log/layout.js';
import { isUnfenced } from '../log/lease.js';
import { costBytes, endPosition } from '../log/record.js';
import type { LogRecord } from '../log/record.js';
import { readRegister } from '../log/register.js';
import { Segment } from '../log/segment.js';
import { sum } from '../rate/share.js';
import { DESTAGE_ORDERS } from './round.js';
import { Transfer } from './transfer.js';

const count = z.int().nonnegative();

export const delegatedRoundSchema = z.object({
  /** The key of the owner's epoch. */
  owner: z.string(),
  /** Where the records lie: from the checkpoint, which is `sequence`, to just before `endSequence`. */
  epoch: count,
  segment: count,
  sequence: count,
  endSequence: count,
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

export interface LogReplica {
  readonly files: Files;
  readonly log: StoredLog;
}

/**
 * Writes a lent round to the image, and gives its bytes. The owner stores the checkpoint.
 * @param copies all that the catalog lists, a whole one first
 */
export async function destageDelegatedRound(
  copies: readonly LogReplica[],
  image: Image,
  loan: DelegatedRound,
): Promise<number> {
  const { files, log } = copies[0]!;
  const epoch = log.epochs.find(({ number }) => number === loan.epoch);
  if (!epoch || log.epochs.at(-1)!.key !== loan.owner) throw overtaken();
  const segment = new Segment(
    await files.open(segmentPath(log, epoch, loan.segment), 'read'),
    log,
    epoch,
    loan.segment,
  );
  try {
    const records = await segment.adoptRange(loan.sequence, loan.endSequence);
    await carryOut(segment, records, loan, (transfer) => whileDue(copies, image, loan, transfer));
    return sum(records, costBytes);
  } finally {
    await segment.file.close();
  }
}

function carryOut(
  segment: Segment,
  records: readonly LogRecord[],
  { order }: DelegatedRound,
  issue: (transfer: Transfer) => Promise<void>,
): Promise<void> {
  const start = records[0]!.position;
  return withAligned(endPosition(records.at(-1)!) - start, async (blocks) => {
    await segment.file.read(blocks, start);
    segment.verify(blocks, start);
    await issue(new Transfer(segment, records, blocks, order));
  });
}

/** Every copy must agree, since one may have been given up, and a successor may have reached only one. */
async function whileDue(
  copies: readonly LogReplica[],
  image: Image,
  loan: DelegatedRound,
  transfer: Transfer,
): Promise<void> {
  const lock = await image.tryLockRound?.();
  if (!lock) throw new ForebayError('the image cannot be locked');
  const check = async ({ files, log }: LogReplica): Promise<void> => {
    const epoch = log.epochs.at(-1)!;
    const checkpoint = await readRegister(files, log, epoch, 'checkpoint');
    if (typeof checkpoint === 'string' || checkpoint.sequence !== loan.sequence) throw overtaken();
    if (!(await isUnfenced(files, log, epoch))) throw overtaken();
  };
  try {
    await allEnded(copies.map(check));
    await transfer.attempt(image, () => undefined);
  } finally {
    await lock.release();
  }
}

function overtaken(): ForebayError {
  return new ForebayError('the round is no longer due');
}
