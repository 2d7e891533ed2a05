/** What passes between a program and the library: arguments, errors and logs. */
import { z } from 'zod';
import { scalar } from '../agent/config/schema.js';
import { systemEnvironment } from '../agent/platform/system.js';
import type { Environment } from '../io/environment.js';
import { errorCode, errorMessage, ForebayError, ignore, IoError, UsageError } from '../util/errors.js';
import type { Logger } from '../util/logger.js';
import { formatSize, parseSize, within } from '../util/units.js';

const SILENT: Logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };

export const nonEmpty = z.string().min(1, 'It must not be empty.');

export const logger = z.custom<Logger>(
  (given) => Object.keys(SILENT).every((level) => typeof (given as Record<string, unknown>)?.[level] === 'function'),
  'It needs the methods debug, info, warn and error.',
);

export function size(parse: (text: string) => number): z.ZodType<number> {
  return z.preprocess((given) => (typeof given === 'number' ? String(given) : given), scalar(parse));
}

export const diskSize = size(within(parseSize, formatSize, 512, Number.MAX_SAFE_INTEGER));

/** Parses a caller's argument, or throws a `UsageError` that names each wrong field. */
export function checked<T>(name: string, schema: z.ZodType<T>, given: unknown): T {
  const result = schema.safeParse(given);
  if (result.success) return result.data;
  const problems = result.error.issues.flatMap((issue) => {
    const path = [name, ...issue.path].join('.');
    if (issue.code !== 'unrecognized_keys') return [`${path}: ${issue.message}`];
    return issue.keys.map((key, index) => `${path}.${key}: ${issue.message.split('\n')[index]}`);
  });
  throw new UsageError(problems.join('\n'));
}

/** Turns Node's own errors into `IoError`s, so that a caller has one family to catch. */
export function rethrow(error: unknown): never {
  const code = errorCode(error) ?? '';
  if (error instanceof ForebayError || !/^E[A-Z]+$/.test(code)) throw error;
  throw Object.assign(new IoError(code, errorMessage(error)), { cause: error });
}

let hasWarned = false;

/**
 * Node starts its thread pool before it loads any library, so the library can only warn that the pool is too small.
 * @param threads the size that the command line would give the pool
 */
export function environment(threads: number, given = SILENT): Environment {
  if (!process.env.UV_THREADPOOL_SIZE && !hasWarned) {
    hasWarned = true;
    process.emitWarning(
      `With Node's 4 threads, one slow or hung mount holds up all file I/O. Start Node with UV_THREADPOOL_SIZE=${threads}.`,
      { code: 'FOREBAY_THREAD_POOL' },
    );
  }
  return systemEnvironment(given);
}
