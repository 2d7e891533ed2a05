import { basename, join } from 'node:path';
import { borrow } from '../io/buffers.js';
import { sleep } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { ignore, IoError, unlessMissing } from '../util/errors.js';
import { BLOCK_BYTES, makeDurableDirectory } from '../io/files.js';
import { KiB, pieces } from '../util/units.js';
import { sum } from '../rate/share.js';
import { epochName } from './layout.js';
import type { Log } from './log.js';
import type { Replica, ReplicaSet } from './replica-set.js';
import { ReplicaFile, ReplicatedFile } from './replicated-files.js';
import type { Segment } from './segment.js';

/** A record may have to wait in the device for one piece. */
const PIECE_BYTES = 512 * KiB;
/** A block counts as bad for good only if it stays bad for this long, while other blocks of its file can be read. */
const BAD_BLOCK = { tries: 5, pauseMs: 1000 };

/**
 * Brings a new copy the live segments of the epochs that it lacks. Those are closed, and so never change. A segment gets
 * its name only once it is whole, which is how the next owner knows where to go on.
 *
 * A block that is bad in every whole copy does not stop it. The new copy gets the same corrupt bytes, or zeroes for a
 * block that cannot be read. Everything in a segment has a checksum, so a read of that block fails in either copy.
 */
export class Backfill {
  readonly totalBytes: number;
  private readonly done = new Set<Segment>();

  constructor(
    private readonly env: Environment,
    private readonly log: Log,
    private readonly mirror: ReplicaSet,
    readonly copy: Replica,
  ) {
    this.totalBytes = this.leftBytes;
  }

  /** What is destaged meanwhile need not be copied. */
  get leftBytes(): number {
    return sum(this.left, (segment) => segment.sizeBytes);
  }

  get progress(): { doneBytes: number; totalBytes: number } {
    return { doneBytes: this.totalBytes - this.leftBytes, totalBytes: this.totalBytes };
  }

  private get left(): Segment[] {
    return this.log.liveSegments.filter((it) => it.epoch.number < this.copy.fromEpoch && !this.done.has(it));
  }

  /** Resolves once the copy is whole. After a failure it can be run again. It goes against the destager's direction. */
  async run(): Promise<void> {
    await this.log.moveCleanup;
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
    const { copy, mirror } = this;
    const { files } = copy;
    const call = <T>(start: () => Promise<T>): Promise<T> => this.countFailure(mirror.call(copy, start));
    const directory = join(copy.directory, epochName(segment.epoch));
    const path = join(directory, basename(segment.path));
    const isThere = await call(async () => {
      await makeDurableDirectory(files, directory);
      const file = await unlessMissing(files.open(path, 'read'));
      return file && (await file.size().finally(() => file.close())) === segment.sizeBytes;
    });
    if (!isThere) {
      const part = new ReplicaFile(mirror, copy, `${path}.${this.env.randomId()}.part`, 'create');
      try {
        await this.write(segment, part).finally(() => part.close());
        await call(() => files.rename(part.path, path));
      } catch (error) {
        await mirror.call(copy, () => files.remove(part.path)).catch(ignore);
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

  /** Tells bad blocks from a pool that fails for a while, whose gaps must not end up in a copy that counts as whole. */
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
      'backfilling past bad blocks; forebay log verify says whether they held staged data',
    );
  }

  /** A call on the new copy alone fails where no other copy does, so the mirror has to be told. */
  private countFailure<T>(call: Promise<T>): Promise<T> {
    return call.catch(async (error: unknown) => {
      await this.mirror.blame(this.copy, error);
      throw error;
    });
  }
}

/** Fills in the best version of a block that a whole copy has, and gives whether that is good. */
async function readBlock(segment: Segment, block: Buffer, position: number): Promise<boolean> {
  const copies = segment.file instanceof ReplicatedFile ? segment.file.copies : [segment.file];
  block.fill(0);
  for (const copy of copies) {
    const { state, bytes } = await segment.inspectBlock(copy, position);
    if (state !== 'unreadable') bytes.copy(block);
    if (state === 'good') return true;
  }
  return false;
}
