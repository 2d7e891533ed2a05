/** The index of a disk's staged changes, which also serves wherever ranges of a disk must be mapped to something. */
import { assert } from './errors.js';

type ChangeKind = 'write' | 'zero' | 'trim';

/** A range of the disk, and the entry in the log that last changed it. */
export interface StagedExtent {
  readonly kind: ChangeKind;
  readonly offset: number;
  readonly length: number;
  /** The log address of its first byte, or of its entry's slot when it has no data. */
  readonly address: number;
}

const EXTENT_BYTES = 20;
const LEAF_EXTENTS = 512;

/** An extent's kind and address in one number: the address itself for a write, and a negative one for the rest. */
type Source = number;

function toSource(kind: ChangeKind, address: number): Source {
  return kind === 'write' ? address : -(address * 2 + (kind === 'trim' ? 2 : 1));
}

function kindOf(source: Source): ChangeKind {
  return source >= 0 ? 'write' : source % 2 === 0 ? 'trim' : 'zero';
}

function addressOf(source: Source): number {
  return source >= 0 ? source : Math.floor((-source - 1) / 2);
}

function skipBytes(source: Source, bytes: number): Source {
  return source >= 0 ? source + bytes : source;
}

/** Sorted extents, packed outside the JavaScript heap. */
class Leaf {
  count = 0;
  private readonly bytes = new Uint8Array(LEAF_EXTENTS * EXTENT_BYTES);
  private readonly view = new DataView(this.bytes.buffer);

  start(slot: number): number {
    return this.view.getFloat64(slot * EXTENT_BYTES, true);
  }

  end(slot: number): number {
    return this.start(slot) + this.view.getUint32(slot * EXTENT_BYTES + 16, true);
  }

  source(slot: number): Source {
    return this.view.getFloat64(slot * EXTENT_BYTES + 8, true);
  }

  put(slot: number, start: number, end: number, source: Source): void {
    this.view.setFloat64(slot * EXTENT_BYTES, start, true);
    this.view.setFloat64(slot * EXTENT_BYTES + 8, source, true);
    this.view.setUint32(slot * EXTENT_BYTES + 16, end - start, true);
  }

  /** Moves the extents from slot `from` on so that they begin at slot `to`, opening or closing a gap. */
  slide(from: number, to: number): void {
    this.bytes.copyWithin(to * EXTENT_BYTES, from * EXTENT_BYTES, this.count * EXTENT_BYTES);
    this.count += to - from;
  }

  /** Moves the extents from slot `from` on to the end of another leaf. */
  handOver(from: number, other: Leaf): void {
    other.bytes.set(this.bytes.subarray(from * EXTENT_BYTES, this.count * EXTENT_BYTES), other.count * EXTENT_BYTES);
    other.count += this.count - from;
    this.count = from;
  }
}

/**
 * Maps ranges of a disk to log addresses. It is exact to the byte, so an unaligned write never has to read the image.
 * It is a two-level tree: a sorted array of leaves.
 */
export class ExtentMap {
  private readonly leaves = [new Leaf()];
  /** The start of each leaf's first extent, kept apart so that a search touches little memory. */
  private readonly firsts = [0];
  /** The cursor that `seek` sets. */
  private index = 0;
  private slot = 0;

  get isEmpty(): boolean {
    return this.leaves[0]!.count === 0;
  }

  /** Maps a range, in place of whatever the map has for any part of it. */
  set(kind: ChangeKind, offset: number, length: number, address: number): void {
    assert(length > 0 && length < 2 ** 32 && address >= 0, 'an extent has an address, and from 1 byte to under 4 GiB');
    const end = offset + length;
    for (let leaf; (leaf = this.seek(offset, end));) {
      const { slot } = this;
      const oldStart = leaf.start(slot);
      const oldEnd = leaf.end(slot);
      const source = leaf.source(slot);
      if (oldStart < offset) {
        leaf.put(slot, oldStart, offset, source);
        this.slot++;
        if (oldEnd > end) this.insert(end, oldEnd, skipBytes(source, end - oldStart));
      } else if (oldEnd > end) {
        leaf.put(slot, end, oldEnd, skipBytes(source, end - oldStart));
        this.firsts[this.index] = leaf.start(0);
      } else if (oldStart === offset && oldEnd === end) {
        return leaf.put(slot, offset, end, toSource(kind, address));
      } else {
        let after = slot + 1;
        while (after < leaf.count && leaf.end(after) <= end) after++;
        this.remove(after);
      }
    }
    this.insert(offset, end, toSource(kind, address));
  }

