import { UsageError } from './errors.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;
export const TiB = 1024 * GiB;

const SIZE_PREFIXES = 'kmgtp';
const DURATION_UNITS_MS = new Map([
  ['ms', 1],
  ['s', 1000],
  ['m', 60_000],
  ['min', 60_000],
  ['h', 3_600_000],
  ['d', 86_400_000],
]);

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
  const unitMs = DURATION_UNITS_MS.get(unit);
  if (unitMs === undefined) {
    throw new UsageError(`"${text}" is not a duration. Write it with a unit, like 500ms, 30s, 15m or 1h.`);
  }
  return Math.round(Number(amount) * unitMs);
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
  return `${Number((ms / 3_600_000).toFixed(1))}h`;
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
