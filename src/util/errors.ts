import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';

/** What Node gives as the code and its meaning when it has no name for an errno, as for EDQUOT and ESTALE. */
const NAMELESS = /^(Unknown system error -\d+|UNKNOWN)(: (Unknown system error -\d+|unknown error))?/;

const MEANINGS: Record<string, string> = { EDQUOT: 'disk quota exceeded', ESTALE: 'stale file handle' };

/** A failure whose message is written for the operator: what happened, what is safe and what to do. */
export class ForebayError extends Error {}

/** The command line or the configuration is wrong. */
export class UsageError extends ForebayError {}

/** A storage failure with an errno name as its code, like those of Node's own `fs`. */
export class IoError extends ForebayError {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/** The failure of a system call that was not made through Node. */
export function systemError(errno: number, call: string): IoError {
  const [code, meaning] = describeErrno(errno);
  return new IoError(code, `${code}: ${meaning}, ${call}`);
}

/** Use this and not `error.code`, because it also names the errnos that Node does not. */
export function errorCode(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return describeNameless(error)?.[0] ?? (typeof code === 'string' ? code : undefined);
}

export function errorMessage(error: unknown): string {
  const message = error instanceof Error ? error.message : String(error);
  const description = describeNameless(error);
  return description ? message.replace(NAMELESS, description.join(': ')) : message;
}

function describeNameless(error: unknown): [code: string, meaning: string] | undefined {
  const { code, errno } = (error ?? {}) as { code?: unknown; errno?: unknown };
  return typeof code === 'string' && NAMELESS.test(code) && typeof errno === 'number'
    ? describeErrno(Math.abs(errno))
    : undefined;
}

function describeErrno(errno: number): [code: string, meaning: string] {
  const known = getSystemErrorMap().get(-errno);
  if (known) return known;
  const code = Object.entries(constants.errno).find(([, value]) => value === errno)?.[0] ?? 'EIO';
  return [code, MEANINGS[code] ?? `system error ${errno}`];
}

/** A full file system and an exhausted quota count alike. */
export function isOutOfSpace(error: unknown): boolean {
  const code = errorCode(error);
  return code === 'ENOSPC' || code === 'EDQUOT';
}

const MISSING = ['ENOENT'];

/**
 * Gives `undefined` where the file that an operation needs does not exist.
 * @param codes the errors that mean that it is not there
 */
export async function unlessMissing<T>(
  operation: Promise<T>,
  codes: readonly string[] = MISSING,
): Promise<T | undefined> {
  try {
    return await operation;
  } catch (error) {
    if (codes.includes(errorCode(error) ?? '')) return undefined;
    throw error;
  }
}

/** Runs a further step of opening something, and closes that again if the step fails. */
export async function closeOnFailure<T>(opened: { close(): Promise<void> }, step: () => Promise<T> | T): Promise<T> {
  try {
    return await step();
  } catch (error) {
    await opened.close();
    throw error;
  }
}

/** Does nothing. As a `catch` handler, it marks a step whose failure nothing depends on. */
export function ignore(): void {}

/** A failed assertion. */
class InternalError extends Error {}

/** A failed allocation is a `RangeError` too. V8 gives it no code. */
function isOutOfMemory(error: unknown): boolean {
  return (
    errorCode(error) === 'ERR_MEMORY_ALLOCATION_FAILED' || errorMessage(error) === 'Array buffer allocation failed'
  );
}

/** Whether an error shows a bug in Forebay, and not a failure of storage, the network or the operator. */
export function isBug(error: unknown): boolean {
  if (isOutOfMemory(error)) return false;
  return [InternalError, TypeError, RangeError, ReferenceError].some((kind) => error instanceof kind);
}

/** A `catch` handler for an optional step: a failure of storage is ignored, but a bug is thrown again. */
export function ignoreUnlessBug(error: unknown): undefined {
  if (isBug(error)) throw error;
}

/** Stays on in production: a broken invariant must stop the work before it reaches storage. */
export function assert(condition: boolean, invariant: string): asserts condition {
  if (!condition) throw new InternalError(`internal error: expected that ${invariant}`);
}
