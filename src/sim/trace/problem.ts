import { UsageError } from '../../util/errors.js';

/** What is wrong with a row. Without `line`, it is the row being read. */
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
