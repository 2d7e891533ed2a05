import { join } from 'node:path';
import { borrow, giveBack } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import { BLOCK_BYTES, makeDurableDirectory, type PoolFile } from '../io/files.js';
import { blockChecksum } from '../log/record.js';
import { sleep } from '../util/clock.js';
import { ignore, IoError } from '../util/errors.js';
import { forEachInParallel, Semaphore } from '../util/parallel.js';
import { detach } from '../util/task.js';
import { MiB } from '../util/units.js';

const BATCH_BLOCKS = MiB / BLOCK_BYTES;
const MOST_WAITING_BATCHES = 32;
/** Each may keep a thread while the pool hangs. */
const WRITES_IN_FLIGHT = 16;

/** Blocks that wait to be written, side by side in the order of their arrival. */
interface Batch {
  readonly memory: Buffer;
  readonly blocks: { slot: number; bytes: Buffer }[];
}

/** Blocks of a batch whose slots follow each other in one file. */
interface Run {
  readonly file: PoolFile;
  readonly slot: number;
  readonly index: number;
  count: number;
}

interface OpenFile {
  readonly file: PoolFile;
  reads: number;
  onIdle?: () => void;
}

/**
 * Stores a read cache's blocks in files of one size. A block is served from memory until it is written. The files are
 * never synced, because only this process knows what they hold, and the next one removes them.
 */
export class CacheFiles {
  /** A slot that can be read from its file, if one is known. */
  lastWritten: number | undefined;
  private readonly open = new Map<number, OpenFile>();
  private readonly waiting = new Map<number, Buffer>();
  /** Writes and removals go one at a time, so that none lands on a later one or on a file that was closed. */
  private readonly turns = new Semaphore();
  private batches = 0;
  private filling: Batch | undefined;

  /**
   * @param checksums by slot. A block's is set just before the block is written, so that no read waits for it.
   * @param onFailure called with the number of a file that could not be written
   */
  constructor(
    private readonly env: Environment,
    readonly directory: string,
    private readonly slotsPerFile: number,
    private readonly checksums: Uint32Array,
    private readonly onFailure: (file: number, error: unknown) => void,
  ) {
    void this.turns.take(() => env.files.remove(directory).catch(ignore));
  }

  /** Whether so many blocks wait to be written that the cache should take no more for now. */
  get isBehind(): boolean {
    return this.batches >= MOST_WAITING_BATCHES && !this.filling;
  }

  /** The block, if it is still in memory. It must be copied at once. */
  peek(slot: number): Buffer | undefined {
    return this.waiting.get(slot);
  }

  /** Queues a block for writing, padded with zeroes if `data` is short. */
  put(slot: number, data: Buffer): void {
    const { memory, blocks } = (this.filling ??= this.beginBatch());
    const bytes = memory.subarray(blocks.length * BLOCK_BYTES, (blocks.length + 1) * BLOCK_BYTES);
    bytes.set(data);
    if (data.length < BLOCK_BYTES) bytes.fill(0, data.length);
    if (blocks.push({ slot, bytes }) === BATCH_BLOCKS) this.filling = undefined;
    this.waiting.set(slot, bytes);
  }

  forget(slot: number): void {
    this.waiting.delete(slot);
  }

  /** Like `read`, but at once. Gives false if that would need the pool. */
  readFromMemory(slot: number, blocks: Buffer): boolean {
    return this.open.get(this.numberOf(slot))?.file.readFromMemory?.(blocks, this.positionOf(slot)) ?? false;
  }

  /** Reads slots that follow each other in one file. */
  async read(slot: number, blocks: Buffer): Promise<void> {
    const open = this.open.get(this.numberOf(slot));
    if (!open) throw new IoError('EIO', 'the file was given up');
    open.reads++;
    try {
      await open.file.read(blocks, this.positionOf(slot));
    } finally {
      if (--open.reads === 0) open.onIdle?.();
    }
  }

  /** Removes a file, all of whose slots must have been forgotten. */
  remove(number: number): Promise<void> {
    // Blocks for a new file of this number must be written after the removal.
    this.filling = undefined;
    return this.turns.take(async () => {
      const open = this.open.get(number);
      this.open.delete(number);
      if (this.lastWritten !== undefined && this.numberOf(this.lastWritten) === number) this.lastWritten = undefined;
      if (open?.reads) await new Promise<void>((resolve) => (open.onIdle = resolve));
      await open?.file.close().catch(ignore);
      await this.env.files.remove(this.pathOf(number)).catch(ignore);
    });
  }

  /** Resolves when all that was begun has ended. */
  settled(): Promise<void> {
    return this.turns.take(() => Promise.resolve());
  }

  private beginBatch(): Batch {
    const batch = { memory: borrow(BATCH_BLOCKS * BLOCK_BYTES), blocks: [] };
    // A moment's wait makes a few large writes of many small ones. The turn is taken now, to keep batches in order.
    const waited = sleep(this.env.clock, 1);
    const writing = this.turns.take(() => waited.then(() => this.write(batch)));
    void detach(this.env, 'write to the read cache', writing);
    this.batches++;
    return batch;
  }

  private async write(batch: Batch): Promise<void> {
    if (this.filling === batch) this.filling = undefined;
    await forEachInParallel(await this.runsOf(batch), WRITES_IN_FLIGHT, ({ file, slot, index, count }) =>
      file.write(batch.memory.subarray(index * BLOCK_BYTES, (index + count) * BLOCK_BYTES), this.positionOf(slot)).then(
        () => void (this.lastWritten = slot),
        (error: unknown) => this.onFailure(this.numberOf(slot), error),
      ),
    );
    for (const { slot, bytes } of batch.blocks) if (this.waiting.get(slot) === bytes) this.waiting.delete(slot);
    giveBack(batch.memory);
    this.batches--;
  }

  /** Leaves out the blocks that were replaced or forgotten, so no slot comes twice. */
  private async runsOf({ blocks }: Batch): Promise<Run[]> {
    const runs: Run[] = [];
    for (const [index, { slot, bytes }] of blocks.entries()) {
      if (this.waiting.get(slot) !== bytes) continue;
      this.checksums[slot] = blockChecksum(bytes, 0);
      const number = this.numberOf(slot);
      const open =
        this.open.get(number) ?? (await this.create(number).catch((error: unknown) => this.onFailure(number, error)));
      const last = runs.at(-1);
      if (!open) continue;
      if (last?.file === open.file && last.slot + last.count === slot && last.index + last.count === index)
        last.count++;
      else runs.push({ file: open.file, slot, index, count: 1 });
    }
    return runs;
  }

  private async create(number: number): Promise<OpenFile> {
    const { files } = this.env;
    if (this.open.size === 0) await makeDurableDirectory(files, this.directory);
    const open = { file: await files.open(this.pathOf(number), 'scratch'), reads: 0 };
    this.open.set(number, open);
    return open;
  }

  private numberOf(slot: number): number {
    return Math.floor(slot / this.slotsPerFile);
  }

  private positionOf(slot: number): number {
    return (slot % this.slotsPerFile) * BLOCK_BYTES;
  }

  private pathOf(number: number): string {
    return join(this.directory, `${String(number).padStart(8, '0')}.cache`);
  }
}
