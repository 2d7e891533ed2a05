import type { Clock } from '../util/clock.js';
import type { Image } from './file-device.js';

/** How many calls a figure is averaged over, and how long it stands after the last. */
const RECENT_CALLS = 16;
const EXPIRES_MS = 120_000;

/** How long one datastore takes over a durable write: a write to an image, and a flush. */
export class Latency {
  private readonly meanMs = { write: 0, flush: 0 };
  private measuredAtMs = -Infinity;

  constructor(private readonly clock: Clock) {}

  get ms(): number | undefined {
    return this.clock.nowMs() - this.measuredAtMs < EXPIRES_MS ? this.meanMs.write + this.meanMs.flush : undefined;
  }

  /** From now on, the image's calls are timed. */
  watch(image: Image): Image {
    const [write, flush] = [image.write.bind(image), image.flush.bind(image)];
    let isTiming = false;
    image.flush = () => this.time('flush', flush());
    // One at a time is sample enough.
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
