import type { Clock } from '../util/clock.js';
import type { Files } from './files.js';

/** The part of pino's logger that the engine uses. */
export interface Logger {
  debug(fields: object, message: string): void;
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

/** Everything that the engine takes from the outside, so that the same code runs under simulated faults. */
export interface Environment {
  readonly files: Files;
  readonly clock: Clock;
  readonly logger: Logger;
  /** 16 bytes that nobody can guess, in hexadecimal. */
  randomId(): string;
}
