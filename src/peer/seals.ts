/**
 * An epoch is sealed in a replica once a successor has overwritten or removed its fence file there. From then on the host that
 * holds the replica refuses every change that the epoch's owner asks for. The file is the seal, so a restart does not undo it.
 */
import { join } from 'node:path';
import { withAligned, ZEROES } from '../io/buffers.js';
import { BLOCK_BYTES, type Files } from '../io/files.js';
import type { Clock } from '../util/clock.js';
import { IoError, unlessMissing } from '../util/errors.js';
import { pathOf, type EpochId } from './names.js';

/** A successor waits three times as long between its seal and its first read of the log. */
const READ_AGAIN_AFTER_MS = 1000;

export class Seals {
  /** The latest read of each fence file, by its path and oldest first. */
  private readonly reads = new Map<string, { startedMs: number; passed: Promise<void> }>();

  constructor(private readonly clock: Clock) {}

  /** Fails if the epoch is sealed in that replica. */
  check({ files, directory }: { files: Files; directory: string }, epoch: EpochId): Promise<void> {
    const { reads } = this;
    const nowMs = this.clock.nowMs();
    for (const [path, { startedMs }] of reads) {
      if (nowMs - startedMs < READ_AGAIN_AFTER_MS) break;
      reads.delete(path);
    }
    const path = join(directory, pathOf({ epoch, file: 'fence' }));
    const known = reads.get(path);
    if (known) return known.passed;
    const read = { startedMs: nowMs, passed: refuseIfSealed(files, path) };
    reads.set(path, read);
    read.passed.catch(() => reads.get(path) === read && reads.delete(path));
    return read.passed;
  }
}

async function refuseIfSealed(files: Files, path: string): Promise<void> {
  const file = await unlessMissing(files.open(path, 'read'));
  const isOverwritten = async (block: Buffer): Promise<boolean> => {
    await file!.read(block, 0);
    return block.equals(ZEROES.subarray(0, BLOCK_BYTES));
  };
  if (!file || (await withAligned(BLOCK_BYTES, isOverwritten).finally(() => file.close())))
    throw new IoError('EROFS', 'this replica takes no more changes from that owner: it was sealed, given up or wiped');
}
