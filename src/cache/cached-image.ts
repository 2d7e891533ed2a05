import { checkRange, type BlockDevice, type Extent } from '../io/block-device.js';
import { borrow, giveBack } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { CallLimiter } from '../util/call-limiter.js';
import type { DiskCache } from './disk-cache.js';

interface Blocks {
  readonly first: number;
  readonly end: number;
}

/** A read of the image that is in flight, and whose result will be cached. */
interface Fill extends Blocks {
  /** The changes that were in flight at some time during the read. Their blocks may be stale, and are not cached. */
  readonly crossed: Blocks[];
}

/**
 * An image behind a read cache, which holds only what the image does. Every change to the image must come through here,
 * and changes that are in flight together must not overlap. It starts empty, so nothing of an earlier owner's is served.
 */
export class CachedImage implements BlockDevice {
  readonly sizeBytes: number;
  readonly concurrency: number;
  readonly writeOut: BlockDevice['writeOut'];
  hitBytes = 0;
  missBytes = 0;
  private readonly fills: Fill[] = [];
  private readonly changes: Blocks[] = [];

  /**
   * @param limiter limits only the reads of the image, so that hits do not wait behind a datastore that hangs
   * @param keepsWrites whether what is written now is worth caching
   */
  constructor(
    private readonly image: BlockDevice,
    private readonly limiter: CallLimiter,
    private cache: DiskCache | undefined,
    private readonly keepsWrites: () => boolean,
  ) {
    this.sizeBytes = image.sizeBytes;
    this.concurrency = image.concurrency;
    this.writeOut = image.writeOut;
  }

  async read(offset: number, length: number): Promise<Buffer> {
    checkRange(this, offset, length);
    const { cache } = this;
    if (!cache || length === 0) {
      this.missBytes += length;
      return this.limiter.run(() => this.image.read(offset, length));
    }
    const all = blocksOf(offset, length);
    const missing = { first: all.end, end: all.end };
    for (let block = all.first; block < all.end; block++) {
      if (cache.use(block, offset, offset + length)) continue;
      missing.first = Math.min(missing.first, block);
      missing.end = block + 1;
    }
    let blocks =
      missing.first > all.first || missing.end < all.end ? await this.readPartly(cache, all, missing) : undefined;
    const missed = blocks ? missing : all;
    blocks ??= await this.readImage(all);
    const missBytes = Math.max(
      Math.min(missed.end * BLOCK_BYTES, offset + length) - Math.max(missed.first * BLOCK_BYTES, offset),
      0,
    );
    this.missBytes += missBytes;
    this.hitBytes += length - missBytes;
    const at = offset % BLOCK_BYTES;
    return blocks.length === length ? blocks : blocks.subarray(at, at + length);
  }

  write(offset: number, data: Buffer): Promise<void> {
    const kept = this.keepsWrites() ? data : undefined;
    return this.change(offset, data.length, () => this.image.write(offset, data), kept);
  }

  zero(offset: number, length: number): Promise<void> {
    return this.change(offset, length, () => this.image.zero(offset, length));
  }

  trim(offset: number, length: number): Promise<void> {
    return this.change(offset, length, () => this.image.trim(offset, length));
  }

  flush(): Promise<void> {
    return this.image.flush();
  }

  extents(offset: number, length: number, limit: number): Promise<Extent[]> {
    return this.limiter.run(() => this.image.extents(offset, length, limit));
  }

  /** Drops what is cached of a range that another host has changed in the image. */
  changedElsewhere(offset: number, length: number): Promise<void> {
    return this.change(offset, length, () => Promise.resolve());
  }

  /** Goes on without the cache. Reads that are still in flight add nothing to it. */
  dropCache(): void {
    this.cache = undefined;
  }

  /** The image stays open. */
  close(): Promise<void> {
    this.dropCache();
    this.limiter.close();
    return Promise.resolve();
  }

  /** One read covers all that is missing. Gives `undefined` if the cache turns out not to have the rest. */
  private async readPartly(cache: DiskCache, all: Blocks, missing: Blocks): Promise<Buffer | undefined> {
    const blocks = borrow((all.end - all.first) * BLOCK_BYTES);
    if (missing.first === all.end) return (await cache.read(all.first, blocks)) ? blocks : undefined;
    const at = (block: number): number => (block - all.first) * BLOCK_BYTES;
    const [hasFront, middle, hasBack] = await Promise.all([
      cache.read(all.first, blocks.subarray(0, at(missing.first))),
      this.readImage(missing),
      cache.read(missing.end, blocks.subarray(at(missing.end))),
    ]);
    blocks.set(middle, at(missing.first));
    giveBack(middle);
    return hasFront && hasBack ? blocks : undefined;
  }

  private readImage({ first, end }: Blocks): Promise<Buffer> {
    return this.limiter.run(async () => {
      const fill = { first, end, crossed: this.changes.filter((change) => overlap(change, { first, end })) };
      const offset = first * BLOCK_BYTES;
      this.fills.push(fill);
      try {
        const data = await this.image.read(offset, Math.min(end * BLOCK_BYTES, this.sizeBytes) - offset);
        for (let block = first, at = 0; block < end; block++, at += BLOCK_BYTES) {
          if (!fill.crossed.some((change) => change.first <= block && block < change.end))
            this.cache?.fill(block, data.length === BLOCK_BYTES ? data : data.subarray(at, at + BLOCK_BYTES));
        }
        return data;
      } finally {
        this.fills.splice(this.fills.indexOf(fill), 1);
      }
    });
  }

  private async change(offset: number, length: number, call: () => Promise<void>, data?: Buffer): Promise<void> {
    if (!this.cache) return call();
    const blocks = blocksOf(offset, length);
    for (const fill of this.fills) if (overlap(fill, blocks)) fill.crossed.push(blocks);
    this.changes.push(blocks);
    let isUpdated = false;
    try {
      await call();
      if (data) await this.cache?.update(offset, data);
      isUpdated = data !== undefined;
    } finally {
      if (!isUpdated) this.cache?.invalidate(offset, length);
      this.changes.splice(this.changes.indexOf(blocks), 1);
    }
  }
}

function blocksOf(offset: number, length: number): Blocks {
  return { first: Math.floor(offset / BLOCK_BYTES), end: Math.ceil((offset + length) / BLOCK_BYTES) };
}

function overlap(a: Blocks, b: Blocks): boolean {
  return a.first < b.end && b.first < a.end;
}
