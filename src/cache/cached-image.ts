import { checkRange, type BlockDevice, type Extent } from '../io/block-device.js';
import { borrow, giveBack } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { CallLimiter } from '../util/call-limiter.js';
import type { Clock } from '../util/clock.js';
import { BackOff } from './back-off.js';
import type { DiskCache } from './disk-cache.js';
import { ReadAhead } from './read-ahead.js';
import { ReadBack } from './read-back.js';
import { LARGE_STREAM_BYTES, Streams } from './streams.js';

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
  private readonly readStreams = new Streams();
  private readonly writeStreams = new Streams();
  private readonly backOff = new BackOff();
  private readonly readBack = new ReadBack();
  private readonly ahead: ReadAhead;

  /**
   * @param limiter limits only the reads of the image, so that hits do not wait behind a datastore that hangs
   * @param keepsWrites whether the pool can afford to cache what is written now
   */
  constructor(
    private readonly clock: Clock,
    private readonly image: BlockDevice,
    private readonly limiter: CallLimiter,
    private cache: DiskCache | undefined,
    private readonly keepsWrites: () => boolean,
  ) {
    this.sizeBytes = image.sizeBytes;
    this.concurrency = image.concurrency;
    this.writeOut = image.writeOut;
    this.ahead = new ReadAhead(clock, { sizeBytes: image.sizeBytes, read: (at, bytes) => this.readTimed(at, bytes) });
  }

  async read(offset: number, length: number): Promise<Buffer> {
    checkRange(this, offset, length);
    const { cache } = this;
    if (!cache || length === 0) {
      this.missBytes += length;
      return this.limiter.run(() => this.image.read(offset, length));
    }
    const streamBytes = this.readStreams.follow(offset, length);
    this.readBack.noteRead(offset, length);
    const all = blocksOf(offset, length);
    const missing = { first: all.end, end: all.end };
    for (let block = all.first; block < all.end; block++) {
      if (cache.use(block, offset, offset + length)) continue;
      missing.first = Math.min(missing.first, block);
      missing.end = block + 1;
    }
    let blocks: Buffer | undefined;
    if (missing.first === all.end) {
      blocks = borrow((all.end - all.first) * BLOCK_BYTES);
      if (!(await cache.read(all.first, blocks))) blocks = undefined;
    } else if (missing.first > all.first || missing.end < all.end) {
      blocks = await this.readPartly(cache, all, missing, streamBytes);
    }
    const missed = blocks ? missing : all;
    blocks ??= await this.readImage(all, streamBytes);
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
    if (!this.cache) return this.image.write(offset, data);
    const isLikelyRead = this.readBack.noteWrite(offset, data.length);
    const isKept = this.isWorthCaching(this.writeStreams.follow(offset, data.length)) && this.keepsWrites();
    const update = isKept ? () => this.cache?.update(offset, data, isLikelyRead ? 'all' : 'cached') : undefined;
    return this.change(offset, data.length, () => this.image.write(offset, data), update);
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
    this.ahead.forget(0, this.sizeBytes);
  }

  /** The image stays open. */
  close(): Promise<void> {
    this.dropCache();
    this.limiter.close();
    return Promise.resolve();
  }

  private isWorthCaching(streamBytes: number): boolean {
    return streamBytes < LARGE_STREAM_BYTES && !this.backOff.isDatastoreFast;
  }

  /** One read covers all that is missing. Gives `undefined` if the cache turns out not to have the rest. */
  private async readPartly(
    cache: DiskCache,
    all: Blocks,
    missing: Blocks,
    streamBytes: number,
  ): Promise<Buffer | undefined> {
    const blocks = borrow((all.end - all.first) * BLOCK_BYTES);
    const at = (block: number): number => (block - all.first) * BLOCK_BYTES;
    const [hasFront, middle, hasBack] = await Promise.all([
      cache.read(all.first, blocks.subarray(0, at(missing.first))),
      this.readImage(missing, streamBytes),
      cache.read(missing.end, blocks.subarray(at(missing.end))),
    ]);
    blocks.set(middle, at(missing.first));
    giveBack(middle);
    return hasFront && hasBack ? blocks : undefined;
  }

  private readImage(blocks: Blocks, streamBytes: number): Promise<Buffer> {
    // An empty cache is filled even for a fast datastore, because a probe of the pool needs a block to read.
    const isKept = this.isWorthCaching(streamBytes) || this.cache?.canProbe === false;
    return this.limiter.run(() => (isKept ? this.readAndFill(blocks, streamBytes) : this.fetch(blocks, streamBytes)));
  }

  /** The answer waits only for a copy in memory. The cache checksums and writes the blocks later. */
  private async readAndFill(blocks: Blocks, streamBytes: number): Promise<Buffer> {
    const { first, end } = blocks;
    const fill = { first, end, crossed: this.changes.filter((change) => overlap(change, blocks)) };
    this.fills.push(fill);
    try {
      const data = await this.fetch(blocks, streamBytes);
      for (let block = first, at = 0; block < end; block++, at += BLOCK_BYTES) {
        if (!fill.crossed.some((change) => change.first <= block && block < change.end))
          this.cache?.fill(block, data.length === BLOCK_BYTES ? data : data.subarray(at, at + BLOCK_BYTES));
      }
      return data;
    } finally {
      this.fills.splice(this.fills.indexOf(fill), 1);
    }
  }

  private fetch({ first, end }: Blocks, streamBytes: number): Promise<Buffer> {
    const offset = first * BLOCK_BYTES;
    const length = Math.min(end * BLOCK_BYTES, this.sizeBytes) - offset;
    // Two neighbouring reads are often chance. Without a cache, changes are not followed and nothing may be read ahead.
    const readsAhead = streamBytes > length && !this.backOff.isDatastoreFast && this.cache;
    return readsAhead ? this.ahead.read(offset, length, streamBytes) : this.readTimed(offset, length);
  }

  private async readTimed(offset: number, length: number): Promise<Buffer> {
    const { backOff, clock } = this;
    const startMs = clock.nowMs();
    if (backOff.isProbeDue()) this.cache?.probe(() => backOff.notePool(clock.nowMs() - startMs));
    const data = await this.image.read(offset, length);
    backOff.noteDatastore(clock.nowMs() - startMs, length);
    return data;
  }

  /** @param update brings the cache up to date after the call. Without it, the range is dropped from the cache. */
  private async change(
    offset: number,
    length: number,
    call: () => Promise<void>,
    update?: () => Promise<void> | undefined,
  ): Promise<void> {
    if (!this.cache) return call();
    const blocks = blocksOf(offset, length);
    for (const fill of this.fills) if (overlap(fill, blocks)) fill.crossed.push(blocks);
    this.changes.push(blocks);
    let isUpdated = false;
    try {
      await call();
      if (update) await update();
      isUpdated = update !== undefined;
    } finally {
      if (!isUpdated) this.cache?.invalidate(offset, length);
      this.ahead.forget(offset, length);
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
