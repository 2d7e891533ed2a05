import { basename, join } from 'node:path';
import { borrow } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import { ignore, unlessMissing } from '../io/errors.js';
import { makeDurableDirectory } from '../io/files.js';
import { KiB, pieces } from '../io/units.js';
import { sum } from '../rate/share.js';
import { epochName } from './layout.js';
import type { Log } from './log.js';
import type { Copy, Mirror } from './mirror.js';
import { CopyFile } from './mirrored-files.js';
import type { Segment } from './segment.js';

/** A record may have to wait in the device for one piece. */
const PIECE_BYTES = 512 * KiB;

/**
 * Brings a new copy the live segments of the epochs that it lacks. Those are closed, and so never change. A segment gets
 * its name only once it is whole, which is how the next owner knows where to go on.
 */
export class Backfill {
  readonly totalBytes: number;
  private readonly done = new Set<Segment>();

  constructor(
    private readonly env: Environment,
    private readonly log: Log,
    private readonly mirror: Mirror,
    readonly copy: Copy,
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
    await this.log.tidying;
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
    const directory = join(copy.directory, epochName(segment.epoch));
    const path = join(directory, basename(segment.path));
    const isThere = await mirror.call(copy, async () => {
      await makeDurableDirectory(files, directory);
      const file = await unlessMissing(files.open(path, 'read'));
      return file && (await file.size().finally(() => file.close())) === segment.sizeBytes;
    });
    if (!isThere) {
      const part = new CopyFile(mirror, copy, `${path}.${this.env.randomId()}.part`, 'create');
      try {
        await this.write(segment, part).finally(() => part.close());
        await mirror.call(copy, () => files.rename(part.path, path));
      } catch (error) {
        await mirror.call(copy, () => files.remove(part.path)).catch(ignore);
        throw error;
      }
    }
    await mirror.call(copy, () => files.syncDirectory(directory));
  }

  private async write(segment: Segment, part: CopyFile): Promise<void> {
    const blocks = borrow(Math.min(PIECE_BYTES, segment.sizeBytes));
    await part.allocate(segment.sizeBytes);
    for (const [position] of pieces(0, segment.sizeBytes, blocks.length)) {
      // Not `readBlocks`: that passes over a block that it cannot read unless it is payload, and headers matter here.
      await segment.file.read(blocks, position);
      segment.verify(blocks, position);
      await part.write(blocks, position);
    }
  }
}
