import type { StagedDisk } from '../staging/staged-disk.js';
import { finishesWithin } from '../util/clock.js';
import type { Clock } from '../util/clock.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { formatSize } from '../util/units.js';
import type { DrainProgress } from './control.js';

const PROGRESS_EVERY_MS = 100;

/** Drains what is acknowledged now, and returns how much that was. */
export async function drainDisk(
  clock: Clock,
  { disk, place, poolPath }: { disk: StagedDisk; place: { name: string }; poolPath: string },
  onProgress: (progress: DrainProgress) => void,
): Promise<number> {
  const { dirtyBytes: totalBytes, destagedBytes: startBytes } = disk.status();
  const drained = disk.drain();
  try {
    do {
      onProgress({ doneBytes: Math.min(disk.status().destagedBytes - startBytes, totalBytes), totalBytes });
    } while (!(await finishesWithin(clock, PROGRESS_EVERY_MS, drained)));
  } catch (error) {
    throw new ForebayError(
      `disk ${place.name} could not be drained: ${errorMessage(error)}.\n` +
        `The log is kept: ${formatSize(disk.status().dirtyBytes)} is still staged in ${poolPath}, and the image is ` +
        'incomplete without it.',
    );
  }
  onProgress({ doneBytes: totalBytes, totalBytes });
  return totalBytes;
}
