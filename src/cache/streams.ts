import { MiB } from '../util/units.js';

/** A stream bypasses the cache once it is this long. Shorter ones are often read soon after, as a copied file is. */
export const LARGE_STREAM_BYTES = 128 * MiB;
const MOST_STREAMS = 8;

/** Finds sequential streams among a disk's reads, or among its writes. Several streams may be interleaved. */
export class Streams {
  private readonly streams = Array.from({ length: MOST_STREAMS }, () => ({ start: 0, end: -1, seenAt: 0 }));
  private requests = 0;

  /** Notes a request, and gives how many bytes of its stream came before it. That is 0 for a random request. */
  follow(offset: number, length: number): number {
    let found = this.streams[0]!;
    for (const stream of this.streams) {
      if (stream.end === offset || stream.seenAt < found.seenAt) found = stream;
      if (stream.end === offset) break;
    }
    if (found.end !== offset) found.start = offset;
    found.end = offset + length;
    found.seenAt = ++this.requests;
    return offset - found.start;
  }
}
