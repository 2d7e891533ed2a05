/** Format versions, which keep an older Forebay from misreading what a newer one has stored. See `docs/formats.md`. */
import { ForebayError } from './errors.js';

/** The newest format that this Forebay reads, and so the highest level to which it can raise a catalog. */
export const FORMAT_VERSION = 2;

/**
 * Each file states the oldest version that can read it, so that a cluster can be upgraded one host at a time. Most frames,
 * difference files and most documents have not changed since this one.
 */
export const FIRST_FORMAT_VERSION = 1;

/** The file is not damaged, so code that handles damage must not drop it, repair it or go on without it. */
export class NewerFormatError extends ForebayError {
  constructor(path: string, sign: string) {
    super(`${path} was written by a newer Forebay: ${sign}. It is left as it is. Upgrade Forebay on this host.`);
  }
}

/** @param newest the newest version that this Forebay knows for that kind of file */
export function refuseNewerVersion(path: string, version: number, newest = FIRST_FORMAT_VERSION): void {
  if (version > newest)
    throw new NewerFormatError(path, `it has format version ${version}, and this one reads up to ${newest}`);
}

/** A `catch` handler that ignores every failure except a newer format. */
export function ignoreUnlessNewer(error: unknown): undefined {
  if (error instanceof NewerFormatError) throw error;
}
