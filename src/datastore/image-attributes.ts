/** Changes what an image file has besides its data: its owner, its mode, its size and its reserved space. */
import { open, stat } from '../io/bounded-fs.js';
import type { Descriptor } from '../io/descriptor.js';
import { errorCode } from '../util/errors.js';
import type { Range } from '../util/range-set.js';

const MODE = { all: 0o777, group: 0o070, ownerReadsAndWrites: 0o600 };
/** How a change of owner or mode fails for a user who may not make it, or on a file system that has none. */
const NOT_ALLOWED = ['EPERM', 'EACCES', 'EINVAL', 'ENOTSUP', 'ENOSYS'];

/**
 * Gives a file the owner, group and mode of another, as far as this user may, and returns whether all three were copied.
 * Nothing is copied from a block device, because its access rights belong to the system and not to the disk.
 */
export async function copyAccess(from: string, to: string): Promise<boolean> {
  const source = await stat(from);
  if (!source.isFile()) return true;
  return changeFile(to, async (file) => {
    const hasOwner = await isAllowed(file.chown(source.uid, source.gid));
    const hasGroup = hasOwner || (await isAllowed(file.chown(-1, source.gid)));
    // The agent must still be able to open the file, and its own group must not gain what another group had.
    const mode = (source.mode & MODE.all & ~(hasGroup ? 0 : MODE.group)) | (hasOwner ? 0 : MODE.ownerReadsAndWrites);
    return (await isAllowed(file.chmod(mode))) && hasOwner;
  });
}

/** Reserves space for ranges of a file. It does nothing where the file system cannot reserve space. */
export function allocateImage(path: string, ranges: readonly Range[]): Promise<void> {
  return changeFile(path, async (file) => {
    for (const { offset, length } of ranges) if (!(await file.allocate(length, offset))) return;
  });
}

/** Cuts off what lies beyond a size. */
export function shrinkImage(path: string, sizeBytes: number): Promise<void> {
  return changeFile(path, async (file) => {
    if ((await file.stat()).size > sizeBytes) await file.truncate(sizeBytes);
  });
}

/** Opens a file, changes it and syncs it. */
export async function changeFile<T>(path: string, change: (file: Descriptor) => Promise<T>): Promise<T> {
  const file = await open(path, 'r+');
  try {
    const result = await change(file);
    await file.sync();
    return result;
  } finally {
    await file.close();
  }
}

async function isAllowed(change: Promise<void>): Promise<boolean> {
  try {
    await change;
    return true;
  } catch (error) {
    if (NOT_ALLOWED.includes(errorCode(error) ?? '')) return false;
    throw error;
  }
}
