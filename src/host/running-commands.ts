/**
 * A disk changes hands by itself: it follows its guest, joins its VM, is balanced or is reopened. An operator's command
 * must not fail because of that, and many of its steps are not safe to repeat. So commands and handovers take turns:
 *
 * - A handover waits for the commands that are running on the owner.
 * - A command that finds a handover under way waits for it, and then goes to the next owner.
 * - A step that finds the disk gone all the same, and has changed nothing, fails with a `ReplacedError` and is repeated.
 */
import { ReplacedError } from '../engine/control.js';
import { Condition, type Clock } from '../util/clock.js';
import { ForebayError } from '../util/errors.js';
import { retry } from '../util/retry.js';

/** With the growing pauses between them, these take about five seconds. */
const MOST_ATTEMPTS = 10;

/** The commands that are at work on one disk, on its owner. */
export class RunningCommands {
  private readonly running = new Set<object>();
  private readonly ended: Condition;

  constructor(private readonly clock: Clock) {
    this.ended = new Condition(clock);
  }

  get isEmpty(): boolean {
    return this.running.size === 0;
  }

  /** Counts a command until the returned function is called. A second call of that does nothing. */
  begin(): () => void {
    const command = {};
    this.running.add(command);
    return () => {
      if (this.running.delete(command)) this.ended.notify();
    };
  }

  /** Calls `next` once no command runs, or after `limitMs`. No command can begin between the wait and the call. */
  async after<T>(limitMs: number, next: () => Promise<T>): Promise<T> {
    const untilMs = this.clock.nowMs() + limitMs;
    while (!this.isEmpty && this.clock.nowMs() < untilMs) await this.ended.wait(untilMs - this.clock.nowMs());
    return next();
  }
}

/** Repeats an attempt that fails with a `ReplacedError`. The last failure is a plain one, so no caller repeats it again. */
export function retryIfReplaced<T>(clock: Clock, attempt: () => Promise<T>): Promise<T> {
  const giveUp = (error: unknown, failures: number): boolean =>
    !(error instanceof ReplacedError) || failures + 1 === MOST_ATTEMPTS;
  return retry(clock, attempt, { giveUp }).catch((error: unknown) => {
    throw error instanceof ReplacedError ? new ForebayError(error.message) : error;
  });
}
