/** Before a whole replica is retired, makes sure that the replicas that stay hold all that is staged. */
import { borrow } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import { IoError } from '../util/errors.js';
import { pieces } from '../util/units.js';
import { PIECE_BYTES } from './backfill.js';
import type { Log } from './log.js';
import { endPosition, payloadPosition, sealHeader, type LogRecord } from './record.js';
import type { Replica } from './replica-set.js';
import { ReplicatedFile, type ReplicaFile } from './replicated-files.js';
import type { Segment } from './segment.js';

/**
 * Reads all staged data in the replicas that stay, and repairs them from the others. It fails if they still lack
 * something that another replica has, or might have. It returns the number of blocks that are lost in every replica.
 */
export async function checkReplicas(log: Log, staying: readonly Replica[]): Promise<number> {
  let lostBlocks = 0;
  for (const segment of log.dirtySegments()) {
    const { file } = segment;
    if (!(file instanceof ReplicatedFile) || segment.endSequence <= log.checkpointSequence) continue;
    segment.pin();
    try {
      lostBlocks += await new SegmentCheck(segment, file, staying).run(log.checkpointSequence);
    } finally {
      segment.unpin();
    }
  }
  return lostBlocks;
}

class SegmentCheck {
  private readonly kept: ReplicaFile[];
  private readonly others: ReplicaFile[];

  constructor(
    private readonly segment: Segment,
    private readonly file: ReplicatedFile,
    staying: readonly Replica[],
  ) {
    this.kept = file.replicas.filter(({ replica }) => staying.includes(replica));
    this.others = file.replicas.filter(({ replica }) => !staying.includes(replica));
  }

  async run(checkpointSequence: number): Promise<number> {
    const { segment } = this;
    const records = await this.checkHeaders(Math.max(checkpointSequence, segment.firstSequence ?? 0));
    const start = records[0]!.position;
    const length = endPosition(records.at(-1)!) - start;
    const blocks = borrow(Math.min(PIECE_BYTES, length));
    let lostBlocks = 0;
    for (const [from, bytes] of pieces(start, length, PIECE_BYTES)) {
      let isGood = true;
      for (const replica of this.kept) isGood &&= await segment.isGoodIn(replica, blocks.subarray(0, bytes), from);
      if (isGood) continue;
      for (const [position] of pieces(from, bytes, BLOCK_BYTES)) {
        const isPayload = records.some((it) => payloadPosition(it) <= position && position < endPosition(it));
        if (isPayload && !(await this.checkPayload(position))) lostBlocks++;
      }
    }
    return lostBlocks;
  }

  /** Returns the records from `sequence` on, and writes each header that a kept replica lacks. */
  private async checkHeaders(sequence: number): Promise<LogRecord[]> {
    const { segment } = this;
    const { endSequence } = segment;
    const records = await segment.readRecords(sequence);
    const { gaps } = segment;
    if (records.filter((record) => record.sequence < endSequence).length !== endSequence - sequence)
      throw new IoError('EIO', `some records cannot be read in any replica of ${segment.path}`);
    for (const { replica: holder, record } of gaps) {
      const lacking = this.kept.find((it) => it === holder);
      if (!lacking) continue;
      const header = borrow(payloadPosition(record) - record.position);
      sealHeader(record, header, segment.stamp);
      await this.repair(lacking, header, record.position);
    }
    return records;
  }

  /** Returns false if the block is corrupt in every replica, in which case retiring one loses nothing more. */
  private async checkPayload(position: number): Promise<boolean> {
    const replicas = [...this.kept, ...this.others];
    const found = await Promise.all(replicas.map((replica) => this.segment.inspectBlock(replica, position)));
    const good = found.find(({ state }) => state === 'good');
    if (good) {
      for (const [at, replica] of this.kept.entries())
        if (found[at]!.state !== 'good') await this.repair(replica, good.bytes, position);
      return true;
    }
    const doubtful = this.others.find((replica) => found[replicas.indexOf(replica)]!.state === 'unreadable');
    if (!doubtful) return false;
    throw new IoError(
      'EIO',
      `${doubtful.path} cannot be read near byte ${position}, and no other replica has that staged data whole`,
    );
  }

  /** Reads the bytes back, since a bad block may take a write and stay bad. */
  private async repair(replica: ReplicaFile, bytes: Buffer, position: number): Promise<void> {
    const stored = borrow(bytes.length);
    const isRepaired = await replica
      .write(bytes, position)
      .then(() => replica.read(stored, position))
      .then(
        () => stored.equals(bytes),
        () => false,
      );
    if (!isRepaired)
      throw new IoError('EIO', `${replica.path} is damaged near byte ${position}, and cannot be repaired`);
    this.file.repairs.onRepair?.(replica.path, bytes.length);
  }
}
