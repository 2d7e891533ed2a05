/** Reads each block of a file from a replica in which it is good, and repairs the other replicas with it. */
import { borrow } from '../io/buffers.js';
import { BLOCK_BYTES, type PoolFile } from '../io/files.js';
import { IoError } from '../util/errors.js';
import { readWhatIsReadable } from './readable.js';
import { blockChecksum } from './record.js';
import { replicasOf, ReplicatedFile } from './replicated-files.js';

/** Good blocks, to be written over bad ones in one replica. */
interface Patch {
  readonly replica: PoolFile;
  readonly position: number;
  readonly blocks: Buffer;
  /** The replica could not be read, so the blocks that this would overwrite may be good. */
  readonly isBlind?: boolean;
}

export interface BestRead {
  /** `broken`: a block fails its checksum in every replica. `unreadable`: the same, but perhaps for a failed read. */
  readonly state: 'whole' | 'broken' | 'unreadable';
  readonly patches: Patch[];
}

/**
 * Fills a buffer from a position on, each block from a replica in which it passes its checksum.
 * @param checksumOf takes a block's number in the buffer, and returns `undefined` if that block need not be checked
 */
export async function readBest(
  file: PoolFile,
  blocks: Buffer,
  position: number,
  checksumOf: (block: number) => number | undefined,
): Promise<BestRead> {
  const reads = await Promise.all(
    replicasOf(file).map(async (replica) => {
      // This buffer is never reused, because an abandoned write of a patch may still be reading it.
      const own = borrow(blocks.length);
      const isRead = await readWhatIsReadable(replica, own, position).then(
        (lastUnreadable) => lastUnreadable < 0,
        () => (own.fill(0), false),
      );
      return { replica, own, isRead, bad: [] as { at: number; end: number }[] };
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
    // An unreadable block is left as zeroes. Those may match the checksum, but the replica still needs a patch.
    for (const read of reads.filter((it) => !passing.includes(it) || (!it.isRead && good.isRead))) {
      good.own.copy(read.own, at, at, at + BLOCK_BYTES);
      const run = read.bad.at(-1);
      if (run?.end === at) run.end += BLOCK_BYTES;
      else read.bad.push({ at, end: at + BLOCK_BYTES });
    }
  }
  const patches = reads.flatMap(({ replica, own, isRead, bad }) =>
    bad.map(({ at, end }) => ({
      replica,
      position: position + at,
      blocks: own.subarray(at, end),
      isBlind: !isRead,
    })),
  );
  return { state: isWhole ? 'whole' : reads.every(({ isRead }) => isRead) ? 'broken' : 'unreadable', patches };
}

/**
 * Writes the patches. If that fails on a replica, either the replica is given up or this call fails.
 * @param mayBeBlind whether to overwrite blocks that could not be read. If not, the failed read only counts against its
 *   replica, because those blocks may be good and a write that failed too would ruin them.
 */
export async function applyPatches(file: PoolFile, patches: readonly Patch[], mayBeBlind: boolean): Promise<void> {
  if (!(file instanceof ReplicatedFile) || patches.length === 0) return;
  const { onRepair } = file.repairs;
  if (!onRepair) return;
  await file.each(async (replica) => {
    const own = patches.filter((patch) => patch.replica === replica);
    if (!mayBeBlind && own.some(({ isBlind }) => isBlind)) throw new IoError('EIO', `cannot read ${replica.path}`);
    for (const { blocks, position } of own) await replica.write(blocks, position);
    const bytes = own.reduce((sum, { blocks }) => sum + blocks.length, 0);
    if (bytes > 0) onRepair(replica.path, bytes);
  });
}
