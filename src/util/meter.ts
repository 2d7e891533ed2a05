import type { Clock } from './clock.js';

/** Older traffic fades with this time constant. */
const FADING_MS = 10_000;
/** Reading the clock costs more than counting, so only one request in this many is timed. */
const TIMED_EVERY = 32;

/** A moving average of how fast a count rises. */
export class Rate {
  perSecond = 0;
  private last: { count: number; atMs: number } | undefined;

  constructor(private readonly fadingMs = FADING_MS) {}

  sample(count: number, atMs: number): void {
    const { last = { count, atMs } } = this;
    const spanMs = atMs - last.atMs;
    if (spanMs > 0)
      this.perSecond +=
        ((1000 * (count - last.count)) / spanMs - this.perSecond) * -Math.expm1(-spanMs / this.fadingMs);
    this.last = { count, atMs };
  }
}

/** Measures the requests that one host's own clients make to one disk, whether they are served here or forwarded. */
export class Meter {
  readonly requests = new Rate();
  readonly bytes = new Rate();
  /** The mean time from a request's arrival to its answer. */
  queueMs = 0;
  private requestCount = 0;
  private byteCount = 0;

  constructor(private readonly clock: Clock) {}

  note<T>(bytes: number, request: Promise<T>): Promise<T> {
    this.byteCount += bytes;
    if (this.requestCount++ % TIMED_EVERY === 0) {
      const startedMs = this.clock.nowMs();
      const end = (): void => void (this.queueMs += (this.clock.nowMs() - startedMs - this.queueMs) / 4);
      request.then(end, end);
    }
    return request;
  }

  sample(nowMs: number): void {
    this.requests.sample(this.requestCount, nowMs);
    this.bytes.sample(this.byteCount, nowMs);
  }
}
