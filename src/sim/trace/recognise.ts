/** Tells a trace's format from its first lines. */
import { SEPARATORS, splitCells } from './cells.js';
import { quote, RowError } from './problem.js';
import { fioReader, requestReader, type Reader } from './requests.js';
import { missingColumns, SampleReader } from './samples.js';
import type { Tally } from './tally.js';

const MOST_TITLE_LINES = 20;
const FORMATS =
  'A trace is a CSV with the header time,disk,write_bytes, a CloudPhysics, MSR Cambridge or Alibaba trace, or a fio iolog.';

/** Skips title lines until a line shows the format, and then hands all lines to that format's reader. */
export class AnyReader implements Reader {
  private reader: Reader | undefined;
  private separators = SEPARATORS;
  private readonly titles: { text: string; line: number }[] = [];
  private nearMiss: RowError | undefined;

  constructor(
    private readonly tally: Tally,
    private readonly isOnlyFile: boolean,
  ) {}

  take(text: string, line: number): void {
    if (this.reader) return this.reader.take(text, line);
    if (/^[\s,;|"]*$/.test(text)) return;
    const [, declared] = /^"?sep=(.)/i.exec(text) ?? [];
    if (declared) this.separators = [declared, ...SEPARATORS];
    else this.reader = this.recognise(text, line);
    if (this.reader) {
      const stray = this.titles.find((title) => looksLikeRow(title.text));
      if (stray)
        throw new RowError(
          `${quote(stray.text)} looks like a row, but the trace starts on line ${line}. Correct, move or remove it.`,
          stray.line,
        );
      this.reader.take(text, line);
    } else if (!declared && this.titles.push({ text, line }) > MOST_TITLE_LINES) this.finish();
  }

  finish(): void {
    if (this.reader) return this.reader.finish();
    const [first] = this.titles;
    if (!first) throw new RowError(`the file is empty. ${FORMATS}`, 1);
    throw this.nearMiss ?? new RowError(`${quote(first.text)} starts no known format. ${FORMATS}`, first.line);
  }

  private recognise(text: string, line: number): Reader | undefined {
    for (const separator of this.separators) {
      const cells = tryCells(text, separator);
      const missing = missingColumns(cells);
      if (missing.length === 0) return new SampleReader(cells, separator, this.tally, this.isOnlyFile);
      const reader = requestReader(cells, separator, this.tally);
      if (reader) return reader;
      if (missing.length === 1)
        this.nearMiss ??= new RowError(`the header has no column ${missing[0]}. ${FORMATS}`, line);
    }
    return fioReader(text, this.tally);
  }
}

/** With the wrong separator the quotes may be in the wrong places. That gives no cells, and is not an error. */
function tryCells(text: string, separator: string): string[] {
  try {
    return splitCells(text, separator) ?? [];
  } catch {
    return [];
  }
}

function looksLikeRow(text: string): boolean {
  const isRow = (cells: string[]): boolean => cells.length > 2 && cells.filter((cell) => /^\d/.test(cell)).length > 1;
  return !text.startsWith('#') && SEPARATORS.some((separator) => isRow(tryCells(text, separator)));
}
