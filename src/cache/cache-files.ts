import { join } from 'node:path';
import { withAligned } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import { ignore, IoError } from '../io/errors.js';
import { BLOCK_BYTES, makeDurableDirectory } from '../io/files.js';
import type { PoolFile } from '../io/files.js';
import { Turns } from '../io/parallel.js';
import { MiB } from '../io/units.js';

const MOST_WAITING_BLOCKS = (32 * MiB) / BLOCK_BYTES;
const LONGEST_RUN_BLOCKS = MiB / BLOCK_BYTES;

interface OpenFile {
  readonly file: PoolFile;
  reads: number;
  onIdle?: () => void;
}

/** The slots' bytes, in files of one size. A block is served from memory until it is written. None outlasts the process. */
export class CacheFiles {
  private readonly open = new Map<number, OpenFile>();
  private readonly waiting = new Map<number, Buffer>();
  /** Writes and removals go one at a time, so that none lands on a later one or on a file that was closed. */
  private readonly turns = new Turns();
  private isWriteDue = false;

  /** @param onFailure told of a file that could not be written */
  constructor(
    private readonly env: Environment,
    readonly directory: string,
    private readonly slotsPerFile: number,
    private readonly onFailure: (file: number, error: unknown) => void,
  ) {
    void this.turns.take(() => env.files.remove(directory).catch(ignore));
  }

  get isBehind(): boolean {
    return this.waiting.size >= MOST_WAITING_BLOCKS;
  }

  /** The block, if it is still in memory. It must not be changed. */
  peek(slot: number): Buffer | undefined {
    return this.waiting.get(slot);
  }

  /** Keeps the buffer until it is written. */
  put(slot: number, block: Buffer): void {
    this.waiting.set(slot, block);
    if (this.isWriteDue) return;
    this.isWriteDue = true;
    // A moment's wait makes a few large writes of many small ones.
    this.env.clock.after(1, () => void this.turns.take(() => this.writeWaiting()));
  }

  forget(slot: number): void {
    this.waiting.delete(slot);
  }

  /** Reads slots that follow each other in one file. */
  async read(slot: number, blocks: Buffer): Promise<void> {
    const open = this.open.get(Math.floor(slot / this.slotsPerFile));
    if (!open) throw new IoError('EIO', 'the file was given up');
    open.reads++;
    try {
      await open.file.read(blocks, (slot % this.slotsPerFile) * BLOCK_BYTES);
    } finally {
      if (--open.reads === 0) open.onIdle?.();
    }
  }

  /** Its slots must have been forgotten. */
  remove(number: number): Promise<void> {
    return this.turns.take(async () => {
      const open = this.open.get(number);
      this.open.delete(number);
      if (open?.reads) await new Promise<void>((resolve) => (open.onIdle = resolve));
      await open?.file.close().catch(ignore);
      await this.env.files.remove(this.pathOf(number)).catch(ignore);
    });
  }

  /** Resolves when all that was begun has ended. */
  settled(): Promise<void> {
    return this.turns.take(() => Promise.resolve());
  }

  private async writeWaiting(): Promise<void> {
    this.isWriteDue = false;
    const slots = [...this.waiting.keys()].sort((a, b) => a - b);
    for (let at = 0; at < slots.length;) {
      const first = slots[at]!;
      const blocks: Buffer[] = [];
      for (let block; slots[at] === first + blocks.length && blocks.length < LONGEST_RUN_BLOCKS;) {
        if (!(block = this.waiting.get(slots[at++]!))) break;
        if ((first + blocks.push(block)) % this.slotsPerFile === 0) break;
      }
      if (blocks.length > 0) await this.writeRun(first, blocks);
    }
  }

  private async writeRun(first: number, blocks: readonly Buffer[]): Promise<void> {
    const number = Math.floor(first / this.slotsPerFile);
    try {
      const { file } = this.open.get(number) ?? (await this.create(number));
      await withAligned(blocks.length * BLOCK_BYTES, (run) => {
        blocks.forEach((block, index) => run.set(block, index * BLOCK_BYTES));
        return file.write(run, (first % this.slotsPerFile) * BLOCK_BYTES);
      });
    } catch (error) {
      this.onFailure(number, error);
    }
    blocks.forEach((block, index) => this.waiting.get(first + index) === block && this.waiting.delete(first + index));
  }

  private async create(number: number): Promise<OpenFile> {
    const { files } = this.env;
    if (this.open.size === 0) await makeDurableDirectory(files, this.directory);
    const open = { file: await files.open(this.pathOf(number), 'scratch'), reads: 0 };
    this.open.set(number, open);
    return open;
  }

  private pathOf(number: number): string {
    return join(this.directory, `${String(number).padStart(8, '0')}.cache`);
  }
}
