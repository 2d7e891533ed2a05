/** Reads a log's files past bad blocks, so that a reader gets what it can from each replica. */
import { BLOCK_BYTES, type PoolFile } from '../io/files.js';
import { errorCode } from '../util/errors.js';
import { roundUp } from '../util/units.js';
import { ReplicaFile } from './replicated-files.js';

/** The path of one replica of a file, for messages. `path` is the whole file's, which is that of its first replica. */
export function pathOf(replica: PoolFile, path: string): string {
  return replica instanceof ReplicaFile ? replica.path : path;
}

/** Reads zeroes for the blocks that the device cannot read. Returns the position of the last such block, or -1. */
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
