import { borrow, giveBack } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import { blockChecksum } from '../log/record.js';
import type { CallLimiter } from '../util/call-limiter.js';
import { ignore } from '../util/errors.js';
import type { PoolCache, Tenant } from './pool-cache.js';

const SECTOR_BYTES = 512;
const WHOLE = 0xff;

/** One disk's blocks in a pool's cache. It knows nothing of the image, or of what is in flight there. */
export class DiskCache {
  private isProbing = false;

  constructor(
    private readonly cache: PoolCache,
    readonly tenant: Tenant,
    private readonly limiter: CallLimiter,
  ) {}

  get canProbe(): boolean {
    return this.cache.files.lastWritten !== undefined;
  }

  /** Reads some block of the pool, and calls back if that succeeds. A pool that hangs holds up only one probe. */
  probe(onRead: () => void): void {
    const { files } = this.cache;
    if (this.isProbing || files.lastWritten === undefined) return;
    this.isProbing = true;
    const block = borrow(BLOCK_BYTES);
    void files
      .read(files.lastWritten, block)
      .then(onRead, ignore)
      .finally(() => {
        this.isProbing = false;
        giveBack(block);
      });
  }

  /** Gives whether the cache has all of a block that lies between `offset` and `end`. If so, that counts as a hit. */
  use(block: number, offset: number, end: number): boolean {
    const { cache, tenant } = this;
    const slot = cache.table.find(tenant.id, block);
    if (slot === undefined || (sectorsOf(block, offset, end, 'touched') & ~cache.table.sectors[slot]!) !== 0)
      return false;
    cache.hit(tenant, slot);
    return true;
  }

  /**
   * Fills a buffer with blocks, and gives false if one of them fails its checksum or was changed or evicted meanwhile.
   * Call it right after `use`, before anything else can change them.
   */
  read(first: number, blocks: Buffer): Promise<boolean> | boolean {
    const { files, table } = this.cache;
    const slot = blocks.length === BLOCK_BYTES ? table.find(this.tenant.id, first) : undefined;
    if (slot === undefined || files.peek(slot)) return this.readRuns(first, blocks);
    // Most reads are of one block, which needs none of the lists that runs do.
    const version = table.versions[slot]!;
    if (files.readFromMemory(slot, blocks)) return this.accept(first, slot, version, blockChecksum(blocks, 0));
    return this.limiter
      .run(() => files.read(slot, blocks))
      .then(
        () => this.accept(first, slot, version, blockChecksum(blocks, 0)),
        () => this.accept(first, slot, version, undefined),
      );
  }

  /** Adds a block that was read from the image, unless the cache has it. The image may end within it. */
  fill(block: number, data: Buffer): void {
    const { cache, tenant } = this;
    const slot = cache.table.find(tenant.id, block);
    if (slot === undefined || cache.table.sectors[slot] !== WHOLE) cache.store(tenant, block, data, WHOLE, 'miss');
  }

  /**
   * Caches what was written to the image: all of its blocks, or only those that are cached already. A block that the write
   * covers only in part is merged with what is cached.
   */
  async update(offset: number, data: Buffer, which: 'all' | 'cached'): Promise<void> {
    const end = offset + data.length;
    const edges: Promise<void>[] = [];
    for (let block = Math.floor(offset / BLOCK_BYTES); block * BLOCK_BYTES < end; block++) {
      if (which === 'cached' && this.cache.table.find(this.tenant.id, block) === undefined) continue;
      const at = block * BLOCK_BYTES - offset;
      if (at < 0 || at + BLOCK_BYTES > data.length) edges.push(this.patch(block, offset, data));
      else this.cache.store(this.tenant, block, data.subarray(at, at + BLOCK_BYTES), WHOLE, 'write');
    }
    if (edges.length > 0) await Promise.all(edges);
  }

  invalidate(offset: number, length: number): void {
    const { cache, tenant } = this;
    for (
      let block = Math.floor(offset / BLOCK_BYTES);
      block * BLOCK_BYTES < offset + length && tenant.blocks > 0;
      block++
    ) {
      const slot = cache.table.find(tenant.id, block);
      if (slot !== undefined) cache.drop(slot);
    }
  }

