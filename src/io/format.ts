/** How an older Forebay meets what a newer one has stored. `docs/formats.md` has the rules for both. */
import { ForebayError } from './errors.js';

/** Of documents, frames and difference files alike. */
export const FORMAT_VERSION = 1;

/** The file is whole, so nothing that deals with damage may drop it, repair it or go on without it. */
export class NewerFormatError extends ForebayError {
  constructor(path: string, sign: string) {
    super(`${path} was written by a newer Forebay: ${sign}. It is left as it is. Upgrade Forebay on this host.`);
  }
}

export function refuseNewerVersion(path: string, version: number): void {
  if (version > FORMAT_VERSION)
    throw new NewerFormatError(path, `it has format version ${version}, and this one reads up to ${FORMAT_VERSION}`);
}

/** For a caller that can go on after any other failure. */
export function ignoreUnlessNewer(error: unknown): undefined {
  if (error instanceof NewerFormatError) throw error;
}
