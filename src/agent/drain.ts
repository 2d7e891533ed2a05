import type { DiskPlace } from '../disk/claim.js';
import type { StagedDisk } from '../disk/staged-disk.js';
import { finishesWithin } from '../io/clock.js';
import type { Clock } from '../io/clock.js';
import { errorMessage, ForebayError } from '../io/errors.js';
import { formatSize } from '../io/units.js';

export interface DrainProgress {
  readonly doneBytes: number;
  readonly totalBytes: number;
}

const PROGRESS_EVERY_MS = 100;

/** Drains what is acknowledged now, and returns how much that was. */
export async function drainDisk(
  clock: Clock,
  { disk, place, poolPath }: { disk: StagedDisk; place: DiskPlace; poolPath: string },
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
