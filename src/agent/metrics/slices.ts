import { setTimeout as delay } from 'node:timers/promises';

/** A request that arrives during a slice waits for the rest of it. This is small beside the time of a durable write. */
const SLICE_MS = 0.15;
/** The shortest that a timer can be. A mere turn of the event loop would put a slice before each step of a request. */
const REST_MS = 1;
/** Work that has lasted this long goes on in longer slices, so that even thousands of disks are done within a second. */
const HURRY = { afterMs: 200, sliceMs: 2 };

/** Cuts one piece of work into short slices with rests between. */
export class Slices {
  private readonly startedMs = performance.now();
  private untilMs = this.startedMs + SLICE_MS;

  /** Call this wherever the work may be interrupted. */
  async restIfDue(): Promise<void> {
    if (performance.now() < this.untilMs) return;
    await delay(REST_MS);
    const nowMs = performance.now();
    this.untilMs = nowMs + (nowMs - this.startedMs < HURRY.afterMs ? SLICE_MS : HURRY.sliceMs);
  }
}
