import type { Lease } from '../log/lease.js';
import { ForebayError } from '../util/errors.js';
import type { Image } from './file-device.js';

/**
 * Works on a file under that file's own lock, with the fencing of a destage round: the lease is checked once the lock
 * is held. So an owner that was replaced, or has lost its locks, can no more write to this file than to the disk's
 * image.
 */
export async function whileLocked<T>(image: Image, path: string, lease: Lease, work: () => Promise<T>): Promise<T> {
  const lock = await image.tryLockRound?.();
  if (image.tryLockRound && !lock) throw new ForebayError(`an earlier owner still holds the lock on ${path}`);
  try {
    await lease.held();
    return await work();
  } finally {
    await lock?.release();
  }
}
