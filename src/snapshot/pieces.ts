/** Reads ranges of a device that are to be copied, and separates zeroes from data so that the copy can stay sparse. */
import type { ReadableDevice } from '../io/block-device.js';
import { ZEROES } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import { allEnded, Semaphore } from '../util/parallel.js';
import type { Range } from '../util/range-set.js';
import { GiB, KiB, MiB, pieces, roundDown, roundUp } from '../util/units.js';

export interface Piece extends Range {
  /** A piece without data stands for zeroes. */
  readonly data?: Buffer;
}

/** For a shorter range, asking where the holes are costs as much as reading it. */
const ASK_FOR_HOLES_BYTES = 256 * KiB;
const LONGEST_READ_BYTES = MiB;
const MOST_EXTENTS = 64;
const READS_AT_ONCE = 32;

/**
 * Reads the first part of some ranges, which must be in order and start on block boundaries. It stops only on such a
 * boundary, and `endOf` the result says where.
 * @param mostBytes limits the data that is read. It is rounded up to whole blocks.
 */
export async function readPieces(
  source: ReadableDevice,
  ranges: readonly Range[],
  mostBytes: number,
): Promise<Piece[]> {
  const planned: (Range & { isZero: boolean })[] = [];
  let leftBytes = roundUp(mostBytes, BLOCK_BYTES);
  for (const range of ranges) {
    const end = range.offset + range.length;
    let at = range.offset;
    const takeData = (until: number): boolean => {
      const bytes = Math.min(until - at, Math.max(leftBytes, 0));
      for (const [offset, length] of pieces(at, bytes, LONGEST_READ_BYTES))
        planned.push({ offset, length, isZero: false });
      leftBytes -= roundUp(bytes, BLOCK_BYTES);
      return (at += bytes) === until;
    };
    const { zeroes, knownEnd } = await findZeroes(source, range);
    const isWithinLimit = zeroes.every((zero) => {
      if (!takeData(zero.offset)) return false;
      planned.push({ ...zero, isZero: true });
      return (at += zero.length);
    });
    if (!isWithinLimit || !takeData(knownEnd) || at < end || leftBytes <= 0) break;
  }
  const turns = new Semaphore(READS_AT_ONCE);
  const read = planned.map(async ({ offset, length, isZero }) =>
    isZero ? [{ offset, length }] : splitAtZeroes(offset, await turns.take(() => source.read(offset, length))),
  );
  return (await allEnded(read)).flat();
}

export function endOf(ranges: readonly Range[]): number {
  const { offset, length } = ranges.at(-1)!;
  return offset + length;
}

/** The whole blocks that the device knows to be zeroes, from the range's start up to `knownEnd`. */
async function findZeroes(source: ReadableDevice, range: Range): Promise<{ zeroes: Range[]; knownEnd: number }> {
  const end = range.offset + range.length;
  if (range.length < ASK_FOR_HOLES_BYTES) return { zeroes: [], knownEnd: end };
  const zeroes: Range[] = [];
  let at = range.offset;
  for (const { length, zero } of await source.extents(at, Math.min(range.length, GiB), MOST_EXTENTS)) {
    const offset = roundUp(at, BLOCK_BYTES);
    at += length;
    const stop = at === end ? end : roundDown(at, BLOCK_BYTES);
    if (zero && stop > offset) zeroes.push({ offset, length: stop - offset });
  }
  return { zeroes, knownEnd: Math.min(roundUp(at, BLOCK_BYTES), end) };
}

function splitAtZeroes(offset: number, data: Buffer): Piece[] {
  const runs: { at: number; end: number; isZero: boolean }[] = [];
  for (const [at, length] of pieces(0, data.length, BLOCK_BYTES)) {
    const isZero = ZEROES.compare(data, at, at + length, 0, length) === 0;
    const last = runs.at(-1);
    if (last?.isZero === isZero) last.end += length;
    else runs.push({ at, end: at + length, isZero });
  }
  return runs.map(({ at, end, isZero }) => ({
    offset: offset + at,
    length: end - at,
    ...(!isZero && { data: data.subarray(at, end) }),
  }));
}
