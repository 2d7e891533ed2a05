import { basename, join } from 'node:path';
import { borrow } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import { BLOCK_BYTES, makeDurableDirectory } from '../io/files.js';
import { sum } from '../rate/share.js';
import { sleep } from '../util/clock.js';
import { ignore, IoError, unlessMissing } from '../util/errors.js';
import type { Progress } from '../util/progress.js';
import { KiB, pieces } from '../util/units.js';
import { epochName } from './layout.js';
import type { Log } from './log.js';
import type { Replica, ReplicaSet } from './replica-set.js';
import { ReplicaFile, replicasOf } from './replicated-files.js';
import type { Segment } from './segment.js';

/** Reads and writes are kept small, because a guest's write may have to queue behind one in the device. */
export const PIECE_BYTES = 512 * KiB;
/** A block counts as permanently bad only if it stays bad for this long, while other blocks of its file can be read. */
const BAD_BLOCK = { tries: 5, pauseMs: 1000 };

/**
 * Fills a new replica with the live segments of the epochs that it lacks. Those epochs are closed, so their segments
 * never change. Each is written under a temporary name and then renamed, so the next owner can tell which ones are
 * done.
 *
 * A block that is bad in every whole replica does not stop the backfill. The new replica gets the same corrupt bytes,
 * or zeroes if they cannot be read. Everything in a segment has a checksum, so a read of that block fails in both
 * replicas.
 */
export class Backfill {
  readonly totalBytes: number;
  private readonly done = new Set<Segment>();

  constructor(
    private readonly env: Environment,
    private readonly log: Log,
    private readonly set: ReplicaSet,
    readonly replica: Replica,
  ) {
    this.totalBytes = this.leftBytes;
  }

  /** This also falls as segments are destaged, since those need no backfill. */
  get leftBytes(): number {
    return sum(this.left, (segment) => segment.sizeBytes);
  }

  get progress(): Progress {
    return { doneBytes: this.totalBytes - this.leftBytes, totalBytes: this.totalBytes };
  }

  private get left(): Segment[] {
    return this.log.liveSegments.filter((it) => it.epoch.number < this.replica.fromEpoch && !this.done.has(it));
  }

  /**
   * Resolves once the replica is whole. After a failure it can be run again. It starts with the newest segment, because
   * the destager frees the oldest ones meanwhile.
   */
  async run(): Promise<void> {
    await this.log.swept;
    for (let segment; (segment = this.left.at(-1));) {
      segment.pin();
      try {
        await this.bring(segment);
        this.done.add(segment);
      } finally {
        segment.unpin();
      }
    }
  }

  private async bring(segment: Segment): Promise<void> {
    const { replica, set } = this;
    const { files } = replica;
    const call = <T>(start: () => Promise<T>): Promise<T> => this.countFailure(set.call(replica, start));
    const directory = join(replica.directory, epochName(segment.epoch));
    const path = join(directory, basename(segment.path));
    const isThere = await call(async () => {
      await makeDurableDirectory(files, directory);
      const file = await unlessMissing(files.open(path, 'read'));
      return file && (await file.size().finally(() => file.close())) === segment.sizeBytes;
    });
    if (!isThere) {
      const part = new ReplicaFile(set, replica, `${path}.${this.env.randomId()}.part`, 'create');
      try {
        await this.write(segment, part).finally(() => part.close());
        await call(() => files.rename(part.path, path));
      } catch (error) {
        await set.call(replica, () => files.remove(part.path)).catch(ignore);
        throw error;
      }
    }
    await call(() => files.syncDirectory(directory));
  }

  private async write(segment: Segment, part: ReplicaFile): Promise<void> {
    const blocks = borrow(Math.min(PIECE_BYTES, segment.sizeBytes));
    const bad: number[] = [];
    let goodPosition: number | undefined;
    await this.countFailure(part.allocate(segment.sizeBytes));
    for (const [start] of pieces(0, segment.sizeBytes, blocks.length)) {
      if (await segment.isGoodIn(segment.file, blocks, start)) goodPosition = start;
      else {
        for (const [at] of pieces(0, blocks.length, BLOCK_BYTES)) {
          if (await readBlock(segment, blocks.subarray(at, at + BLOCK_BYTES), start + at)) goodPosition = start + at;
          else bad.push(start + at);
        }
      }
      await this.countFailure(part.write(blocks, start));
    }
    if (bad.length === 0) return;
    if (goodPosition === undefined) throw new IoError('EIO', `cannot read ${segment.path}`);
    await this.tryAgain(segment, part, bad, goodPosition);
  }

  /**
   * Reads the bad blocks again, to tell real damage from a pool that fails for a while. The gaps from such a failure
   * must not end up in a replica that counts as whole, so this fails if the block at `goodPosition` stops being
   * readable too.
   */
  private async tryAgain(segment: Segment, part: ReplicaFile, bad: number[], goodPosition: number): Promise<void> {
    const block = borrow(BLOCK_BYTES);
    const left = new Set(bad);
    for (let tries = 0; tries < BAD_BLOCK.tries && left.size > 0; tries++) {
      await sleep(this.env.clock, BAD_BLOCK.pauseMs);
      for (const position of left) {
        if (!(await readBlock(segment, block, position))) continue;
        await this.countFailure(part.write(block, position));
        left.delete(position);
      }
      if (!(await readBlock(segment, block, goodPosition))) throw new IoError('EIO', `cannot read ${segment.path}`);
    }
    if (left.size === 0) return;
    this.env.logger.error(
      { path: segment.path, blocks: left.size, firstPosition: [...left][0] },
      'the backfill skipped bad blocks; forebay log verify says whether they held staged data',
    );
  }

  /** These calls go to the new replica alone, so `ReplicaSet.each` does not count their failures. */
  private countFailure<T>(call: Promise<T>): Promise<T> {
    return call.catch(async (error: unknown) => {
      await this.set.blame(this.replica, error);
      throw error;
    });
  }
}

/** Fills `block` with the best version that a whole replica has, and returns whether it passes its checksum. */
async function readBlock(segment: Segment, block: Buffer, position: number): Promise<boolean> {
  block.fill(0);
  for (const replica of replicasOf(segment.file)) {
    const { state, bytes } = await segment.inspectBlock(replica, position);
    if (state !== 'unreadable') bytes.copy(block);
    if (state === 'good') return true;
  }
  return false;
}
