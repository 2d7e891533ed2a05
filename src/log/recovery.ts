import { join } from 'node:path';
import type { Environment } from '../io/environment.js';
import { ForebayError, ignore, unlessMissing } from '../io/errors.js';
import type { Files } from '../io/files.js';
import { epochDirectory, epochName } from './layout.js';
import type { Epoch, Mark, StoredLog } from './layout.js';
import { LogReader } from './reader.js';
import type { Damage } from './reader.js';
import type { LogRecord } from './record.js';
import { registerPath } from './register.js';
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

/**
 * Finds a log's dirty records and passes them on in order. Its owners must be gone.
 * @param drainedEnd where the log ended when it last had nothing staged
 */
export async function recoverLog(
  env: Environment,
  log: StoredLog,
  drainedEnd: Mark,
  onRecord: RecordListener,
): Promise<RecoveredLog> {
  const reader = new LogReader(env.files, log);
  const segments: Segment[] = [];
  const epochs: Epoch[] = [];
  let end = drainedEnd;
  try {
    for await (const finding of reader.read()) {
      if (finding.kind === 'damage') throw new LogDamagedError(finding);
      if (finding.kind === 'torn') {
        const { path, sequence } = finding;
        env.logger.warn({ path, sequence }, 'dropped a torn record from the end of the log; it was never confirmed');
      } else if (finding.kind === 'segment') {
        const previous = segments.at(-1);
        finding.segment.base = previous ? previous.base + previous.sizeBytes : 0;
        segments.push(finding.segment);
        for (const record of finding.records) onRecord(finding.segment, record);
      } else {
        end = finding.end;
        if (segments.at(-1)?.epoch === finding.epoch) epochs.push({ ...finding.epoch, end });
      }
    }
    // The last record may be whole and yet not durable, if its writer was killed while waiting for it.
    await segments.at(-1)?.file.sync();
  } catch (error) {
    await closeSegments(segments);
    throw error;
  }
  return { segments, epochs, end, checkpoint: log.epochs.length > 0 ? reader.checkpoint : drainedEnd };
}

export async function closeSegments(segments: readonly Segment[]): Promise<void> {
  for (const segment of segments) await segment.file.close().catch(ignore);
}

/** Removes what the log no longer needs: epochs that are not listed, and the spare files of the `finished` ones. */
export async function sweep(
  files: Files,
  log: StoredLog,
  finished: readonly Epoch[],
  live: readonly Segment[],
): Promise<void> {
  const needed = new Set(live.map((segment) => segment.path));
  const list = async (directory: string): Promise<string[]> => (await unlessMissing(files.list(directory))) ?? [];
  for (const name of await list(log.directory)) {
    if (!log.epochs.some((epoch) => epochName(epoch) === name)) await files.remove(join(log.directory, name));
  }
  for (const epoch of finished) {
    needed.add(registerPath(log, epoch, 'head')).add(registerPath(log, epoch, 'checkpoint'));
    const directory = epochDirectory(log, epoch);
    for (const name of await list(directory)) {
      if (!needed.has(join(directory, name))) await files.remove(join(directory, name));
    }
  }
}
