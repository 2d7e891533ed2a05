/** How a process that holds a disk ends: by draining it, or at once when told twice. */
import { drainDisk } from '../agent/commands/drain.js';
import type { DrainProgress } from '../agent/commands/drain.js';
import type { ServedDisk } from '../engine/served-disk.js';
import { finishesWithin } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import { formatSize } from '../util/units.js';
import { showingProgress } from './output.js';

/** `npm start` and `npx` pass on a Ctrl-C that the terminal has already delivered. */
const ECHO_MS = 50;
/** The log is safe without a tidy close, so a process that is leaving waits only this long for one. */
const HASTY_CLOSE_MS = 300;

/** Resolves at the first and at the second request to stop. */
export function watchSignals(): [Promise<void>, Promise<void>] {
  const resolvers: (() => void)[] = [];
  const next = (): Promise<void> => new Promise((resolve) => resolvers.push(resolve));
  let last = { signal: '', atMs: -Infinity };
  for (const signal of ['SIGINT', 'SIGTERM']) {
    process.on(signal, () => {
      if (signal === last.signal && performance.now() - last.atMs < ECHO_MS) return;
      last = { signal, atMs: performance.now() };
      resolvers.shift()?.();
    });
  }
  return [next(), next()];
}

/**
 * Drains a disk and closes it. Returns the bytes drained; fails if any stay staged.
 * @param drainWhileServing for a disk with clients: drains it, ends their connections and returns the bytes drained
 */
export async function drainAndClose(
  env: Environment,
  served: ServedDisk,
  close: () => Promise<void>,
  interrupted: Promise<void>,
  drainWhileServing?: (onProgress: (progress: DrainProgress) => void) => Promise<number>,
): Promise<number> {
  const { disk, place, poolPath, settings } = served;
  const finish = `Serve it again, or complete the image with: forebay recover ${place.commandArguments}`;
  const leaving = interrupted.then(() => {
    throw new ForebayError(
      `stopped before disk ${place.name} was drained: ${formatSize(disk.status().dirtyBytes)} is still staged in ` +
        `${poolPath}. It is safe there, but the image is incomplete without it.`,
    );
  });
  try {
    const drainedBytes = await showingProgress(env.logger, place.name, (onProgress) => {
      const drain = async (): Promise<number> => {
        const firstBytes = (await drainWhileServing?.(onProgress)) ?? 0;
        await finishesWithin(env.clock, settings.ioTimeoutMs, disk.stopWriting());
        return firstBytes + (await drainDisk(env.clock, served, drainWhileServing ? ignore : onProgress));
      };
      return Promise.race([drain(), leaving]);
    });
    if (!(await finishesWithin(env.clock, settings.ioTimeoutMs, Promise.race([close(), leaving])))) {
      throw new ForebayError(`storage did not answer while disk ${place.name} was being closed.`);
    }
    if (await place.readStaged())
      throw new ForebayError(`a last write reached the pool after the drain of ${place.name}.`);
    return drainedBytes;
  } catch (error) {
    await finishesWithin(env.clock, HASTY_CLOSE_MS, close()).catch(ignore);
    throw new ForebayError(`${errorMessage(error)}\n${finish}`);
  }
}
