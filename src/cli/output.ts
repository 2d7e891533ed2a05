/** Results go to standard output; logs, progress and questions go to standard error. */
import { once } from 'node:events';
import { createInterface } from 'node:readline/promises';
import cliProgress from 'cli-progress';
import { ForebayError, UsageError } from '../util/errors.js';
import type { Logger } from '../util/logger.js';
import type { ProgressListener } from '../util/progress.js';
import { formatSize, MiB } from '../util/units.js';

const { Format, Presets, SingleBar } = cliProgress;

const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'];
const PLAIN_PROGRESS_EVERY_MS = 5000;

export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

/** For output of any length: waits while the reader is behind, and fails when it has gone. */
export async function printPiece(text: string): Promise<void> {
  if (process.stdout.destroyed) throw new ForebayError('standard output was closed');
  if (!process.stdout.write(text)) await once(process.stdout, 'drain');
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value, null, 2));
}

/** Prints JSON if that was asked for, and else the text. */
export function report({ json }: { json?: boolean }, value: unknown, text: string): void {
  if (json) printJson(value);
  else print(text);
}

export function formatTable(rows: readonly (readonly string[])[]): string {
  const widths = rows[0]?.map((_, column) => rows.reduce((most, row) => Math.max(most, row[column]!.length), 0)) ?? [];
  return rows
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column]!))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

/** Readable on a terminal, JSON lines otherwise. */
export async function createLogger(): Promise<Logger> {
  const level = process.env.FOREBAY_LOG_LEVEL || 'info';
  if (!LOG_LEVELS.includes(level)) throw new UsageError(`FOREBAY_LOG_LEVEL must be one of ${LOG_LEVELS.join(', ')}.`);
  const { pino } = await import('pino');
  if (process.stderr.isTTY) {
    const { prettyFactory } = await import('pino-pretty');
    const prettify = prettyFactory({ ignore: 'pid,hostname', singleLine: true });
    return pino<never, boolean>({ level }, { write: (line) => process.stderr.write(prettify(line)) });
  }
  // If the reader of standard error stalls, lines are dropped so that they do not pile up in memory.
  return pino<never, boolean>(
    { level },
    { write: (line) => process.stderr.writableLength < MiB && process.stderr.write(line) },
  );
}

/** Runs long work, such as a drain, behind a progress bar. Without a terminal it logs the progress now and then. */
export async function showingProgress<T>(
  logger: Logger,
  disk: string,
  work: (onProgress: ProgressListener) => Promise<T>,
  doing = 'draining',
): Promise<T> {
  if (!process.stderr.isTTY) {
    let loggedAtMs = performance.now();
    return work((progress) => {
      if (performance.now() - loggedAtMs < PLAIN_PROGRESS_EVERY_MS) return;
      loggedAtMs = performance.now();
      logger.info({ disk, ...progress }, doing);
    });
  }
  const format = `${doing} {disk} {bar} {percentage}%  {done} of {all}  {eta_formatted} left`;
  const bar = new SingleBar({ format, barsize: 24, etaBuffer: 50, linewrap: true, formatTime }, Presets.shades_classic);
  try {
    return await work(({ doneBytes, totalBytes }) => {
      const labels = { disk, done: formatSize(doneBytes), all: formatSize(totalBytes) };
      if (bar.isActive) bar.update(doneBytes, labels);
      else if (totalBytes > 0) bar.start(totalBytes, doneBytes, labels);
    });
  } finally {
    bar.stop();
  }
}

/** Before there is any progress, cli-progress passes a word instead of the time that is left. */
function formatTime(...given: Parameters<typeof Format.TimeFormat>): string {
  return Number.isFinite(given[0]) ? Format.TimeFormat(...given) : '?';
}

/** Asks before something is destroyed, unless `--yes` was given. */
export async function confirm(consequence: string, yes: boolean | undefined): Promise<void> {
  if (yes) return;
  if (!process.stdin.isTTY) throw new UsageError(`${consequence} Nothing was changed. Add --yes to go ahead.`);
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await Promise.race([
    terminal.question(`${consequence} Go ahead? [y/N] `),
    once(terminal, 'close'),
  ]).catch(() => '');
  terminal.close();
  if (!/^y(es)?$/i.test(String(answer).trim())) throw new ForebayError('nothing was changed.');
}
