/**
 * A device or an NBD export has no place beside it for a catalog, so its catalog is in the staging directory. If that
 * directory were unmounted or mistyped, the disk would look new and its stale image would be served. So while such a
 * disk has staged writes, this host keeps a note of where they are.
 */
import { createHash } from 'node:crypto';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import type { Environment } from '../io/environment.js';
import { errorCode, errorMessage, ignore } from '../io/errors.js';
import { makeDurableDirectory } from '../io/files.js';

function notePath(image: string): string {
  const state = process.env.XDG_STATE_HOME || join(homedir(), '.local', 'state');
  return join(state, 'forebay', createHash('sha256').update(image).digest('hex').slice(0, 32));
}

/** The staging directory in which this host last left staged writes for an image. */
export async function readStagingNote(env: Environment, image: string): Promise<string | undefined> {
  try {
    return (await env.files.readText(notePath(image))).slice(0, -1) || undefined;
  } catch (error) {
    // Where no note can be kept, `writeStagingNote` has warned of it.
    if (errorCode(error) === 'EIO') throw error;
    return undefined;
  }
}

export async function writeStagingNote(env: Environment, image: string, staging: string): Promise<void> {
  if ((await readStagingNote(env, image)) === staging) return;
  try {
    const path = notePath(image);
    await makeDurableDirectory(env.files, dirname(path));
    await env.files.writeText(path, `${staging}\n`);
    await env.files.syncDirectory(dirname(path));
  } catch (error) {
    env.logger.warn(
      { cause: errorMessage(error) },
      'cannot note where this disk is staged, so an unmounted staging directory would go unnoticed; set XDG_STATE_HOME',
    );
  }
}

export async function removeStagingNote(env: Environment, image: string): Promise<void> {
  if ((await readStagingNote(env, image)) !== undefined) await env.files.remove(notePath(image)).catch(ignore);
}
