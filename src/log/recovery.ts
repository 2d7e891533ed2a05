/** Finds what earlier owners left staged in a log, when a disk is opened. */
import type { Environment } from '../io/environment.js';
import type { Files } from '../io/files.js';
import { ForebayError, ignore, IoError } from '../util/errors.js';
import { compareMarks, type Epoch, type Mark, type StoredLog } from './layout.js';
import { LogReader, type Damage, type Finding } from './reader.js';
import type { LogRecord } from './record.js';
import { readRegister } from './register.js';
import { ReplicatedFile } from './replicated-files.js';
import type { Segment } from './segment.js';

export class LogDamagedError extends ForebayError {
  constructor(readonly damage: Damage) {
    super(`${damage.path}: ${damage.problem}`);
  }
}

export interface RecoveredLog {
  readonly segments: Segment[];
  /** The epochs that those segments belong to, each with its end. */
  readonly epochs: Epoch[];
  readonly checkpoint: Mark;
  readonly end: Mark;
}

export type RecordListener = (segment: Segment, record: LogRecord) => void;

/** The older part of a log, read while its owner was still appending to it. */
export interface LogPrefix {
  readonly epochKey: string;
  readonly checkpoint: Mark;
  readonly segments: readonly Segment[];
  /** Where the rest begins. */
  readonly rest: Mark;
}

/**
 * Reads ahead of a handover, while the owner is running. It passes on the records of every segment before the last one
 * that has records, since those segments stay as they are until the checkpoint moves. It gives `undefined` if it finds
 * damage, which recovery will then report.
 */
export async function readPrefix(
  files: Files,
  log: StoredLog,
  onRecord: RecordListener,
): Promise<LogPrefix | undefined> {
  const reader = new LogReader(files, log, true, 'staged');
  const segments: Segment[] = [];
  const held: Extract<Finding, { kind: 'segment' }>[] = [];
  let prefix: LogPrefix | undefined;
  try {
    for await (const finding of reader.read()) {
      if (finding.kind === 'damage') return undefined;
      if (finding.kind !== 'segment') continue;
      if (finding.records.length > 0) for (const earlier of held.splice(0)) append(segments, earlier, onRecord);
      held.push(finding);
    }
    const [next] = held;
    const record = next?.records[0];
    if (!next || !record) return undefined;
    const rest = {
      epoch: next.segment.epoch.number,
      segment: next.segment.number,
      sequence: record.sequence,
      timeMs: record.timeMs,
    };
    return (prefix = { epochKey: log.epochs.at(-1)!.key, checkpoint: reader.checkpoint, segments, rest });
  } finally {
    await closeSegments([...held.map((finding) => finding.segment), ...(prefix ? [] : segments)]);
  }
}

/** Whether the log still starts as it did when the prefix was read. Its owners must be gone. */
export async function isPrefixCurrent(files: Files, log: StoredLog, prefix: LogPrefix): Promise<boolean> {
  const latest = log.epochs.at(-1);
  if (latest?.key !== prefix.epochKey) return false;
  const checkpoint = await readRegister(files, log, latest, 'checkpoint');
  return typeof checkpoint !== 'string' && compareMarks(checkpoint, prefix.checkpoint) === 0;
}

function append(segments: Segment[], found: Extract<Finding, { kind: 'segment' }>, onRecord: RecordListener): void {
  const previous = segments.at(-1);
  found.segment.base = previous ? previous.base + previous.sizeBytes : 0;
  segments.push(found.segment);
  for (const record of found.records) onRecord(found.segment, record);
}

/**
 * Finds a log's dirty records and passes them on in order. Its owners must be gone.
 * @param drainedEnd where the log ended when it last had nothing staged
 * @param prefix from `readPrefix`, and checked with `isPrefixCurrent`. Its records are not passed on again.
 */
export async function recoverLog(
  env: Environment,
  log: StoredLog,
  drainedEnd: Mark,
  onRecord: RecordListener,
  prefix?: LogPrefix,
): Promise<RecoveredLog> {
  const reader = new LogReader(env.files, log, false, 'staged');
  const segments = [...(prefix?.segments ?? [])];
  const epochs = log.epochs.filter(
    ({ number }) => number !== prefix?.rest.epoch && segments.some((it) => it.epoch.number === number),
  );
  let end = drainedEnd;
  let last: { segment: Segment; record: LogRecord } | undefined;
  try {
    for await (const finding of reader.read(prefix?.rest)) {
      if (finding.kind === 'damage') throw new LogDamagedError(finding);
      if (finding.kind === 'torn') {
        const { path, sequence } = finding;
        env.logger.warn({ path, sequence }, 'dropped a torn record from the end of the log; it was never confirmed');
      } else if (finding.kind === 'segment') {
        append(segments, finding, onRecord);
        if (finding.records.length > 0) last = { segment: finding.segment, record: finding.records.at(-1)! };
      } else {
        end = finding.end;
        if (segments.at(-1)?.epoch === finding.epoch) epochs.push({ ...finding.epoch, end });
      }
    }
    const { checkpoint } = prefix ?? reader;
    if (last?.segment.file instanceof ReplicatedFile) await reconcile(segments, last, reader.unconfirmed, checkpoint);
    // The last records may be whole and yet not durable, if their writer was killed while waiting for them.
    await segments.at(-1)?.file.sync();
  } catch (error) {
    await closeSegments(segments);
    throw error;
  }
  return { segments, epochs, end, checkpoint: log.epochs.length > 0 ? (prefix ?? reader).checkpoint : drainedEnd };
}

/** The log ends where its longest replica does. This brings every replica up to that, so that each can stand alone. */
async function reconcile(
  segments: readonly Segment[],
  last: { segment: Segment; record: LogRecord },
  unconfirmed: readonly LogRecord[],
  checkpoint: Mark,
): Promise<void> {
  for (const segment of segments) {
    const atEnd = segment === last.segment ? [last.record, ...unconfirmed] : [];
    const doubtful = [...segment.gaps.map((gap) => gap.record), ...atEnd];
    for (const record of new Map(doubtful.map((it) => [it.position, it])).values()) {
      if (record.sequence < checkpoint.sequence || record.sequence >= segment.endSequence) continue;
      // A torn record may be whole only in both replicas together. If one has failed since, keeping the record would make it
      // damage for good. The next attempt decides again, from the replicas that it can read.
      if (!(await segment.reconcile(record, true)) && unconfirmed.includes(record))
        throw new IoError('EIO', `the end of the log cannot be read again in ${segment.path}`);
    }
    segment.gaps = [];
  }
}

export async function closeSegments(segments: readonly Segment[]): Promise<void> {
  for (const segment of segments) await segment.file.close().catch(ignore);
}
