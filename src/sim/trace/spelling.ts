/**
 * Reads numbers and times as exports and spreadsheets write them. Nothing here depends on the machine's zone or locale.
 */
import { quote, RowError } from './problem.js';

/**
 * A cell's value under each of two conventions, or NaN where one cannot have written it. For a number they are a
 * decimal point and a decimal comma; for a date, day first and month first.
 */
export type Readings = readonly [number, number];

const MONTHS = 'january february march april may june july august september october november december'.split(' ');
const WEEKDAY = /^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? /;
const CLOCK = /(?:t|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?(.*)$/;
const ZONE = /^(?:z|utc|gmt)?(?:([+-])([01]?\d):?([0-5]\d)?(?: utc)?)?$/;
/** Seconds since 1970, from 1989 to 2103. The range is so narrow that a timestamp fits it in only one unit. */
const EPOCH_SECONDS = { least: 6e8, most: 4.2e9 };

export function readNumber(text: string): Readings | undefined {
  if (/^\d+$/.test(text)) return [Number(text), Number(text)];
  const bare = text.replace(/^\+?[1-9]\d{0,2}(?:[\s'’]\d{3})+(?!\d)|^\+/, (digits) => digits.replace(/\D/g, ''));
  const withPoint = (it: string): number =>
    /^(?:[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?|\d+(?:\.\d+)?(?:e[+-]?\d+)?)$/i.test(it)
      ? Number(it.replaceAll(',', ''))
      : NaN;
  return possible([withPoint(bare), withPoint(bare.replace(/[.,]/g, (mark) => (mark === '.' ? ',' : '.')))]);
}

/**
 * Converts a numeric time to seconds. It may be seconds from any start, or milli-, micro- or nanoseconds since 1970.
 */
export function toSeconds(time: Readings, text: string): Readings {
  if (/^\d(?:[.,]\d{1,5})?e\+(?:09|1\d)$/i.test(text))
    throw new RowError(`the time ${quote(text)} was rounded by a spreadsheet. Export it with all its digits.`);
  const { least, most } = EPOCH_SECONDS;
  const scale = (value: number): number =>
    value < most ? value : ([value / 1e3, value / 1e6, value / 1e9].find((it) => it >= least && it < most) ?? NaN);
  const readings = possible([scale(time[0]), scale(time[1])]);
  if (!readings) throw notATime(text);
  return readings;
}

/** Reads a date as seconds since 1970. A time without a zone is taken as UTC. */
export function readDate(text: string): Readings {
  const tidy = text.toLowerCase().replace(/\s+/g, ' ').replace(WEEKDAY, '');
  const clock = CLOCK.exec(tidy);
  const seconds = clock ? secondsIntoDay(clock) : 0;
  const [dayFirst, monthFirst = dayFirst] = readDay(tidy.slice(0, clock?.index));
  const readings = possible([dayFirst + seconds, monthFirst + seconds]);
  if (!readings) throw notATime(text);
  return readings;
}

function readDay(text: string): [number, number?] {
  const [, a = '', mark, b = '', c = ''] = /^([a-z]+|\d+)([-/. ]) ?([a-z]+|\d+)[-/.,]? ?\b(\d+)$/.exec(text) ?? [];
  if (/^\d{4}$/.test(a)) return [midnight(a, b, c)];
  if (/^[a-z]/.test(a)) return [midnight(c, a, b)];
  // Nobody writes the month first with dots.
  if (/^[a-z]/.test(b) || mark === '.') return [midnight(c, b, a)];
  // A date like 26-12-21 is refused, since it could also begin with its year.
  if (mark !== '/' && c.length !== 4) return [NaN];
  return [midnight(c, b, a), midnight(c, a, b)];
}

function midnight(year: string, month: string, day: string): number {
  if (!/^(?:\d\d|[12]\d{3})$/.test(year)) return NaN;
  const index = /^[a-z]{3}/.test(month) ? MONTHS.findIndex((name) => name.startsWith(month)) : Number(month) - 1;
  const date = new Date(Date.UTC(Number(year.padStart(4, '20')), index, Number(day)));
  return date.getUTCMonth() === index && date.getUTCDate() === Number(day) ? date.getTime() / 1000 : NaN;
}

function secondsIntoDay([, h, m, s = '0', half, zoneText = '']: RegExpExecArray): number {
  const [hours, minutes, seconds] = [Number(h), Number(m), Number(s.replace(',', '.'))];
  const zone = ZONE.exec(zoneText);
  if (!zone || hours > (half ? 12 : 23) || minutes > 59 || seconds >= 61) return NaN;
  const zoneMinutes = (zone[1] === '-' ? -1 : 1) * (Number(zone[2] ?? 0) * 60 + Number(zone[3] ?? 0));
  return ((half ? (hours % 12) + (half === 'p' ? 12 : 0) : hours) * 60 + minutes - zoneMinutes) * 60 + seconds;
}

function possible(readings: Readings): Readings | undefined {
  return readings.every(Number.isNaN) ? undefined : readings;
}

function notATime(text: string): RowError {
  return new RowError(
    `${quote(text)} is not a time. Write it like 2026-12-21 14:05:00 or 2026-12-21T14:05+01:00, or as seconds.`,
  );
}

/** Learns which of two conventions a file follows, from the cells that only one of them can have written. */
export class Convention {
  private readonly shown = new Set<0 | 1>();
  /** The first cell that can be read both ways. */
  doubt: { text: string; line: number } | undefined;

  constructor(private readonly advice: string) {}

  get isOpen(): boolean {
    return this.doubt !== undefined && this.shown.size === 0;
  }

  observe([first, second]: Readings, text: string, line: number): void {
    if (first === second) return;
    if (Number.isNaN(first)) this.shown.add(1);
    else if (Number.isNaN(second)) this.shown.add(0);
    else this.doubt ??= { text, line };
    if (this.doubt && this.shown.size === 2) throw this.refusal();
  }

  assumeFirst(): void {
    this.shown.add(0);
  }

  choose([first, second]: Readings): number {
    return Number.isNaN(first) || (this.shown.has(1) && !Number.isNaN(second)) ? second : first;
  }

  refusal(): RowError {
    const { text, line } = this.doubt!;
    return new RowError(
      `${quote(text)} can be read in two ways, and the other rows do not settle it. ${this.advice}`,
      line,
    );
  }
}
