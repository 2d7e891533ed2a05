import type { Clock } from '../util/clock.js';
import type { Image } from './file-device.js';

/** The latency is averaged over about this many calls, and expires some time after the last one. */
const RECENT_CALLS = 16;
const EXPIRES_MS = 120_000;

/** Measures how long one datastore takes for a durable write, which is a write to an image and a flush. */
export class Latency {
  private readonly meanMs = { write: 0, flush: 0 };
  private measuredAtMs = -Infinity;

  constructor(private readonly clock: Clock) {}

  get ms(): number | undefined {
    return this.clock.nowMs() - this.measuredAtMs < EXPIRES_MS ? this.meanMs.write + this.meanMs.flush : undefined;
  }

  /** Times the image's writes and flushes from now on. */
  watch(image: Image): Image {
    const [write, flush] = [image.write.bind(image), image.flush.bind(image)];
    let isTiming = false;
    image.flush = () => this.time('flush', flush());
    // Timing one write at a time gives enough samples.
    image.write = (offset, data) => {
      if (isTiming) return write(offset, data);
      isTiming = true;
      return this.time('write', write(offset, data)).finally(() => (isTiming = false));
    };
    return image;
  }

  private async time(kind: 'write' | 'flush', call: Promise<void>): Promise<void> {
    const startedMs = this.clock.nowMs();
    await call;
    this.measuredAtMs = this.clock.nowMs();
    this.meanMs[kind] += (this.measuredAtMs - startedMs - this.meanMs[kind]) / RECENT_CALLS;
  }
}
