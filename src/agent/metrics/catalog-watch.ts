import { errorMessage } from '../../util/errors.js';
import { repeat, type BackgroundTask, type TaskEnvironment } from '../../util/task.js';

const CHECK_EVERY_MS = 500;
const SILENCE_LIMIT_MS = 3000;

/** Reads the catalog in the background, one call at a time, so that `/readyz` never waits for storage. */
export class CatalogWatch {
  private readonly task: BackgroundTask;
  private failure: string | undefined;
  private checkingSinceMs: number | undefined;

  constructor(
    private readonly env: TaskEnvironment,
    check: () => Promise<unknown>,
  ) {
    this.task = repeat(env, 'watch the catalog', CHECK_EVERY_MS, async () => {
      this.checkingSinceMs = env.clock.nowMs();
      this.failure = await check().then(() => undefined, errorMessage);
      this.checkingSinceMs = undefined;
    });
  }

  get problem(): string | undefined {
    if (this.env.clock.nowMs() - (this.checkingSinceMs ?? Infinity) > SILENCE_LIMIT_MS)
      return 'the catalog does not answer';
    return this.failure && `the catalog cannot be read: ${this.failure.replaceAll('\n', ' ')}`;
  }

  /** Does not wait for a check that is under way, since that may hang. */
  stop(): void {
    void this.task.stop();
  }
}
