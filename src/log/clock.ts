/** Tells a process that reads a log while its owner is running whether the log is complete up to some time. */
import type { Files } from '../io/files.js';
import type { StoredLog } from './layout.js';
import { readRegister } from './register.js';

/**
 * Whether every record with this commit time or an earlier one is confirmed already.
 * @param log must have been read from the catalog after that time
 */
export async function hasPassed(files: Files, log: StoredLog, timeMs: number): Promise<boolean> {
  const latest = log.epochs.at(-1);
  if (!latest || latest.end) return true;
  const head = await readRegister(files, log, latest, 'head');
  // Do not wait for a damaged head. The caller goes on to read the log, which reports the damage.
  if (typeof head === 'string') return true;
  if (head.timeMs > timeMs) return true;
  // The owner of a log with no segments does not store the time. But it names a segment in the head before it gives a
  // record its time, so no record is in flight. What remains is to find out whether older epochs have segments.
  if (head.segment > 0) return false;
  if (log.epochs.length === 1) return true;
  const checkpoint = await readRegister(files, log, latest, 'checkpoint');
  return typeof checkpoint === 'string' || checkpoint.epoch === latest.number;
}
