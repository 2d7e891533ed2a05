import { Condition, type Clock } from './clock.js';
import { isBug } from './errors.js';

export interface RetryOptions {
  /** Ends the retries. The call then fails with the signal's reason. */
  readonly signal?: AbortSignal;
  /** Called with each error and the number of failures before it. If it returns true, that error is thrown. */
  readonly giveUp?: (error: unknown, failures: number) => boolean;
  /** Called with each error that is followed by another attempt. */
  readonly onFailure?: (error: unknown, failures: number) => Promise<void> | void;
  /** The pause before the next attempt. The default is `backoffMs`. */
  readonly pauseMs?: (failures: number, error: unknown) => number;
  /** Cuts a pause short when it is notified. */
  readonly wake?: Condition;
}

/** Doubles from 10 ms with each failure in a row, up to 2 s. */
export function backoffMs(failures: number): number {
  return Math.min(10 * 2 ** failures, 2000);
}

/** Whether to log a failure. With `backoffMs`, the first one is logged and then one about every minute. */
export function isWorthLogging(failures: number): boolean {
  return failures % 30 === 0;
}

/**
 * Calls `attempt` until it succeeds, so it must be harmless to repeat. An error that shows a bug in Forebay is thrown at
 * once, because the same code would only meet it again.
 */
export async function retry<T>(clock: Clock, attempt: () => Promise<T> | T, options: RetryOptions = {}): Promise<T> {
  const { signal, giveUp, onFailure, pauseMs = backoffMs, wake } = options;
  for (let failures = 0; ; failures++) {
    signal?.throwIfAborted();
    try {
      return await attempt();
    } catch (error) {
      if (isBug(error) || giveUp?.(error, failures)) throw error;
      signal?.throwIfAborted();
      await onFailure?.(error, failures);
      await (wake ?? new Condition(clock)).wait(pauseMs(failures, error), signal);
    }
  }
}
