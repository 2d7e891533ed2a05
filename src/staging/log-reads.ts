import type { Log } from '../log/log.js';
import type { CallLimiter } from '../util/call-limiter.js';
import type { StagedExtent } from '../util/extent-map.js';

/** Reads staged data by its address in the log. A read pins its segment against recycling. */
export class LogReads {
  bytes = 0;
  errors = 0;

  constructor(
    private readonly log: Log,
    private readonly limiter: CallLimiter,
  ) {}

  readonly read = async ({ address, length }: StagedExtent): Promise<Buffer> => {
    const segment = this.log.segmentAt(address);
    segment.pin();
    this.bytes += length;
    try {
      return await this.limiter.run(() => segment.read(address - segment.base, length));
    } catch (error) {
      this.errors++;
      throw error;
    } finally {
      segment.unpin();
    }
  };
}
