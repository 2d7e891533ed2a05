import { setMaxListeners } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { SeededRandom } from '../fakes/random.js';

/** Far longer than any fault, and than several in a row. */
const PATIENCE_MS = 120_000;

/** What the parts of one run share: chance, the record of what happened, and an end at the first failure. */
export class Run {
  counts = {};
  events = [];
  #ending = new AbortController();
  #seeds;

  constructor(seed) {
    this.#seeds = new SeededRandom(seed);
    setMaxListeners(0, this.#ending.signal);
  }

  get failure() {
    return this.#ending.signal.reason;
  }

  fail(error) {
    if (!this.failure) this.say(`FAILED: ${error.stack}`);
    this.#ending.abort(error);
  }

  /** Each part has its own, so that its choices do not depend on the others' timing. */
  newRandom() {
    return new SeededRandom(this.#seeds.below(2 ** 31));
  }

  say(text) {
    this.events.push(`${new Date().toISOString()} ${text}`);
  }

  count(kind) {
    this.counts[kind] = (this.counts[kind] ?? 0) + 1;
  }

  note(kind, text) {
    this.count(kind);
    this.say(`${kind}: ${text}`);
  }

  /** Throws once the run has failed, which is what ends every loop. */
  sleep(ms) {
    return delay(ms, undefined, { signal: this.#ending.signal });
  }

  /** Fails the run if `work` takes too long. */
  async within(what, work) {
    const { signal } = this.#ending;
    signal.throwIfAborted();
    const late = setTimeout(() => this.fail(new Error(`waited ${PATIENCE_MS / 1000} s for ${what}`)), PATIENCE_MS);
    let onEnd;
    const ended = new Promise((_, reject) => signal.addEventListener('abort', (onEnd = () => reject(signal.reason))));
    try {
      return await Promise.race([work(), ended]);
    } finally {
      clearTimeout(late);
      signal.removeEventListener('abort', onEnd);
    }
  }

  /** Tries until `probe` gives something true. */
  until(what, probe) {
    return this.within(what, async () => {
      for (; ; await this.sleep(500)) {
        const result = await probe();
        if (result) return result;
      }
    });
  }

  /** Waits for all, also after a failure, so that nothing is still striking when the cleaning up begins. */
  async all(promises) {
    await Promise.all(promises.map((promise) => promise.catch((error) => this.fail(error))));
    this.#ending.signal.throwIfAborted();
  }
}

/** Does its deeds one at a time, in a shuffled order, and each once before any is repeated. */
export class Actor {
  #left = [];

  /** @param deeds by what they are counted as. Each is given the random source, and returns false if it came to nothing */
  constructor(run, meanRestMs, deeds) {
    Object.assign(this, { run, meanRestMs, deeds, random: run.newRandom() });
  }

  async actUntil(endMs) {
    const { run, random, deeds } = this;
    for (;;) {
      const restMs = random.between(0, 2 * this.meanRestMs);
      await run.sleep(Math.max(Math.min(restMs, endMs - performance.now()), 0));
      if (performance.now() >= endMs) return;
      if (this.#left.length === 0) this.#left = Object.keys(deeds);
      const [kind] = this.#left.splice(random.below(this.#left.length), 1);
      if ((await deeds[kind](random)) !== false) run.count(kind);
    }
  }
}
