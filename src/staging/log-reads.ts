import type { Log } from '../log/log.js';
import type { Segment } from '../log/segment.js';
import type { CallLimiter } from '../util/call-limiter.js';
import type { StagedExtent } from '../util/extent-map.js';
import { KiB } from '../util/units.js';

/** A larger read costs little more from the pool than from memory. */
const LARGEST_KEPT_BYTES = 64 * KiB;

/**
 * Reads staged data by its address in the log. Most of that is read once at most, so a first read passes the page cache by.
 * A small read that is repeated goes through it, and those after that need no device and no other thread.
 */
export class LogReads {
  bytes = 0;
  errors = 0;

  constructor(
    private readonly log: Log,
    private readonly limiter: CallLimiter,
  ) {}

  readonly read = ({ address, length }: StagedExtent): Promise<Buffer> => {
    const segment = this.log.segmentAt(address);
    const position = address - segment.base;
    const isKept = length <= LARGEST_KEPT_BYTES && segment.noteRead(position);
    const data = isKept ? segment.readFromMemory(position, length) : undefined;
    this.bytes += length;
    return data ? Promise.resolve(data) : this.readFromPool(segment, position, length, isKept);
  };

  /** Pins the segment against recycling. If the page cache gives a bad copy, the pool itself may still have a good one. */
  private async readFromPool(segment: Segment, position: number, length: number, isKept: boolean): Promise<Buffer> {
    const read = (): Promise<Buffer> => segment.read(position, length);
    segment.pin();
    try {
      return await this.limiter.run(isKept ? () => segment.read(position, length, true).catch(read) : read);
    } catch (error) {
      this.errors++;
      throw error;
    } finally {
      segment.unpin();
    }
  }
}
