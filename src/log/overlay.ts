import { ALLOCATED_ZEROES, appendExtent, DATA, HOLE, type Extent, type ReadableDevice } from '../io/block-device.js';
import { borrow, giveBack } from '../io/buffers.js';
import type { ExtentMap, StagedExtent } from '../util/extent-map.js';
import type { Range } from '../util/range-set.js';

const ALLOCATION = { write: DATA, zero: ALLOCATED_ZEROES, trim: HOLE };

/**
 * Reads a disk as its image with the extents of an index laid over it. The index is consulted first, and synchronously. It
 * releases a range only when the image has it, so whatever it does not hold at that moment is current in the image.
 */
export class Overlay {
  /** @param readData is called before anything is awaited, so that it can pin the extent's segment */
  constructor(
    private readonly index: ExtentMap,
    private readonly image: Pick<ReadableDevice, 'read' | 'extents'>,
    private readonly readData: (extent: StagedExtent) => Promise<Buffer>,
  ) {}

  read(offset: number, length: number): Promise<Buffer> {
    const staged = this.index.find(offset, length);
    const [first] = staged;
    if (!first) return this.image.read(offset, length);
    if (first.kind === 'write' && first.length === length) return this.readData(first);
    return this.assemble(offset, length, staged);
  }

  async extents(offset: number, length: number, limit: number): Promise<Extent[]> {
    // Staged neighbours mostly merge, so many are looked at even when one extent is asked for.
    const mostStaged = Math.max(limit, 1024);
    const staged = this.index.find(offset, length, mostStaged);
    const last = staged.at(-1);
    const end = last && staged.length === mostStaged ? last.offset + last.length : offset + length;
    const gap = gapsBetween(offset, end, staged);
    // If one extent is wanted and the range begins with a staged one, the datastore need not be asked.
    const wanted = gap && (limit > 1 || gap.offset === offset);
    const below = wanted ? await this.image.extents(gap.offset, gap.length, limit) : [];

    const extents: Extent[] = [];
    let at = offset;
    let belowStart = gap?.offset ?? end;
    let belowIndex = 0;
    const copyFromImage = (until: number): boolean => {
      for (let extent; at < until && (extent = below[belowIndex]);) {
        const stop = Math.min(belowStart + extent.length, until);
        if (stop > at) appendExtent(extents, stop - at, extent);
        at = Math.max(at, stop);
        if (at >= belowStart + extent.length) belowStart += below[belowIndex++]!.length;
      }
      return at === until;
    };
    for (const extent of staged) {
      if (!copyFromImage(extent.offset)) return extents.slice(0, limit);
      appendExtent(extents, extent.length, ALLOCATION[extent.kind]);
      at += extent.length;
    }
    copyFromImage(end);
    return extents.slice(0, limit);
  }

  private async assemble(offset: number, length: number, staged: readonly StagedExtent[]): Promise<Buffer> {
    // One read covers all the gaps: on a slow datastore the number of calls matters more than their size.
    const gap = gapsBetween(offset, offset + length, staged);
    const [below, ...parts] = await Promise.all([
      gap && this.image.read(gap.offset, gap.length),
      ...staged.map(async (extent) => (extent.kind === 'write' ? this.readData(extent) : undefined)),
    ]);
    const data = below?.length === length ? below : borrow(length);
    if (gap && below && data !== below) data.set(below, gap.offset - offset);
    staged.forEach((extent, index) => {
      const at = extent.offset - offset;
      const part = parts[index];
      if (part) data.set(part, at);
      else data.fill(0, at, at + extent.length);
    });
    for (const part of [below, ...parts]) if (part && part !== data) giveBack(part);
    return data;
  }
}

/** The range from the first to the last byte that no staged extent covers, if there is any. */
function gapsBetween(start: number, end: number, staged: readonly StagedExtent[]): Range | undefined {
  let first = start;
  for (const extent of staged) if (extent.offset === first) first += extent.length;
  let last = end;
  for (const extent of staged.toReversed()) if (extent.offset + extent.length === last) last = extent.offset;
  return first < last ? { offset: first, length: last - first } : undefined;
}
