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

export function errorCode(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

export function errorMessage(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function isOutOfSpace(error: unknown): boolean {
  const code = errorCode(error);
  return code === 'ENOSPC' || code === 'EDQUOT';
}

/** Gives `undefined` where the file that an operation needs does not exist. */
export async function unlessMissing<T>(operation: Promise<T>): Promise<T | undefined> {
  try {
    return await operation;
  } catch (error) {
    if (errorCode(error) === 'ENOENT') return undefined;
    throw error;
  }
}

/** For the failure of a clean-up step that nothing depends on. */
export function ignore(): void {}

/** Stays on in production: a broken invariant must stop the work before it reaches storage. */
export function assert(condition: boolean, invariant: string): asserts condition {
  if (!condition) throw new Error(`internal error: expected that ${invariant}`);
}
