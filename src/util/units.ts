/** Sizes, durations, times and rates: parsing what users write, formatting for messages, and a little arithmetic. */
import { UsageError } from './errors.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;
export const TiB = 1024 * GiB;

const SIZE_PREFIXES = 'kmgtp';
const DURATION_UNITS_MS: [spelling: RegExp, ms: number][] = [
  [/^ms$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
];

/** Reads `512M`, `4GiB`, `4 gb` or plain bytes. K and KiB are 1024 bytes, as in `qemu-img`; KB is 1000. */
export function parseSize(text: string): number {
  const match = /^(\d+(?:\.\d+)?)\s*(?:([kmgtp])(ib?|b)?|b)?$/.exec(text.trim().toLowerCase());
  const [, amount = '', prefix, suffix] = match ?? [];
  if (!match || (prefix === undefined && amount.includes('.'))) {
    throw new UsageError(`"${text}" is not a size. Write it like 512M, 4GiB or 4 GB, or as whole bytes.`);
  }
  const power = prefix === undefined ? 0 : SIZE_PREFIXES.indexOf(prefix) + 1;
  const bytes = Math.round(Number(amount) * (suffix === 'b' ? 1000 : 1024) ** power);
  if (!Number.isSafeInteger(bytes)) throw new UsageError(`"${text}" is too large. Sizes must be under 8 PiB.`);
  return bytes;
}

/** Reads `500ms`, `30s`, `15m`, `1h` or `2d`, and returns milliseconds. */
export function parseDuration(text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]+)$/.exec(text.trim().toLowerCase()) ?? [];
  const unitMs = DURATION_UNITS_MS.find(([spelling]) => spelling.test(unit))?.[1];
  if (unitMs === undefined) {
    throw new UsageError(`"${text}" is not a duration. Write it with a unit, like 500ms, 30s, 15m or 1h.`);
  }
  return Math.round(Number(amount) * unitMs);
}

/** Reads `now`, `5m ago` or ISO 8601, which is local time unless it names a zone. Returns Unix milliseconds. */
export function parseTime(text: string, nowMs: number): number {
  const spelt = text.trim().toUpperCase();
  if (spelt === 'NOW') return nowMs;
  if (spelt.endsWith('AGO')) return nowMs - parseDuration(text.trim().slice(0, -3).trim());
  const [, date, time, zone = ''] =
    /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(Z|[+-]\d\d(?::?\d\d)?)?$/.exec(spelt) ?? [];
  const timeMs = Date.parse(`${date}T${time?.replace(',', '.')}${zone.length === 3 ? `${zone}:00` : zone}`);
  // Check the day too, because `Date` would read 30 February as a day in March.
  if (timeMs >= 0 && new Date(`${date}T00:00Z`).toISOString().startsWith(date!)) return timeMs;
  throw new UsageError(`"${text}" is not a time. Write it like 2026-03-01T14:30:00Z, "5m ago" or now.`);
}

/** Reads a size with `/s` or `/min`, and returns bytes per second. */
export function parseRate(text: string): number {
  const [, size, unit] = /^([^/]+)\/\s*(s|sec|min)$/.exec(text.trim().toLowerCase()) ?? [];
  if (size === undefined) throw new UsageError(`"${text}" is not a rate. Write it like 80MiB/s or 200MB/min.`);
  return parseSize(size) / (unit === 'min' ? 60 : 1);
}

/** Makes a parser refuse what lies outside a range. */
export function within(
  parse: (text: string) => number,
  format: (value: number) => string,
  least: number,
  most: number,
): (text: string) => number {
  return (text) => {
    const value = parse(text);
    if (value < least || value > most) throw new UsageError(`It must be from ${format(least)} to ${format(most)}.`);
    return value;
  };
}

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    const value = /^\d+$/.test(text.trim()) ? Number(text) : NaN;
    if (value >= least && value <= most) return value;
    throw new UsageError(`Write a whole number from ${least} to ${most}.`);
  };
}

export const parseTimeSpan = within(parseDuration, formatDuration, 100, 7 * 86_400_000);
export const parseRateLimit = within(parseRate, formatRate, KiB, TiB);

export function formatRate(bytesPerSecond: number): string {
  return `${formatSize(bytesPerSecond)}/s`;
}

export function formatSize(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), SIZE_PREFIXES.length);
  if (power === 0) return `${Math.round(bytes)} B`;
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${SIZE_PREFIXES.charAt(power - 1).toUpperCase()}iB`;
}

export function formatDuration(ms: number): string {
  if (ms < 1000) return `${Math.round(ms)}ms`;
  if (ms < 60_000) return `${Number((ms / 1000).toFixed(1))}s`;
  if (ms < 3_600_000) return `${Number((ms / 60_000).toFixed(1))}m`;
  if (ms < 3 * 86_400_000) return `${Number((ms / 3_600_000).toFixed(1))}h`;
  return `${Number((ms / 86_400_000).toFixed(1))}d`;
}

export function formatRange(offset: number, length: number): string {
  return `bytes ${offset}-${offset + length - 1}`;
}

export function roundUp(value: number, multiple: number): number {
  return Math.ceil(value / multiple) * multiple;
}

export function roundDown(value: number, multiple: number): number {
  return value - (value % multiple);
}

export function clamp(value: number, least: number, most: number): number {
  return Math.min(Math.max(value, least), most);
}

/** Cuts a range into pieces of at most `pieceBytes`. */
export function* pieces(
  offset: number,
  length: number,
  pieceBytes: number,
): Generator<[offset: number, length: number]> {
  for (let done = 0; done < length; done += pieceBytes) yield [offset + done, Math.min(pieceBytes, length - done)];
}