  /** The extents in a range, in order and cut to it. */
  find(offset: number, length: number, limit = Infinity): StagedExtent[] {
    const found: StagedExtent[] = [];
    const end = offset + length;
    for (let leaf = this.seek(offset, end); leaf && found.length < limit; leaf = this.next(end)) {
      const start = Math.max(leaf.start(this.slot), offset);
      const source = skipBytes(leaf.source(this.slot), start - leaf.start(this.slot));
      const bytes = Math.min(leaf.end(this.slot), end) - start;
      found.push({ kind: kindOf(source), offset: start, length: bytes, address: addressOf(source) });
    }
    return found;
  }

  /** Forgets the extents that touch a range and whose log address is below `address`. */
  release(offset: number, length: number, address: number): void {
    const end = offset + length;
    for (let leaf = this.seek(offset, end); leaf;) {
      if (addressOf(leaf.source(this.slot)) >= address) {
        leaf = this.next(end);
        continue;
      }
      const from = leaf.end(this.slot);
      this.remove(this.slot + 1);
      leaf = from < end ? this.seek(from, end) : undefined;
    }
  }

  /** Puts the cursor on the first extent that ends after `offset`. Returns its leaf if it starts before `end`. */
  private seek(offset: number, end: number): Leaf | undefined {
    let index = 0;
    for (let high = this.firsts.length - 1; index < high;) {
      const middle = (index + high + 1) >> 1;
      if (this.firsts[middle]! <= offset) index = middle;
      else high = middle - 1;
    }
    const leaf = this.leaves[index]!;
    let slot = 0;
    for (let high = leaf.count; slot < high;) {
      const middle = (slot + high) >> 1;
      if (leaf.end(middle) <= offset) slot = middle + 1;
      else high = middle;
    }
    this.index = index;
    this.slot = slot - 1;
    return this.next(end);
  }

  private next(end: number): Leaf | undefined {
    let leaf = this.leaves[this.index]!;
    if (++this.slot === leaf.count && this.index + 1 < this.leaves.length) {
      leaf = this.leaves[++this.index]!;
      this.slot = 0;
    }
    return this.slot < leaf.count && leaf.start(this.slot) < end ? leaf : undefined;
  }

  /** Inserts at the cursor. */
  private insert(start: number, end: number, source: Source): void {
    let leaf = this.leaves[this.index]!;
    if (leaf.count === LEAF_EXTENTS) {
      // When appending at the very end, as a sequential copy does, leave the old leaf full and not half empty.
      const appending = this.slot === LEAF_EXTENTS && this.index === this.leaves.length - 1;
      const kept = appending ? LEAF_EXTENTS : LEAF_EXTENTS / 2;
      const right = new Leaf();
      leaf.handOver(kept, right);
      this.leaves.splice(this.index + 1, 0, right);
      this.firsts.splice(this.index + 1, 0, right.start(0));
      if (this.slot >= kept) {
        leaf = right;
        this.index++;
        this.slot -= kept;
      }
    }
    assert(this.slot === 0 || leaf.end(this.slot - 1) <= start, 'an extent begins after the one before it');
    assert(this.slot === leaf.count || end <= leaf.start(this.slot), 'an extent ends before the one after it');
    leaf.slide(this.slot, this.slot + 1);
    leaf.put(this.slot, start, end, source);
    this.firsts[this.index] = leaf.start(0);
  }

  /** Removes from the cursor up to slot `after`. The cursor is not valid afterwards. */
  private remove(after: number): void {
    const leaf = this.leaves[this.index]!;
    leaf.slide(after, this.slot);
    this.firsts[this.index] = leaf.start(0);
    if (!this.mergeWithNext(this.index)) this.mergeWithNext(this.index - 1);
  }

  /** Merging keeps memory in proportion to the extents. It also ensures that only an empty map has an empty leaf. */
  private mergeWithNext(index: number): boolean {
    const left = index >= 0 ? this.leaves[index] : undefined;
    const right = this.leaves[index + 1];
    if (!left || !right) return false;
    if (left.count > 0 && right.count > 0 && left.count + right.count > LEAF_EXTENTS * 0.85) return false;
    right.handOver(0, left);
    this.leaves.splice(index + 1, 1);
    this.firsts.splice(index + 1, 1);
    this.firsts[index] = left.start(0);
    return true;
  }
}
