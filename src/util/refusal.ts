import { ForebayError } from './errors.js';

export function refusal(cause: string, fix: string): ForebayError {
  return new ForebayError(`${cause}. Nothing was changed. ${fix}.`);
}
