import type { Log } from '../log/log.js';
import { payloadPosition, type LogRecord } from '../log/record.js';
import type { Segment } from '../log/segment.js';
import { errorMessage, isBug } from '../util/errors.js';
import { formatRange } from '../util/units.js';

export interface Scrubbed {
  checkedBytes: number;
  problems: number;
  /** The first problem that was found. */
  problem: string | undefined;
}

/**
 * Reads all that is staged now, one call at a time, and verifies its checksums. What is damaged in one replica is repaired
 * from the other. When the signal is aborted, it gives what it has found so far.
 */
export async function scrubLog(log: Log, signal: AbortSignal): Promise<Scrubbed> {
  const found: Scrubbed = { checkedBytes: 0, problems: 0, problem: undefined };
  const note = (problem: string): void => {
    found.problems++;
    found.problem ??= problem;
  };
  for (const segment of log.dirtySegments()) {
    const isNeeded = (sequence: number): boolean => !signal.aborted && sequence >= log.checkpointSequence;
    if (!isNeeded(segment.endSequence - 1)) continue;
    segment.pin();
    try {
      const endSequence = segment.endSequence;
      const records = await segment.readRecords(log.checkpointSequence);
      const isComplete = (records.at(-1)?.sequence ?? 0) >= endSequence - 1;
      const hasGap = records.some((record, index) => record.sequence !== records[0]!.sequence + index);
      if ((hasGap || !isComplete) && isNeeded(endSequence - 1)) note(`records are unreadable in ${segment.path}`);
      for (const record of records)
        if (isNeeded(record.sequence)) found.checkedBytes += await check(segment, record, note);
    } catch (error) {
      if (isBug(error)) throw error;
      if (!signal.aborted) note(errorMessage(error));
    } finally {
      segment.unpin();
    }
  }
  return found;
}

async function check(segment: Segment, record: LogRecord, note: (problem: string) => void): Promise<number> {
  const writes = record.entries.filter(({ kind }) => kind === 'write');
  if (!(await segment.reconcile(record))) {
    for (const { offset, length, at } of writes) {
      await segment
        .read(payloadPosition(record) + at, length)
        .catch((error: unknown) => note(`${formatRange(offset, length)}: ${errorMessage(error)}`));
    }
  }
  return writes.reduce((bytes, { length }) => bytes + length, 0);
}
