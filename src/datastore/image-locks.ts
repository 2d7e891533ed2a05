/** The byte locks on an image, which keep other programs out and let the agents of its disk in. */
import { systemClock } from '../util/clock.js';
import type { Descriptor } from '../io/descriptor.js';
import { ForebayError } from '../util/errors.js';
import { awaitLock } from '../io/files.js';
import type { Lock } from '../io/files.js';

/** QEMU announces what it does with an image, and what it forbids others, by shared locks on these bytes. */
const QEMU_LOCK = { reads: 100, writes: 101, forbidsWrites: 201, forbidsResize: 203 };

/** Locked while an agent of a cluster writes a destage round. */
export const ROUND_LOCK = 301;
/** Its like for a move, which may copy into a file while that takes rounds. */
export const MOVE_LOCK = 300;

/** Locked while an agent takes QEMU's bytes. Until it has its disk's byte too, it looks like another program. */
const OPENING_LOCK = 299;

/**
 * After a failure, the caller closes the file, which ends all of its locks in one step.
 * @param isBusy a block device that somebody else has opened exclusively
 * @param closeOld closes the descriptor that this one replaces. It is called once this one keeps other programs out.
 */
export async function lockImage(
  file: Descriptor,
  path: string,
  diskId: string | undefined,
  isBusy: boolean,
  closeOld?: () => Promise<void>,
): Promise<void> {
  // One that was paused in its turn holds nobody up for long. Going on without a turn risks only a needless refusal.
  const turn = diskId ? await awaitLock(systemClock, () => tryLockAlone(file, OPENING_LOCK)) : undefined;
  // Ours are taken before the others' are checked, so that of two programs that race, neither can miss the other.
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

function ownersByteOf(diskId: string): number {
  return ROUND_LOCK + 1 + parseInt(diskId.slice(0, 12), 16);
}

async function refuseOthers(
  file: Descriptor,
  path: string,
  diskId: string | undefined,
  isBusy: boolean,
): Promise<void> {
  // The same disk's last owner, paused or about to hand over, holds those locks too and keeps others out.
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
