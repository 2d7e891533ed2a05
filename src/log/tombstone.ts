/** A tombstone is a file that marks a replica of a log as given up, so that the replica is never trusted again. */
import { join } from 'node:path';
import type { Files } from '../io/files.js';
import { ForebayError, unlessMissing } from '../util/errors.js';
import { epochNumberIn } from './layout.js';
import { overwriteFence } from './lease.js';

const TOMBSTONE = 'stale';

/** Also fences any owner that still writes to the replica, and frees its space. A replica that was wiped needs none. */
export async function leaveTombstone(files: Files, directory: string): Promise<void> {
  const names = await unlessMissing(files.list(directory));
  if (!names) return;
  await files.writeText(join(directory, TOMBSTONE), 'This copy of a log was given up, and is never used again.\n');
  await files.syncDirectory(directory);
  for (const name of names.filter((it) => epochNumberIn(it) !== undefined)) {
    const fence = await unlessMissing(files.open(join(directory, name, 'fence'), 'update'));
    if (fence) await overwriteFence(fence);
    await files.remove(join(directory, name));
  }
}

/** Fails if a replica's directory is gone or has a tombstone. */
export async function checkTrusted(files: Files, directory: string): Promise<void> {
  const names = await unlessMissing(files.list(directory));
  if (!names) throw new ForebayError(`${directory} is gone`);
  if (names.includes(TOMBSTONE)) throw new ForebayError(`${directory} is a stale copy`);
}
