/** Small file systems that a test fills. */
import { mkdirSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { isOutOfSpace } from '../../src/util/errors.js';
import { MiB } from '../../src/util/units.js';

/** XFS is never smaller than 300 MiB, so a ballast file leaves about `freeMiB` of it. */
export async function mountXfs(box, name, freeMiB) {
  mkdirSync(box.path(name));
  await box.must('truncate', '--size=300M', `${name}.xfs`);
  await box.must('mkfs.xfs', '-q', `${name}.xfs`);
  await box.asRoot('mount', '-o', 'loop', `${name}.xfs`, box.path(name));
  box.defer(() => box.asRoot('umount', '--lazy', box.path(name)));
  await box.asRoot('chown', String(process.getuid()), box.path(name));
  const availableMiB = Number((await box.must('df', '--output=avail', '-m', name)).split('\n')[1]);
  await box.must('fallocate', `--length=${availableMiB - freeMiB}M`, `${name}/ballast`);
  // XFS makes no new file once it is nearly full.
  await box.must('touch', `${name}/filler`);
}

/** Takes every free block, as another program would. It can be called again to take what has come free. */
export async function fillUp(box, name) {
  const file = await open(box.path(name, 'filler'), 'a');
  for (const bytes of [MiB, MiB / 16, MiB / 256]) {
    try {
      for (;;) await file.write(Buffer.alloc(bytes));
    } catch (error) {
      if (!isOutOfSpace(error)) throw error;
    }
    await file.sync();
  }
  await file.close();
}

/** Writes one MiB after another until one is refused. Gives that failure, and how many were acknowledged. */
export async function writeUntilRefused(client, byte) {
  for (let written = 0; ; written++) {
    try {
      await client.write(written * MiB, Buffer.alloc(MiB, byte));
    } catch (failure) {
      return { failure, written };
    }
  }
}

/** Whether that many MiB from the start hold one byte. */
export async function holds(client, byte, count) {
  for (let at = 0; at < count; at++)
    if (!(await client.read(at * MiB, MiB)).equals(Buffer.alloc(MiB, byte))) return false;
  return true;
}
