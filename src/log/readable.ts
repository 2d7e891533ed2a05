/** For the readers of a log's files, which take what they can get from each copy. */
import { errorCode } from '../util/errors.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { PoolFile } from '../io/files.js';
import { roundUp } from '../util/units.js';
import { ReplicaFile } from './replicated-files.js';

/** A mirrored file goes by the path of its first copy. */
export function pathOf(copy: PoolFile, path: string): string {
  return copy instanceof ReplicaFile ? copy.path : path;
}

/** Puts zeroes in place of the blocks that the device cannot read. Returns the position of the last of those, or -1. */
export async function readWhatIsReadable(file: PoolFile, buffer: Buffer, position: number): Promise<number> {
  try {
    await file.read(buffer, position);
    return -1;
  } catch (error) {
    if (errorCode(error) !== 'EIO') throw error;
  }
  if (buffer.length === BLOCK_BYTES) {
    buffer.fill(0);
    return position;
  }
  const half = roundUp(buffer.length / 2, BLOCK_BYTES);
  const first = await readWhatIsReadable(file, buffer.subarray(0, half), position);
  return Math.max(first, await readWhatIsReadable(file, buffer.subarray(half), position + half));
}
