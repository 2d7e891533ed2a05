/** The byte locks on an image, which keep other programs out and let the agents of its disk in. */
import type { Descriptor } from '../io/descriptor.js';
import { awaitLock, type Lock } from '../io/files.js';
import { systemClock } from '../util/clock.js';
import { ForebayError } from '../util/errors.js';

/** QEMU announces what it does with an image, and what it forbids others, by shared locks on these bytes. */
const QEMU_LOCK = { reads: 100, writes: 101, forbidsWrites: 201, forbidsResize: 203 };

/** Locked while an agent of a cluster writes a destage round. */
export const ROUND_LOCK = 301;
/** The same for a move, which may copy into a file while destage rounds write to it. */
export const MOVE_LOCK = 300;

/**
 * Locked while an agent takes QEMU's bytes, so that agents open the image in turn. An agent that has QEMU's bytes but not
 * yet its disk's own byte would look like another program.
 */
const OPENING_LOCK = 299;

/**
 * Takes the locks that keep other programs off an image. After a failure the caller closes the file, which ends all of its
 * locks in one step.
 * @param isBusy the image is a block device that another process has opened exclusively
 * @param closeOld closes the descriptor that this one replaces. It is called once this one keeps other programs out.
 */
export async function lockImage(
  file: Descriptor,
  path: string,
  diskId: string | undefined,
  isBusy: boolean,
  closeOld?: () => Promise<void>,
): Promise<void> {
  // The wait is limited, since the agent whose turn it is may be paused. Going on without a turn risks only a needless
  // refusal.
  const turn = diskId ? await awaitLock(systemClock, () => tryLockAlone(file, OPENING_LOCK)) : undefined;
  // Take our locks before checking for others' locks. Of two programs that race, at least one then sees the other.
  for (const byte of Object.values(QEMU_LOCK)) {
    if (!(await file.tryLockByte(byte, 'shared'))) throw inUse(path);
  }
  await closeOld?.();
  await refuseOthers(file, path, diskId, isBusy);
  await turn?.release();
}

/** Gives up all that `lockImage` took, for a file that stays open. */
export async function unlockImage(file: Descriptor, diskId: string | undefined): Promise<void> {
  const own = diskId ? [ownersByteOf(diskId), OPENING_LOCK] : [];
  for (const byte of [...Object.values(QEMU_LOCK), ...own]) await file.tryLockByte(byte, 'none');
}

export async function tryLockAlone(file: Descriptor, byte: number): Promise<Lock | undefined> {
  if (!(await file.tryLockByte(byte, 'exclusive'))) return undefined;
  return { release: async () => void (await file.tryLockByte(byte, 'none')) };
}

/** Every agent that has the image open for this disk holds a shared lock on this byte. */
function ownersByteOf(diskId: string): number {
  return ROUND_LOCK + 1 + parseInt(diskId.slice(0, 12), 16);
}

async function refuseOthers(
  file: Descriptor,
  path: string,
  diskId: string | undefined,
  isBusy: boolean,
): Promise<void> {
  // The disk's last owner may be paused or about to hand over. It then holds QEMU's locks too, and has kept other
  // programs out.
  const ownersByte = diskId && ownersByteOf(diskId);
  if (!ownersByte || !(await file.isByteLockedByOther(ownersByte))) {
    if (isBusy) throw inUse(path);
    for (const byte of [QEMU_LOCK.writes, QEMU_LOCK.forbidsWrites]) {
      if (await file.isByteLockedByOther(byte)) throw inUse(path);
    }
  }
  if (ownersByte) await file.tryLockByte(ownersByte, 'shared');
}

function inUse(path: string): ForebayError {
  return new ForebayError(
    `${path} is in use by another program (QEMU, one of its tools, a mount or another Forebay). ` +
      'Nothing was changed. Stop that program and start again.',
  );
}
