/**
 * Keeps a command's error truthful when storage fails. Each command has one step that decides it, usually a change to the
 * catalog. If it fails before that step, it undoes its work and says "Nothing was changed". If it fails after that step,
 * it tries again, and otherwise says what is done and what is left.
 */
import type { Clock } from './clock.js';
import { errorMessage, ForebayError, UsageError } from './errors.js';
import { retry } from './retry.js';

const UNCHANGED = 'Nothing was changed.';
const RETRY_AFTER_MS = [50, 250];
const SLOW_FAILURE_MS = 4500;

/** The command has changed something, or may have. Its message says what, and how to go on. */
export class UnfinishedError extends ForebayError {}

export function saysUnchanged(error: unknown): boolean {
  return errorMessage(error).includes(UNCHANGED);
}

/**
 * An error's message as whole sentences. "Nothing was changed" is taken out, since it holds only for the step that failed.
 */
export function causeOf(error: unknown): string {
  return errorMessage(error)
    .replaceAll(` ${UNCHANGED}`, '')
    .replace(/([^.])$/, '$1.');
}

/** Adds "Nothing was changed" to a failure that has left no trace. */
export function unchanged(error: unknown): unknown {
  if (saysUnchanged(error) || error instanceof UsageError || error instanceof UnfinishedError) return error;
  return new ForebayError(`${causeOf(error)} ${UNCHANGED}`, { cause: error });
}

export function throwUnchanged(error: unknown): never {
  throw unchanged(error);
}

/** Tries a step up to three times, so it must be harmless to repeat. A step that was slow to fail is not tried again. */
export function retryBriefly<T>(clock: Clock, step: () => Promise<T>): Promise<T> {
  let startedMs = 0;
  const attempt = (): Promise<T> => {
    startedMs = clock.nowMs();
    return step();
  };
  return retry(clock, attempt, {
    giveUp: (_, failures) => failures === RETRY_AFTER_MS.length || clock.nowMs() - startedMs > SLOW_FAILURE_MS,
    pauseMs: (failures) => RETRY_AFTER_MS[failures]!,
  });
}

/**
 * Runs a step that follows the deciding one, and fails with an `UnfinishedError`.
 * @param state says what is done and what is not, as in "disk vm1 is removed, but its image is left"
 */
export function finish<T>(clock: Clock, state: string, step: () => Promise<T>): Promise<T> {
  return retryBriefly(clock, step).catch((error: unknown) => {
    throw new UnfinishedError(`${state}: ${causeOf(error)}`);
  });
}

/**
 * Waits for work that an earlier request began. The work goes on even if the waiting fails, so the error never says that
 * nothing was changed.
 */
export function keepWaiting<T>(clock: Clock, wait: () => Promise<T>): Promise<T> {
  return retryBriefly(clock, wait).catch((error: unknown) => {
    throw new UnfinishedError(causeOf(error));
  });
}
