import { join } from 'node:path';
import { listIfAny, type Files } from '../io/files.js';
import { epochDirectory, epochName, epochNumberIn, type Epoch, type StoredLog } from './layout.js';
import { registerPath } from './register.js';
import type { Segment } from './segment.js';

/**
 * Removes what the log no longer needs: epochs that are not listed, and the spare files of the `finished` ones.
 * Later epochs than the listed ones stay, since they may be a successor's.
 */
export async function sweep(
  files: Files,
  log: StoredLog,
  finished: readonly Epoch[],
  live: readonly Segment[],
): Promise<void> {
  const needed = new Set(live.map((segment) => segment.path));
  for (const name of await listIfAny(files, log.directory)) {
    const isEarlier = (epochNumberIn(name) ?? Infinity) <= (log.epochs.at(-1)?.number ?? 0);
    if (isEarlier && !log.epochs.some((epoch) => epochName(epoch) === name))
      await files.remove(join(log.directory, name));
  }
  for (const epoch of finished) {
    needed.add(registerPath(log, epoch, 'head')).add(registerPath(log, epoch, 'checkpoint'));
    const directory = epochDirectory(log, epoch);
    for (const name of await listIfAny(files, directory)) {
      if (name !== 'fence' && !needed.has(join(directory, name))) await files.remove(join(directory, name));
    }
  }
}
