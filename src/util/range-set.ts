import { ExtentMap } from './extent-map.js';
import { GiB, pieces } from './units.js';

export interface Range {
  readonly offset: number;
  readonly length: number;
}

/** A set of a disk's bytes, kept as sorted ranges. */
export class RangeSet {
  private readonly map = new ExtentMap();

  constructor(ranges: Iterable<Range> = []) {
    for (const range of ranges) this.add(range);
  }

  add({ offset, length }: Range): void {
    for (const [at, bytes] of pieces(offset, length, GiB)) this.map.set('trim', at, bytes, 0);
  }

  /** The parts of a range that are in the set, in order. It takes the first `limit` of them, and joins neighbours. */
  find(offset = 0, length = Infinity, limit = Infinity): Range[] {
    const found: { offset: number; length: number }[] = [];
    for (const extent of this.map.find(offset, length, limit)) {
      const last = found.at(-1);
      if (last && last.offset + last.length === extent.offset) last.length += extent.length;
      else found.push({ offset: extent.offset, length: extent.length });
    }
    return found;
  }

  /** The parts of a range that are not in the set. */
  missing(range: Range): Range[] {
    return gapsIn(range, this.map.find(range.offset, range.length));
  }
}

/** The parts of a range that `covered` leaves out. `covered` must be in order and lie within the range. */
export function gapsIn({ offset, length }: Range, covered: readonly Range[]): Range[] {
  const gaps: Range[] = [];
  let at = offset;
  for (const next of [...covered, { offset: offset + length, length: 0 }]) {
    if (next.offset > at) gaps.push({ offset: at, length: next.offset - at });
    at = next.offset + next.length;
  }
  return gaps;
}
