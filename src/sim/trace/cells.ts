/** Splits the lines of a CSV into cells. */
import { CsvError, parse } from 'csv-parse/sync';
import { RowError } from './problem.js';

export const SEPARATORS = [',', ';', '\t', '|'];
const MOST_LINES_IN_ROW = 100;
const BAD_QUOTES = 'a quotation mark is not paired. Put a whole cell in quotes, and double any quote inside it.';

export interface Row {
  readonly cells: readonly string[];
  readonly line: number;
}

/** Returns `undefined` if the text ends inside quotes. */
export function splitCells(text: string, separator: string, line?: number): string[] | undefined {
  // Nearly every row is simple, and calling the parser for each would take twenty times as long.
  const cells = text.split(separator).map((cell) => cell.trim());
  if (!text.includes('"')) return cells;
  if (cells.every((cell) => /^(?:"[^"]*"|[^"]*)$/.test(cell))) return cells.map((it) => it.replaceAll('"', '').trim());
  try {
    const [parsed = []] = parse(text, { delimiter: separator, record_delimiter: '\0', trim: true });
    return parsed.map((cell) => cell.trim());
  } catch (error) {
    if (error instanceof CsvError && error.code === 'CSV_QUOTE_NOT_CLOSED') return undefined;
    throw new RowError(BAD_QUOTES, line);
  }
}

/** Joins the lines of a row in which a quoted cell has line breaks. */
export class RowSplitter {
  private open: { text: string; line: number } | undefined;

  constructor(readonly separator: string) {}

  /** Takes the next line, and returns the row that it completes, unless that row is blank. */
  take(more: string, moreLine: number): Row | undefined {
    const text = this.open ? `${this.open.text}\n${more}` : more;
    const line = this.open?.line ?? moreLine;
    if (moreLine - line >= MOST_LINES_IN_ROW)
      throw new RowError(`a row may have ${MOST_LINES_IN_ROW} lines, so it seems that ${BAD_QUOTES}`, line);
    const cells = this.open && !more.includes('"') ? undefined : splitCells(text, this.separator, line);
    this.open = cells ? undefined : { text, line };
    return cells?.some((cell) => cell !== '') ? { cells, line } : undefined;
  }

  finish(): void {
    if (this.open) throw new RowError(BAD_QUOTES, this.open.line);
  }
}

/** `Write Bytes`, `write_bytes` and `writeBytes` are one name. */
export function columnName(cell: string): string {
  return cell.toLowerCase().replace(/[\s_#-]/g, '');
}
