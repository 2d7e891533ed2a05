import type { Logger } from '../util/logger.js';
import type { TaskEnvironment } from '../util/task.js';
import type { Files } from './files.js';

export type { Logger };

/** Everything that the engine takes from the outside, so that the same code runs under simulated faults. */
export interface Environment extends TaskEnvironment {
  readonly files: Files;
  /** 16 bytes that nobody can guess, in hexadecimal. */
  randomId(): string;
  /** Fixes the size of a copy's steps, so that a test's small disk takes many of them. */
  readonly copyStepBytes?: number;
}
