/** How a reader beside a running owner knows that it has every record up to some time. */
import type { Files } from '../io/files.js';
import type { StoredLog } from './layout.js';
import { readRegister } from './register.js';

/**
 * Whether no record with this commit time or an earlier one can still be confirmed.
 * @param log as the catalog gave it after that time
 */
export async function hasPassed(files: Files, log: StoredLog, timeMs: number): Promise<boolean> {
  const latest = log.epochs.at(-1);
  if (!latest || latest.end) return true;
  const head = await readRegister(files, log, latest, 'head');
  // Reading the log says what is wrong with it.
  if (typeof head === 'string') return true;
  if (head.timeMs > timeMs) return true;
  // A log with no segment keeps no time, but its head names one before the first record gets its time.
  if (head.segment > 0) return false;
  if (log.epochs.length === 1) return true;
  const checkpoint = await readRegister(files, log, latest, 'checkpoint');
  return typeof checkpoint === 'string' || checkpoint.epoch === latest.number;
}
