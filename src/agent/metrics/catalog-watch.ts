import { repeat } from '../../util/clock.js';
import type { Clock } from '../../util/clock.js';
import { errorMessage } from '../../util/errors.js';

const CHECK_EVERY_MS = 500;
const SILENCE_LIMIT_MS = 3000;

/** Reads the catalog in the background, one call at a time, so that `/readyz` never waits for storage. */
export class CatalogWatch {
  readonly stop: () => void;
  private failure: string | undefined;
  private checkingSinceMs: number | undefined;

  constructor(
    private readonly clock: Clock,
    check: () => Promise<unknown>,
  ) {
    this.stop = repeat(clock, CHECK_EVERY_MS, async () => {
      this.checkingSinceMs = clock.nowMs();
      this.failure = await check().then(() => undefined, errorMessage);
      this.checkingSinceMs = undefined;
    });
  }

  get problem(): string | undefined {
    if (this.clock.nowMs() - (this.checkingSinceMs ?? Infinity) > SILENCE_LIMIT_MS)
      return 'the catalog does not answer';
    return this.failure && `the catalog cannot be read: ${this.failure.replaceAll('\n', ' ')}`;
  }
}
