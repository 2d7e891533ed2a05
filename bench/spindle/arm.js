/** What calls cost on a spinning disk with one arm, and the order in which its queue serves them. */
const BYTES_PER_MS = 150_000;
const SHORTEST_SEEK_MS = 2;
/** A seek across the whole disk takes this much longer than the shortest. */
const FULL_STROKE_MS = 8;
const FLUSH_MS = 4;
/** A SATA disk sees this many calls at once. */
const QUEUE_DEPTH = 32;

/** A call is `{ kind, offset, length }`, and its kind is `read`, `write` or `flush`. */
export class Arm {
  /** Where the last call ended. */
  position = 0;
  totals = { busyMs: 0, reads: 0, writes: 0, flushes: 0, writtenBytes: 0 };

  constructor(sizeBytes) {
    this.sizeBytes = sizeBytes;
  }

  /** Carries out a call, and returns the milliseconds that it takes. */
  serve({ kind, offset, length }) {
    const { totals } = this;
    const costMs = kind === 'flush' ? FLUSH_MS : this.#reachMs(offset) + length / BYTES_PER_MS;
    if (kind !== 'flush') this.position = offset + length;
    if (kind === 'write') totals.writtenBytes += length;
    totals[{ read: 'reads', write: 'writes', flush: 'flushes' }[kind]]++;
    totals.busyMs += costMs;
    return costMs;
  }

  /**
   * Removes the next calls from a queue, and returns them in the order of one sweep: upwards from the arm, and then from
   * the lowest. No call passes a flush, and a call that comes later waits for the next sweep, so none starves.
   */
  takeSweep(queue) {
    const flushAt = queue.findIndex((call) => call.kind === 'flush');
    if (flushAt === 0) return queue.splice(0, 1);
    const ahead = (call) => (call.offset - this.position + this.sizeBytes) % this.sizeBytes;
    return queue.splice(0, Math.min(flushAt < 0 ? Infinity : flushAt, QUEUE_DEPTH)).sort((a, b) => ahead(a) - ahead(b));
  }

  /** The arm seeks, unless it is quicker to let a gap ahead pass under it. */
  #reachMs(offset) {
    const gap = offset - this.position;
    const seekMs = SHORTEST_SEEK_MS + FULL_STROKE_MS * Math.sqrt(Math.abs(gap) / this.sizeBytes);
    return gap < 0 ? seekMs : Math.min(seekMs, gap / BYTES_PER_MS);
  }
}
