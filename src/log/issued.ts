import { dirname } from 'node:path';
import type { Environment } from '../io/environment.js';
import { unlessMissing } from '../util/errors.js';
import type { Mark, StoredLog } from './layout.js';
import { dateOf } from './record.js';
import type { LogRecord } from './record.js';
import { readRegister, registerPath } from './register.js';
import type { Register } from './register.js';

/** How far the stored mark may run ahead, so that quick rounds need not each store it. */
const AHEAD_RECORDS = 4096;
const NO_TIME = Number.MAX_SAFE_INTEGER;

/** Where the records end that may have been issued to the image. Its time is the date of the last of them. */
export type IssuedMark = Pick<Mark, 'sequence' | 'timeMs'>;

/** What earlier owners may have issued. They must be fenced. */
export async function readIssued({ clock, files }: Environment, log: StoredLog, end: Mark): Promise<IssuedMark> {
  const latest = log.epochs.at(-1);
  if (!latest) return { sequence: end.sequence, timeMs: clock.wallMs() };
  const stored = await readRegister(files, log, latest, 'issued').catch(() => 'cannot be read');
  return typeof stored === 'string' || stored.sequence > end.sequence || stored.timeMs === NO_TIME ? end : stored;
}

/** For one who writes records to the image without keeping the mark. All of them count as issued from then on. */
export async function forgetIssued({ files }: Environment, log: StoredLog): Promise<void> {
  const latest = log.epochs.at(-1);
  if (!latest) return;
  const path = registerPath(log, latest, 'issued');
  await files.remove(path);
  await unlessMissing(files.syncDirectory(dirname(path)));
}

/** Keeps that mark, and has it in the pool before each round. A snapshot of the past must lie behind it. */
export class Issued {
  private stored: IssuedMark | undefined;

  constructor(
    private readonly register: Register,
    private readonly epoch: number,
    public mark: IssuedMark,
  ) {
    this.stored = mark;
  }

  /** Called as soon as a round is chosen. */
  advance(last: LogRecord): void {
    if (last.sequence < this.mark.sequence) return;
    this.mark = { sequence: last.sequence + 1, timeMs: dateOf(last) };
  }

  /** @param mayRunAhead spares later calls their writes, at the cost of a successor's reach into the past */
  async store(mayRunAhead: boolean): Promise<void> {
    const { mark, stored } = this;
    if (stored === mark || (mayRunAhead && stored && stored.sequence >= mark.sequence)) return;
    const next = mayRunAhead ? { sequence: mark.sequence + AHEAD_RECORDS, timeMs: NO_TIME } : mark;
    this.stored = undefined;
    await this.register.store({ epoch: this.epoch, segment: 0, sequence: next.sequence, timeMs: next.timeMs });
    this.stored = next;
  }
}
