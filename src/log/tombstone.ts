/** What marks a copy of a log that was given up, so that it is never trusted again. */
import { join } from 'node:path';
import { ForebayError, unlessMissing } from '../util/errors.js';
import type { Files } from '../io/files.js';
import { epochNumberIn } from './layout.js';
import { overwriteFence } from './lease.js';

const SENTINEL = 'stale';

/** Also stops any owner that still writes there, and frees the space. A copy that was wiped needs none. */
export async function leaveTombstone(files: Files, directory: string): Promise<void> {
  const names = await unlessMissing(files.list(directory));
  if (!names) return;
  await files.writeText(join(directory, SENTINEL), 'This copy of a log was given up, and is never used again.\n');
  await files.syncDirectory(directory);
  for (const name of names.filter((it) => epochNumberIn(it) !== undefined)) {
    const fence = await unlessMissing(files.open(join(directory, name, 'fence'), 'update'));
    if (fence) await overwriteFence(fence);
    await files.remove(join(directory, name));
  }
}

/** Fails if a copy's directory is gone, or has the sentinel. */
export async function checkTrusted(files: Files, directory: string): Promise<void> {
  const names = await unlessMissing(files.list(directory));
  if (!names) throw new ForebayError(`${directory} is gone`);
  if (names.includes(SENTINEL)) throw new ForebayError(`${directory} is a stale copy`);
}