  private async readRuns(first: number, blocks: Buffer): Promise<boolean> {
    const { files, table, slotsPerFile } = this.cache;
    const stored: { block: number; slot: number; version: number }[] = [];
    const runs: { block: number; slot: number; count: number }[] = [];
    for (let block = first; block < first + blocks.length / BLOCK_BYTES; block++) {
      const slot = table.find(this.tenant.id, block);
      if (slot === undefined) return false;
      const waiting = files.peek(slot);
      if (waiting) {
        blocks.set(waiting, (block - first) * BLOCK_BYTES);
        continue;
      }
      stored.push({ block, slot, version: table.versions[slot]! });
      const run = runs.at(-1);
      if (run && run.block + run.count === block && run.slot + run.count === slot && slot % slotsPerFile !== 0)
        run.count++;
      else runs.push({ block, slot, count: 1 });
    }
    const readRun = ({ block, slot, count }: (typeof runs)[number]): Promise<boolean> => {
      const at = (block - first) * BLOCK_BYTES;
      const into = count * BLOCK_BYTES === blocks.length ? blocks : blocks.subarray(at, at + count * BLOCK_BYTES);
      if (files.readFromMemory(slot, into)) return Promise.resolve(true);
      return this.limiter.run(() => files.read(slot, into)).then(isDone, isNotDone);
    };
    const isRead = runs.length === 1 ? await readRun(runs[0]!) : (await Promise.all(runs.map(readRun))).every(Boolean);
    let isWhole = true;
    for (const { block, slot, version } of stored) {
      const checksum = isRead ? blockChecksum(blocks, (block - first) * BLOCK_BYTES) : undefined;
      if (!this.accept(block, slot, version, checksum)) isWhole = false;
    }
    return isWhole;
  }

  /** Gives whether what was read from a slot may be served, and drops it if it is damaged. A failed read has no checksum. */
  private accept(block: number, slot: number, version: number, checksum: number | undefined): boolean {
    const { table } = this.cache;
    if (table.find(this.tenant.id, block) !== slot || table.versions[slot] !== version) return false;
    if (checksum === table.checksums[slot]) return true;
    this.tenant.errors++;
    this.cache.drop(slot);
    return false;
  }

  private async patch(block: number, offset: number, data: Buffer): Promise<void> {
    const { cache, tenant } = this;
    const { files, table } = cache;
    let bytes: Buffer;
    let slot: number | undefined;
    // Read again if a write to another part of the block has got in meanwhile.
    for (;;) {
      slot = table.find(tenant.id, block);
      const waiting = slot === undefined ? undefined : files.peek(slot);
      // Take a new buffer each time, since a read that has timed out may yet land in the last one.
      bytes = borrow(BLOCK_BYTES).fill(waiting ?? 0);
      if (slot === undefined || waiting) break;
      const version = table.versions[slot];
      const isRead = await this.read(block, bytes);
      if (isRead && table.find(tenant.id, block) === slot && table.versions[slot] === version) break;
    }
    const start = block * BLOCK_BYTES;
    data.copy(bytes, Math.max(offset - start, 0), Math.max(start - offset, 0));
    const sectors =
      (slot === undefined ? 0 : table.sectors[slot]!) | sectorsOf(block, offset, offset + data.length, 'covered');
    cache.store(tenant, block, bytes, sectors, 'write');
    giveBack(bytes);
  }
}

/** A bit for each sector of a block that the range from `offset` to `end` touches, or that it covers in full. */
function sectorsOf(block: number, offset: number, end: number, which: 'touched' | 'covered'): number {
  const from = Math.max(offset - block * BLOCK_BYTES, 0) / SECTOR_BYTES;
  const to = Math.min(end - block * BLOCK_BYTES, BLOCK_BYTES) / SECTOR_BYTES;
  const [first, last] = which === 'touched' ? [Math.floor(from), Math.ceil(to)] : [Math.ceil(from), Math.floor(to)];
  return last > first ? (1 << last) - (1 << first) : 0;
}

const isDone = (): boolean => true;
const isNotDone = (): boolean => false;
