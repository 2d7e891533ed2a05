import { stretchesOf, type PageMap, type Stretch } from '../catalog/page-map.js';
import { appendExtent, checkRange, type Extent } from '../io/block-device.js';
import type { Lock } from '../io/files.js';
import { ignore } from '../util/errors.js';
import { allEnded } from '../util/parallel.js';
import type { Image } from './file-device.js';

/**
 * One image in several sparse files. Each file holds its pages at the offsets where a whole image would have them. A flush
 * and a lock cover all the files, so a barrier does too. A change to a page that the page map leaves out is dropped.
 */
export class SpannedImage implements Image {
  readonly sizeBytes: number;
  readonly concurrency: number;
  readonly tryLockRound: Image['tryLockRound'];
  readonly identities: Image['identities'];

  private constructor(
    private readonly pageMap: PageMap,
    /** By index, the parts that have pages. */
    readonly parts: ReadonlyMap<number, Image>,
  ) {
    // A disk has grown once all its files have.
    this.sizeBytes = Math.min(...this.all.map((part) => part.sizeBytes));
    this.concurrency = Math.max(...this.all.map((part) => part.concurrency));
    this.tryLockRound = this.all.every((part) => part.tryLockRound) ? () => this.lockAll() : undefined;
    this.identities = Object.fromEntries(this.all.flatMap((part) => Object.entries(part.identities ?? {})));
  }

  private get all(): Image[] {
    return [...this.parts.values()];
  }

  /** Returns the one part itself if that has every page. */
  static async open(pageMap: PageMap, open: (part: PageMap['parts'][number]) => Promise<Image>): Promise<Image> {
    if (/^0+$/.test(pageMap.table)) return open(pageMap.parts[0]!);
    const parts = new Map<number, Image>();
    try {
      for (const [at, part] of pageMap.parts.entries())
        if (pageMap.table.includes(String(at))) parts.set(at, await open(part));
    } catch (error) {
      await Promise.allSettled([...parts.values()].map((part) => part.close()));
      throw error;
    }
    return new SpannedImage(pageMap, parts);
  }

  async read(offset: number, length: number): Promise<Buffer> {
    const pieces = await this.each(offset, length, (part, it) => part.read(it.offset, it.length));
    return pieces.length === 1 ? pieces[0]! : Buffer.concat(pieces);
  }

  async write(offset: number, data: Buffer): Promise<void> {
    await this.each(offset, data.length, (part, it) =>
      part.write(it.offset, data.subarray(it.offset - offset, it.offset - offset + it.length)),
    );
  }

  async zero(offset: number, length: number): Promise<void> {
    await this.each(offset, length, (part, it) => part.zero(it.offset, it.length));
  }

  async trim(offset: number, length: number): Promise<void> {
    await this.each(offset, length, (part, it) => part.trim(it.offset, it.length));
  }

  readonly writeOut = async (offset: number, length: number): Promise<void> => {
    await this.each(offset, length, async (part, it) => part.writeOut?.(it.offset, it.length));
  };

  async flush(): Promise<void> {
    await allEnded(this.all.map((part) => part.flush()));
  }

  async extents(offset: number, length: number, limit: number): Promise<Extent[]> {
    checkRange(this, offset, length);
    const extents: Extent[] = [];
    for (const stretch of stretchesOf(this.pageMap, offset, length)) {
      let leftBytes = stretch.length;
      for (const extent of await this.parts.get(stretch.part)!.extents(stretch.offset, stretch.length, limit)) {
        appendExtent(extents, extent.length, extent);
        leftBytes -= extent.length;
      }
      if (leftBytes > 0 || extents.length > limit) break;
    }
    return extents.slice(0, limit);
  }

  async close(): Promise<void> {
    await allEnded(this.all.map((part) => part.close()));
  }

  private each<T>(offset: number, length: number, work: (part: Image, stretch: Stretch) => Promise<T>): Promise<T[]> {
    checkRange(this, offset, length);
    return allEnded([...stretchesOf(this.pageMap, offset, length)].map((it) => work(this.parts.get(it.part)!, it)));
  }

  private async lockAll(): Promise<Lock | undefined> {
    const locks: Lock[] = [];
    const release = async (): Promise<void> => void (await allEnded(locks.map((lock) => lock.release())));
    try {
      for (const part of this.all) {
        const lock = await part.tryLockRound!();
        if (!lock) return undefined;
        locks.push(lock);
      }
      return { release };
    } finally {
      if (locks.length < this.parts.size) await release().catch(ignore);
    }
  }
}
