/** Reads a whole log, payloads too, for the tools that verify and salvage. */
import { BLOCK_BYTES, type Files } from '../io/files.js';
import type { StoredLog } from '../log/layout.js';
import { LogReader, type Damage, type Finding } from '../log/reader.js';
import { payloadPosition, type Entry, type LogRecord } from '../log/record.js';
import { readRegister } from '../log/register.js';
import type { Segment } from '../log/segment.js';
import { errorCode, ignore } from '../util/errors.js';
import type { Range } from '../util/range-set.js';
import { formatRange, roundDown } from '../util/units.js';

/** Damage, with the part of the disk that it affects where that is known. */
export interface Loss extends Damage {
  readonly range?: Range;
}

export type Inspection =
  | { readonly kind: 'record'; readonly segment: Segment; readonly record: LogRecord }
  | ({ readonly kind: 'damage' } & Loss)
  | Extract<Finding, { kind: 'torn' }>;

/** Yields a log's records in order. Each segment stays open until the next one is reached. */
export async function* inspectLog(files: Files, log: StoredLog, whileWritten: boolean): AsyncGenerator<Inspection> {
  for await (const finding of new LogReader(files, log, whileWritten).read()) {
    if (finding.kind === 'damage' || finding.kind === 'torn') yield finding;
    if (finding.kind !== 'segment') continue;
    try {
      for (const record of finding.records) yield { kind: 'record', segment: finding.segment, record };
    } finally {
      await finding.segment.file.close();
    }
  }
}

/** Like `inspectLog`, but can check the payloads too, and is safe beside a running owner. */
export async function* checkLog(
  files: Files,
  log: StoredLog,
  { whileWritten, withPayloads }: { whileWritten: boolean; withPayloads: boolean },
): AsyncGenerator<Inspection> {
  // A running owner recycles the segments behind its checkpoint, and to a reader that looks like damage.
  const counts = async ({ sequence }: Damage): Promise<boolean> => {
    if (!whileWritten) return true;
    const checkpoint = await readRegister(files, log, log.epochs.at(-1)!, 'checkpoint');
    return typeof checkpoint === 'string' || sequence >= checkpoint.sequence;
  };
  for await (const found of inspectLog(files, log, whileWritten)) {
    if (found.kind !== 'damage' || (await counts(found))) yield found;
    if (found.kind !== 'record' || !withPayloads) continue;
    for (const loss of await findLosses(found.segment, found.record)) {
      if (await counts(loss)) yield { kind: 'damage', ...loss };
    }
  }
}

async function findLosses(segment: Segment, record: LogRecord): Promise<Loss[]> {
  const losses: Loss[] = [];
  if (await segment.read(payloadPosition(record), record.checksums.length * BLOCK_BYTES).catch(ignore)) return losses;
  for (const entry of record.entries) {
    if (entry.kind === 'write') losses.push(...(await readWhatIsWhole(segment, record, entry)));
  }
  return losses;
}

/**
 * Reads a write's data. It passes the intact parts to `onData`, and returns the damaged ones, which it finds by halving
 * the range.
 */
export async function readWhatIsWhole(
  segment: Segment,
  record: LogRecord,
  entry: Entry,
  onData?: (offset: number, data: Buffer) => Promise<void>,
): Promise<Loss[]> {
  const start = payloadPosition(record) + entry.at;
  const lost: { offset: number; length: number }[] = [];
  const readRange = async (from: number, to: number): Promise<void> => {
    const offset = entry.offset + from - start;
    const data = await segment.read(from, to - from).catch((error: unknown) => {
      if (errorCode(error) !== 'EIO') throw error;
    });
    if (data) return onData?.(offset, data);
    const middle = Math.max(
      roundDown(Math.floor((from + to) / 2), BLOCK_BYTES),
      roundDown(from, BLOCK_BYTES) + BLOCK_BYTES,
    );
    const last = lost.at(-1);
    if (middle < to) {
      await readRange(from, middle);
      await readRange(middle, to);
    } else if (last && last.offset + last.length === offset) last.length += to - from;
    else lost.push({ offset, length: to - from });
  };
  await readRange(start, start + entry.length);
  return lost.map((range) => ({
    path: segment.path,
    sequence: record.sequence,
    problem: `the data of record ${record.sequence} for ${formatRange(range.offset, range.length)} of the disk is damaged`,
    range,
  }));
}
