/** The one way to run work in the background. */
import { setMaxListeners } from 'node:events';
import { Condition, type Clock } from './clock.js';
import { errorMessage, ForebayError, ignore, isBug } from './errors.js';
import type { Logger } from './logger.js';
import { backoffMs, isWorthLogging, retry } from './retry.js';

/** How long a task rests after a step. With `undefined` it rests until it is woken, and costs no timer meanwhile. */
export type RestMs = number | undefined;
export type Step = (signal: AbortSignal) => Promise<RestMs> | RestMs;

export interface TaskEnvironment {
  readonly clock: Clock;
  readonly logger: Logger;
  /**
   * Called when a task meets a bug, such as a failed assertion. That task then ends. Each open disk has an environment of
   * its own, in which this halts the disk. A host's heartbeats and plans serve all its disks, so their environment has no
   * `onBug`: the bug is logged and the task goes on.
   */
  readonly onBug?: (error: unknown) => void;
}

export interface TaskFailure {
  readonly message: string;
  readonly sinceMs: number;
}

const STOPPED = new ForebayError('the work was stopped');

/** Runs a step again and again until it is stopped. A step that fails is logged and retried, with growing pauses. */
export class BackgroundTask {
  /** Why its steps fail, until one succeeds. */
  failure: TaskFailure | undefined;
  private readonly stopping = new AbortController();
  private readonly woken: Condition;
  private isDue = false;
  private running: Promise<void> | undefined;

  /**
   * @param what completes the log message "cannot ..."
   * @param isEnding whether the task is about to be stopped. Its failures are then expected, and are not logged.
   */
  constructor(
    private readonly env: TaskEnvironment,
    private readonly what: string,
    private readonly step: Step,
    private readonly isEnding?: () => boolean,
  ) {
    this.woken = new Condition(env.clock);
  }

  get signal(): AbortSignal {
    return this.stopping.signal;
  }

  /** Begins the first step before it returns. Starting a task again does nothing. */
  start(): this {
    this.running ??= this.run();
    return this;
  }

  /** Ends the task's rest. If a step is under way, another follows it at once. */
  wake(): void {
    this.isDue = true;
    this.woken.notify();
  }

  /** Aborts the signal at once, and resolves when the step that is under way has ended. It never fails. */
  async stop(): Promise<void> {
    this.stopping.abort(STOPPED);
    this.woken.notify();
    await this.running;
  }

  private async run(): Promise<void> {
    const { env, signal, woken } = this;
    const options = { signal, wake: woken, onFailure: this.noteFailure.bind(this) };
    const attempt = (): ReturnType<Step> => {
      this.isDue = false;
      return this.step(signal);
    };
    while (!signal.aborted) {
      try {
        const restMs = await retry(env.clock, attempt, options);
        this.failure = undefined;
        if (restMs !== 0 && !this.isDue && !signal.aborted) await woken.wait(restMs);
      } catch (error) {
        if (!isBug(error)) continue;
        reportBug(env, error, this.what);
        if (env.onBug) return;
        await woken.wait(backoffMs(Infinity), signal);
      }
    }
  }

  private noteFailure(error: unknown, failures: number): void {
    const { clock, logger } = this.env;
    this.failure = { message: errorMessage(error), sinceMs: this.failure?.sinceMs ?? clock.nowMs() };
    if (isWorthLogging(failures) && !this.isEnding?.())
      logger.error({ cause: this.failure.message }, `cannot ${this.what}; retrying`);
  }
}

type Work = (signal: AbortSignal) => Promise<unknown> | void;

function restingAfter(work: Work, pauseMs: number): Step {
  return async (signal) => {
    await work(signal);
    return pauseMs;
  };
}

/** Starts a task that runs `work` now, and again `pauseMs` after each time that it ends. */
export function repeat(env: TaskEnvironment, what: string, pauseMs: number, work: Work): BackgroundTask {
  return new BackgroundTask(env, what, restingAfter(work, pauseMs)).start();
}

/** The tasks of one owner, which start and stop together. */
export class TaskGroup {
  private readonly tasks = new Set<BackgroundTask>();
  private readonly stopping = new AbortController();
  private isStarted = false;

  constructor(
    private readonly env: TaskEnvironment,
    private readonly isEnding?: () => boolean,
  ) {
    // Any number of commands may be waiting with this signal.
    setMaxListeners(0, this.signal);
  }

  /** Aborted when the group is stopped. */
  get signal(): AbortSignal {
    return this.stopping.signal;
  }

  /** Why one of the tasks does not get on. */
  get failure(): TaskFailure | undefined {
    return [...this.tasks].find((task) => task.failure)?.failure;
  }

  /** In a group that has started, the new task starts once the caller has had the chance to store it. */
  add(what: string, step: Step): BackgroundTask {
    const task = new BackgroundTask(this.env, what, step, this.isEnding);
    if (this.signal.aborted) void task.stop();
    else this.tasks.add(task);
    task.signal.addEventListener('abort', () => this.tasks.delete(task));
    if (this.isStarted) queueMicrotask(() => task.start());
    return task;
  }

  /** Adds a task that runs `work` again `pauseMs` after each time that it ends. */
  repeat(what: string, pauseMs: number, work: Work): BackgroundTask {
    return this.add(what, restingAfter(work, pauseMs));
  }

  start(): void {
    this.isStarted = true;
    for (const task of [...this.tasks]) task.start();
  }

  wake(): void {
    for (const task of this.tasks) task.wake();
  }

  /** Aborts every task at once, and resolves when their steps have ended. */
  async stop(): Promise<void> {
    this.stopping.abort(STOPPED);
    await Promise.all([...this.tasks].map((task) => task.stop()));
  }
}

/**
 * Lets work run once with nobody waiting for it. A failure is logged as a warning, and a bug is reported.
 * @param what completes the log message "cannot ..."
 * @returns a promise that resolves when the work has ended, and never fails
 */
export function detach(env: TaskEnvironment, what: string, work: Promise<unknown>): Promise<void> {
  return work.then(ignore, (error: unknown) => {
    if (isBug(error)) reportBug(env, error, what);
    else env.logger.warn({ cause: errorMessage(error) }, `cannot ${what}`);
  });
}

/** Hands a bug to `onBug`, or logs it where there is none. `what` completes the log message "cannot ...". */
export function reportBug(env: TaskEnvironment, error: unknown, what: string): void {
  if (env.onBug) env.onBug(error);
  else logBug(env.logger, error, `cannot ${what}`);
}

/** @param outcome what the bug has led to */
export function logBug(logger: Logger, error: unknown, outcome: string): void {
  const fields = { cause: errorMessage(error), stack: error instanceof Error ? error.stack : undefined };
  logger.error(fields, `${outcome}, because of an internal error. Please report it`);
}
