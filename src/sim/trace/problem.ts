import { UsageError } from '../../util/errors.js';

/** A mistake in a row of a trace. Without `line`, it is about the row that is being read. */
export class RowError extends UsageError {
  constructor(
    message: string,
    readonly line?: number,
  ) {
    super(message);
  }
}

export function quote(text: string): string {
  return JSON.stringify(text.length > 60 ? `${text.slice(0, 60)}...` : text);
}
