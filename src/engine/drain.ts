/** TEMPORARY */
import type { DrainProgress, StagingControl } from './control.js';

export const drainDisk = (
  _: unknown,
  disk: StagingControl,
  onProgress: (progress: DrainProgress) => void,
): Promise<number> => disk.drain(onProgress);
