import { setTimeout as rest } from 'node:timers/promises';

/** A request that arrives during a slice waits for the rest of it. This is small beside the time of a durable write. */
const SLICE_MS = 0.1;
/** The shortest that a timer can be. A mere turn of the event loop would put a slice before each step of a request. */
const REST_MS = 1;
/** Work that has lasted this long goes on in longer slices, so that even thousands of disks are done within a second. */
const HURRY = { afterMs: 200, sliceMs: 2 };

/** Runs a generator to its end in short slices with rests between. The generator yields wherever it may be interrupted. */
export async function runInSlices<T>(work: Generator<void, T>): Promise<T> {
  const startedMs = performance.now();
  for (; ; await rest(REST_MS)) {
    const nowMs = performance.now();
    const untilMs = nowMs + (nowMs - startedMs < HURRY.afterMs ? SLICE_MS : HURRY.sliceMs);
    do {
      const step = work.next();
      if (step.done) return step.value;
    } while (performance.now() < untilMs);
  }
}
