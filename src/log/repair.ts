/** Reads what is good in any copy of a file, and makes the other copies good with it. */
import { borrow } from '../io/buffers.js';
import { IoError } from '../util/errors.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { PoolFile } from '../io/files.js';
import { readWhatIsReadable } from './readable.js';
import { ReplicatedFile } from './replicated-files.js';
import { blockChecksum } from './record.js';

export interface Patch {
  readonly copy: PoolFile;
  readonly position: number;
  readonly blocks: Buffer;
  /** A read of that copy failed, so what is there may be good. */
  readonly isBlind?: boolean;
}

export interface BestRead {
  /** `broken`: some block fails its checksum in every copy. `unreadable`: that may be only because a read failed. */
  readonly state: 'whole' | 'broken' | 'unreadable';
  readonly patches: Patch[];
}

/**
 * Fills a buffer from a position on, each block from a copy in which it passes its checksum.
 * @param checksumOf takes a block's number in the buffer, and gives `undefined` for one that does not matter
 */
export async function readBest(
  file: PoolFile,
  blocks: Buffer,
  position: number,
  checksumOf: (block: number) => number | undefined,
): Promise<BestRead> {
  const copies = file instanceof ReplicatedFile ? file.copies : [file];
  const reads = await Promise.all(
    copies.map(async (copy) => {
      // Never given back, so that a patch that was abandoned cannot write anything else.
      const own = borrow(blocks.length);
      const isRead = await readWhatIsReadable(copy, own, position).then(
        (lastUnreadable) => lastUnreadable < 0,
        () => (own.fill(0), false),
      );
      return { copy, own, isRead, bad: [] as { at: number; end: number }[] };
    }),
  );
  let isWhole = true;
  reads[0]!.own.copy(blocks);
  for (let at = 0; at < blocks.length; at += BLOCK_BYTES) {
    const checksum = checksumOf(at / BLOCK_BYTES);
    if (checksum === undefined) continue;
    const passing = reads.filter(({ own }) => blockChecksum(own, at) === checksum);
    const good = passing.find(({ isRead }) => isRead) ?? passing[0];
    isWhole &&= good !== undefined;
    if (!good) continue;
    good.own.copy(blocks, at, at, at + BLOCK_BYTES);
    // A block that could not be read stands as zeroes, which may happen to be right.
    for (const read of reads.filter((it) => !passing.includes(it) || (!it.isRead && good.isRead))) {
      good.own.copy(read.own, at, at, at + BLOCK_BYTES);
      const run = read.bad.at(-1);
      if (run?.end === at) run.end += BLOCK_BYTES;
      else read.bad.push({ at, end: at + BLOCK_BYTES });
    }
  }
  const patches = reads.flatMap(({ copy, own, isRead, bad }) =>
    bad.map(({ at, end }) => ({ copy, position: position + at, blocks: own.subarray(at, end), isBlind: !isRead })),
  );
  return { state: isWhole ? 'whole' : reads.every(({ isRead }) => isRead) ? 'broken' : 'unreadable', patches };
}

/**
 * A copy that cannot be patched is given up, or else this fails.
 * @param mayBeBlind without it, a read that failed only counts against its copy: a write that failed too would ruin it
 */
export async function applyPatches(file: PoolFile, patches: readonly Patch[], mayBeBlind: boolean): Promise<void> {
  if (!(file instanceof ReplicatedFile) || patches.length === 0) return;
  const { onRepair } = file.repairs;
  if (!onRepair) return;
  await file.each(async (copy) => {
    const own = patches.filter((patch) => patch.copy === copy);
    if (!mayBeBlind && own.some(({ isBlind }) => isBlind)) throw new IoError('EIO', `cannot read ${copy.path}`);
    for (const { blocks, position } of own) await copy.write(blocks, position);
    const bytes = own.reduce((sum, { blocks }) => sum + blocks.length, 0);
    if (bytes > 0) onRepair(copy.path, bytes);
  });
}
