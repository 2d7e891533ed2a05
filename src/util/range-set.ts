import { GiB, pieces } from './units.js';
import { ExtentMap } from './extent-map.js';

export interface Range {
  readonly offset: number;
  readonly length: number;
}

/** Parts of a disk. */
export class RangeSet {
  private readonly map = new ExtentMap();

  constructor(ranges: Iterable<Range> = []) {
    for (const range of ranges) this.add(range);
  }

  add({ offset, length }: Range): void {
    for (const [at, bytes] of pieces(offset, length, GiB)) this.map.set('trim', at, bytes, 0);
  }

  /** The first of those that lie in a range, in order and cut to it. Neighbours are joined. */
  find(offset = 0, length = Infinity, limit = Infinity): Range[] {
    const found: { offset: number; length: number }[] = [];
    for (const extent of this.map.find(offset, length, limit)) {
      const last = found.at(-1);
      if (last && last.offset + last.length === extent.offset) last.length += extent.length;
      else found.push({ offset: extent.offset, length: extent.length });
    }
    return found;
  }

  /** The parts of a range that are not in it. */
  missing(range: Range): Range[] {
    return gapsIn(range, this.map.find(range.offset, range.length));
  }
}

/** @param covered in order, and within the range */
export function gapsIn({ offset, length }: Range, covered: readonly Range[]): Range[] {
  const gaps: Range[] = [];
  let at = offset;
  for (const next of [...covered, { offset: offset + length, length: 0 }]) {
    if (next.offset > at) gaps.push({ offset: at, length: next.offset - at });
    at = next.offset + next.length;
  }
  return gaps;
}
