/** Cuts requests to the sizes that another NBD server takes, which are not always those that it advertises. */
import { errorCode } from '../util/errors.js';
import { forEachInParallel } from '../util/parallel.js';
import { KiB, pieces, roundDown } from '../util/units.js';

/** If a request this short is refused, its length is not the cause. */
const SHORTEST_LIMIT_BYTES = 4 * KiB;
const PIECES_IN_FLIGHT = 32;

/** Whether the server objects to the request itself, so that the same request would fail again. */
export function isRefusal(error: unknown): boolean {
  return ['EINVAL', 'EOVERFLOW', 'ENOMEM', 'ENOTSUP'].includes(errorCode(error) ?? '');
}

/** The longest request of one kind that the server on one connection is known to take. */
export class LengthLimit {
  constructor(private mostBytes: number) {}

  /**
   * Runs `attempt`, and again with half the limit each time that the server refuses. A lower limit is kept only if it
   * worked, because a refusal may have another cause.
   * @param attempt must send no request longer than the limit that it is given
   */
  async fit<T>(length: number, blockBytes: number, attempt: (mostBytes: number) => Promise<T>): Promise<T> {
    for (let mostBytes = Math.max(roundDown(this.mostBytes, blockBytes), blockBytes); ;) {
      try {
        const result = await attempt(mostBytes);
        this.mostBytes = Math.min(this.mostBytes, mostBytes);
        return result;
      } catch (error) {
        const triedBytes = Math.min(length, mostBytes);
        if (!isRefusal(error) || triedBytes <= Math.max(blockBytes, SHORTEST_LIMIT_BYTES)) throw error;
        // A power of two, so that it is a multiple of the block size.
        mostBytes = 2 ** (Math.ceil(Math.log2(triedBytes)) - 1);
      }
    }
  }

  /** Covers a range with requests that fit, and returns their results in order. None is in flight when it fails. */
  inPieces<T>(
    offset: number,
    length: number,
    blockBytes: number,
    send: (offset: number, length: number) => Promise<T>,
  ): Promise<T[]> {
    return this.fit(length, blockBytes, async (mostBytes) => {
      if (length <= mostBytes) return [await send(offset, length)];
      const results: T[] = [];
      const failures: unknown[] = [];
      await forEachInParallel([...pieces(offset, length, mostBytes)], PIECES_IN_FLIGHT, async ([at, bytes]) => {
        try {
          if (failures.length === 0) results[(at - offset) / mostBytes] = await send(at, bytes);
        } catch (error) {
          failures.push(error);
        }
      });
      if (failures.length > 0) throw failures[0];
      return results;
    });
  }
}
