import type { TaskEnvironment } from '../util/task.js';
import type { Files } from './files.js';

/** Files, time, randomness and logging. They are passed in, so that the real code also runs under simulated faults. */
export interface Environment extends TaskEnvironment {
  readonly files: Files;
  /** 16 bytes that nobody can guess, in hexadecimal. */
  randomId(): string;
  /** Fixes the size of the steps of a copy or a batch, so that a test's small disk takes many of them. */
  readonly copyStepBytes?: number;
}
