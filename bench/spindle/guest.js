/** A guest that commits like a database, and times its writes. */
import { randomBytes } from 'node:crypto';
import { KiB, MiB } from '../../src/util/units.js';
import { SeededRandom } from '../../test/fakes/random.js';

export const PAGE_BYTES = 8 * KiB;
/** The guest's log is a ring at the start of the image, and its table follows. */
const LOG_BYTES = 64 * MiB;
const TABLE_BYTES = 256 * MiB;
/** No commit touches the image from here on. */
export const UNUSED_OFFSET = LOG_BYTES + TABLE_BYTES;
const CONTENT = randomBytes(MiB);

export class Guest {
  commits = 0;
  longestWriteMs = 0;
  #random = new SeededRandom(1);

  constructor(client) {
    this.client = client;
  }

  /** Appends a page to the log area, writes one at random in the table, and flushes. */
  async commit() {
    await Promise.all([
      this.#write((this.commits * PAGE_BYTES) % LOG_BYTES, PAGE_BYTES),
      this.#write(LOG_BYTES + this.#random.below(TABLE_BYTES / PAGE_BYTES) * PAGE_BYTES, PAGE_BYTES),
    ]);
    await this.client.flush();
    this.commits++;
  }

  async commitTimes(count) {
    for (let done = 0; done < count; done++) await this.commit();
  }

  /** Sends 16 writes of 1 MiB at once, which is as many as QEMU keeps in flight, and flushes. */
  async writeRun(offset) {
    await Promise.all(Array.from({ length: 16 }, (_, number) => this.#write(offset + number * MiB, MiB)));
    await this.client.flush();
  }

  async #write(offset, length) {
    const startedMs = performance.now();
    await this.client.write(offset, CONTENT.subarray(0, length));
    this.longestWriteMs = Math.max(this.longestWriteMs, performance.now() - startedMs);
  }
}

/** Repeats a step for as long as some other work runs, and fails if either does. */
export async function repeatDuring(work, step) {
  let hasEnded = false;
  const repeating = async () => {
    while (!hasEnded) await step();
  };
  return (await Promise.all([work.finally(() => (hasEnded = true)), repeating()]))[0];
}
