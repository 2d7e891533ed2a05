/** Rounds block status to whole sectors. Forebay's devices describe single bytes, which clients do not expect. */
import { appendExtent, DATA, type Extent } from '../io/block-device.js';
import { roundDown } from '../util/units.js';

const SECTOR_BYTES = 512;

/**
 * Moves every boundary between extents to a multiple of 512 bytes on the disk. `qemu-img convert` rounds a hole up to
 * a whole sector, and would skip the data that shares that sector.
 *
 * A sector is a hole, or reads as zeroes, only if all of it does. A sector of which a part is not described counts as
 * data. A dirty bitmap gives its clean parts as holes, so there a mixed sector counts as dirty.
 *
 * Only the start and the end of the request may lie within a sector, as the end of a disk of an odd size does.
 *
 * @param found describes the start of the range that was asked for
 * @returns at least one extent, and at most `limit`
 */
export function inWholeSectors(found: readonly Extent[], offset: number, length: number, limit: number): Extent[] {
  const end = offset + length;
  const rounded: Extent[] = [];
  /** Everything before this offset is in `rounded`. */
  let doneUntil = offset;
  /** What is true of all the bytes from `doneUntil` to `seenUntil`, which are less than a sector. */
  let partial: Omit<Extent, 'length'> | undefined;
  let seenUntil = offset;
  const sectorEnd = (): number => Math.min(roundDown(doneUntil, SECTOR_BYTES) + SECTOR_BYTES, end);
  const addUntil = (until: number, kind: Omit<Extent, 'length'>): void => {
    if (until <= doneUntil) return;
    appendExtent(rounded, until - doneUntil, kind);
    doneUntil = until;
  };

  for (const extent of found) {
    seenUntil = Math.min(seenUntil + extent.length, end);
    if (partial) {
      partial = { hole: partial.hole && extent.hole, zero: partial.zero && extent.zero };
      if (seenUntil < sectorEnd()) continue;
      addUntil(sectorEnd(), partial);
    }
    addUntil(seenUntil === end ? end : roundDown(seenUntil, SECTOR_BYTES), extent);
    partial = seenUntil > doneUntil ? extent : undefined;
  }
  // The client asks again from where the reply ends. So an unfinished sector is left out, unless it is all there is.
  if (rounded.length === 0) addUntil(sectorEnd(), DATA);
  return rounded.slice(0, limit);
}
