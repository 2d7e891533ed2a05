/**
 * The issued mark says how far destaging may have got: no record from the mark on has touched the image. It is stored
 * before each round, whereas the checkpoint is stored after it. A snapshot of a past time can be taken only at or after
 * the mark, because the image may already hold the records before it.
 */
import { dirname } from 'node:path';
import type { Environment } from '../io/environment.js';
import { unlessMissing } from '../util/errors.js';
import type { Mark, StoredLog } from './layout.js';
import { dateOf, type LogRecord } from './record.js';
import { readRegister, registerPath, type Register } from './register.js';

/** How far the stored mark may run ahead, so that quick rounds need not each store it. */
const AHEAD_RECORDS = 4096;
const NO_TIME = Number.MAX_SAFE_INTEGER;

/** Its time is the date of the last record before it. */
export type IssuedMark = Pick<Mark, 'sequence' | 'timeMs'>;

/** Reads the mark of the earlier owners, which must be fenced. If in doubt, the whole log counts as issued. */
export async function readIssued({ clock, files }: Environment, log: StoredLog, end: Mark): Promise<IssuedMark> {
  const latest = log.epochs.at(-1);
  if (!latest) return { sequence: end.sequence, timeMs: clock.wallMs() };
  const stored = await readRegister(files, log, latest, 'issued').catch(() => 'cannot be read');
  return typeof stored === 'string' || stored.sequence > end.sequence || stored.timeMs === NO_TIME ? end : stored;
}

/** Removes the stored mark, so that the whole log counts as issued. Call it before writing to the image without a mark. */
export async function forgetIssued({ files }: Environment, log: StoredLog): Promise<void> {
  const latest = log.epochs.at(-1);
  if (!latest) return;
  const path = registerPath(log, latest, 'issued');
  await files.remove(path);
  await unlessMissing(files.syncDirectory(dirname(path)));
}

/** The current owner's mark. */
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

  /** @param mayRunAhead stores a later mark, which saves the next writes. A successor can then rewind less far. */
  async store(mayRunAhead: boolean): Promise<void> {
    const { mark, stored } = this;
    if (stored === mark || (mayRunAhead && stored && stored.sequence >= mark.sequence)) return;
    const next = mayRunAhead ? { sequence: mark.sequence + AHEAD_RECORDS, timeMs: NO_TIME } : mark;
    this.stored = undefined;
    await this.register.store({ epoch: this.epoch, segment: 0, sequence: next.sequence, timeMs: next.timeMs });
    this.stored = next;
  }
}
