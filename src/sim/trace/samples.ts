/** Reads the plain CSV format, `time,disk,write_bytes`. Each row covers the time since that disk's previous row. */
import { columnName, RowSplitter, type Row } from './cells.js';
import { quote, RowError } from './problem.js';
import type { Reader } from './requests.js';
import { Convention, readDate, readNumber, toSeconds, type Readings } from './spelling.js';
import { Extent, type DiskBins, type Tally } from './tally.js';

const COLUMNS = { time: ['time', 'timestamp'], disk: ['disk'], write_bytes: ['writebytes'] };
const LONGEST_NAME = 256;
const MOST_WAITING_ROWS = 500_000;
const DAY_SECONDS = 86_400;

interface Sample {
  readonly disk: DiskBins;
  readonly time: Readings;
  readonly isDate: boolean;
  readonly bytes: Readings;
  readonly line: number;
}

/** Returns the required columns that this header lacks. */
export function missingColumns(cells: readonly string[]): string[] {
  return Object.entries(COLUMNS).flatMap(([column, names]) => (findColumn(cells, names) < 0 ? [column] : []));
}

function findColumn(cells: readonly string[], names: readonly string[]): number {
  const given = cells.map(columnName);
  const name = names.find((it) => given.includes(it));
  if (name === undefined) return -1;
  if (given.indexOf(name) === given.lastIndexOf(name)) return given.indexOf(name);
  throw new RowError(`two columns are called ${quote(cells[given.indexOf(name)]!)}. Rename or remove one.`);
}

export class SampleReader implements Reader {
  private readonly rows: RowSplitter;
  private readonly columns: readonly number[];
  private readonly lastNamed: number;
  private readonly dates = new Convention('Write dates with the year first, like 2026-12-21 14:05.');
  private readonly numbers = new Convention('Write numbers without thousands separators, and bytes without decimals.');
  /** Rows whose dates or numbers can be read in two ways. They wait until a later row shows which way is meant. */
  private readonly waiting: Sample[] = [];
  private readonly bareTimes = new Extent();
  private firstLine = 0;

  constructor(
    private readonly header: readonly string[],
    separator: string,
    private readonly tally: Tally,
    private readonly isOnlyFile: boolean,
  ) {
    this.rows = new RowSplitter(separator);
    this.columns = Object.values(COLUMNS).map((names) => findColumn(header, names));
    this.lastNamed = header.findLastIndex((cell) => cell !== '');
  }

  take(text: string, line: number): void {
    const row = this.rows.take(text, line);
    if (!row || this.columns.every((at) => columnName(row.cells[at] ?? '') === columnName(this.header[at]!))) return;
    this.firstLine ||= row.line;
    this.waiting.push(this.read(row));
    if (this.waiting.length < MOST_WAITING_ROWS && (this.dates.isOpen || this.numbers.isOpen)) return;
    this.release();
  }

  finish(): void {
    this.rows.finish();
    if (this.dates.isOpen && this.isOnlyFile && this.isAllOneDay()) this.dates.assumeFirst();
    this.release();
    const { first, last } = this.bareTimes;
    // A spreadsheet may have written dates as days since 1900, like 46377, or packed, like 20261221.
    const areSerialDays = first > 36_526 && last < 73_050 && last - first <= 366;
    const arePackedDays = [first, last].every((time) => /^20\d\d(?:0[1-9]|1[0-2])[0-3]\d$/.test(String(time)));
    if (first < last && (areSerialDays || arePackedDays))
      throw new RowError(
        `times like ${first} may be dates or seconds. Write dates like 2026-12-21 14:05, or count seconds from 0.`,
        this.firstLine,
      );
  }

  private read({ cells, line }: Row): Sample {
    const lastFilled = cells.findLastIndex((cell) => cell !== '');
    if (lastFilled > (cells.length > this.header.length ? Math.max(...this.columns) : this.lastNamed))
      throw new RowError(
        `it has more cells than the header. Put quotes around a value with ${quote(this.rows.separator)} in it.`,
      );
    const values = this.columns.map((at) => cells[at] ?? '');
    if (values.includes(''))
      throw new RowError(`it has no ${Object.keys(COLUMNS)[values.indexOf('')]}. Fill that in, or remove the row.`);
    const [timeText, name, bytesText] = values as [string, string, string];
    if (name.length > LONGEST_NAME || name.includes('\n'))
      throw new RowError(
        `${quote(name)} is not a disk's name. Use one line of up to ${LONGEST_NAME} characters.`,
        line,
      );

    const bytes = readNumber(bytesText);
    if (!bytes) throw new RowError(`${quote(bytesText)} is not a number of bytes. Write it like 1048576, from 0 up.`);
    this.numbers.observe(bytes, bytesText, line);
    const number = readNumber(timeText);
    if (number) this.numbers.observe(number, timeText, line);
    const time = number ? toSeconds(number, timeText) : readDate(timeText);
    if (!number) this.dates.observe(time, timeText, line);
    return { disk: this.tally.disk(`plain ${name}`, true), time, isDate: !number, bytes, line };
  }

  private release(): void {
    // A spreadsheet that uses a decimal comma does not separate cells with commas, so here a comma marks thousands.
    if (this.numbers.isOpen && this.rows.separator === ',' && this.numbers.doubt?.text.includes(','))
      this.numbers.assumeFirst();
    for (const convention of [this.dates, this.numbers]) if (convention.isOpen) throw convention.refusal();
    for (const { disk, time, isDate, bytes, line } of this.waiting.splice(0)) {
      const seconds = (isDate ? this.dates : this.numbers).choose(time);
      if (!isDate) this.bareTimes.include(seconds);
      this.tally.add(disk, seconds, Math.round(this.numbers.choose(bytes)), line);
    }
  }

  /** If all rows are of one day, swapping day and month shifts them all alike, so either reading will do. */
  private isAllOneDay(): boolean {
    const { first, last } = this.tally.files.at(-1)!;
    const days = ({ time }: Sample): string => time.map((seconds) => Math.floor(seconds / DAY_SECONDS)).join();
    return first > last && new Set(this.waiting.map(days)).size === 1;
  }
}
