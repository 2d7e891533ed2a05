import { mayHaveStagedWrites } from '../../catalog/record.js';
import type { ProgressListener } from '../../cluster/calls.js';
import type { DiskPlace } from '../../disk/claim.js';
import type { StagedDisk } from '../../disk/staged-disk.js';
import { finishesWithin, sleep } from '../../io/clock.js';
import type { Clock } from '../../io/clock.js';
import { errorMessage, ForebayError } from '../../io/errors.js';
import { formatSize } from '../../io/units.js';
import type { ClusterAgent } from '../cluster-agent.js';
import type { RequestOf } from '../requests.js';

export interface DrainProgress {
  readonly doneBytes: number;
  readonly totalBytes: number;
}

const PROGRESS_EVERY_MS = 100;
/** How long a disk that has stopped destaging is given to be opened again. */
const REOPEN_MS = 20;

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

/** The command, for a cluster's disk. It follows the disk from owner to owner. */
export async function drain(
  agent: ClusterAgent,
  request: RequestOf<'drain'>,
  onProgress: ProgressListener,
): Promise<number> {
  const { env, storage } = agent.host;
  if (!mayHaveStagedWrites((await storage.readDisk(request.disk)).record)) return 0;
  return agent.atOwner(request, onProgress, async (disk, tenure) => {
    try {
      const draining = drainDisk(env.clock, tenure, onProgress);
      agent.paceSoon();
      return await draining;
    } catch (error) {
      if (!tenure.disk.isDestagingStopped) throw error;
      await sleep(env.clock, REOPEN_MS).then(() => disk.settled());
      return drain(agent, request, onProgress);
    }
  });
}
