import { ForebayError } from './errors.js';

/** The error for a command that is turned down before it has changed anything. Give both parts without a full stop. */
export function refusal(cause: string, fix: string): ForebayError {
  return new ForebayError(`${cause}. Nothing was changed. ${fix}.`);
}
