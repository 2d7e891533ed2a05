/**
 * A mount point with nothing mounted looks like an empty directory, where a blank image or pool would be made. Nothing
 * on the missing storage can prevent that, so the host remembers the mounts that it has used, and reads `/etc/fstab`.
 */
import { createHash } from 'node:crypto';
import { homedir, hostname } from 'node:os';
import { dirname, join } from 'node:path';
import { followLinks } from '../io/device-lanes.js';
import type { Environment } from '../io/environment.js';
import { makeDurableDirectory } from '../io/files.js';
import { mountOf, readMounts, unescapeMountPath } from '../io/mounts.js';
import { errorMessage, ForebayError, unlessMissing } from '../util/errors.js';
import { shellWords } from '../util/shell.js';
import { areDifferent, identifyMount } from './image-identity.js';

const FSTAB = '/etc/fstab';

/** How reading fails if there is no note, or if this user can keep none. The start that tried to has warned of that. */
export const NO_NOTES = ['ENOENT', 'ENOTDIR', 'EACCES'];

/** Where this host keeps what it must remember while storage is missing. */
export function notesDirectory(): string {
  return join(process.env.XDG_STATE_HOME || join(homedir(), '.local', 'state'), 'forebay');
}

/**
 * Refuses a directory that lies under a mount point with nothing mounted.
 * @param isNew the directory holds nothing of Forebay's. Only then does `/etc/fstab` count, because a directory that is in
 *   use has evidently worked without the mount.
 */
export async function checkMounted(env: Environment, directory: string, isNew: boolean, fstab = FSTAB): Promise<void> {
  const path = await followLinks(directory);
  const mounted = mountOf(path, readMounts()).path;
  const listed = isNew ? parseFstab((await readIfThere(env, fstab)) ?? '') : [];
  for (let point = path; point !== mounted; point = dirname(point)) {
    const refusal = (evidence: string, wayOut: string): ForebayError =>
      new ForebayError(
        `nothing is mounted at ${point}, ${evidence}, so ${directory} is not used. Nothing was changed.\n` +
          `Mount it and try again. If it is no longer meant to be a mount, ${wayOut}`,
      );
    if ((await readIfThere(env, notePath(point))) !== undefined)
      throw refusal('where this host has used a mount before', `run: ${shellWords('rm', notePath(point))}`);
    if (listed.some((it) => it.point === point && !it.isInPlace))
      throw refusal(`which ${fstab} lists`, 'take it out of that file.');
  }
}

/**
 * Refuses to create an image if another file system is mounted than last time. The image that the caller expects may lie
 * on the earlier one.
 */
export async function checkSameFileSystem(env: Environment, directory: string): Promise<void> {
  const point = mountOf(await followLinks(directory), readMounts()).path;
  const noted = (await readIfThere(env, notePath(point)))?.split('\n').at(-2);
  if (!noted || !areDifferent(noted, await identifyMount(point))) return;
  throw new ForebayError(
    `another file system is mounted at ${point} than this host last used, so no image is made in ${directory}. Nothing ` +
      `was changed.\nMount the right one and try again. If this one replaces it, run: ${shellWords('rm', notePath(point))}`,
  );
}

/** Remembers the mount that a directory lies on. A failure is only logged, because the storage itself is fit for use. */
export async function noteMount(env: Environment, directory: string): Promise<void> {
  try {
    const [path, notes] = [await followLinks(directory), await followLinks(notesDirectory())];
    const mounts = readMounts();
    const point = mountOf(path, mounts).path;
    // A note on the mount itself would be missing along with it.
    if (point === '/' || point === mountOf(notes, mounts).path) return;
    const text = `${point}\n${await identifyMount(point)}\n`;
    if ((await readIfThere(env, notePath(point))) === text) return;
    await makeDurableDirectory(env.files, dirname(notePath(point)));
    await env.files.writeText(notePath(point), text);
    await env.files.syncDirectory(dirname(notePath(point)));
  } catch (error) {
    env.logger.warn(
      { directory, cause: errorMessage(error) },
      'cannot note which mount this lies on, so a missing mount may go unnoticed; set XDG_STATE_HOME',
    );
  }
}

/**
 * Refuses a local pool that is not mounted, since its logs and cache would fill the root file system. It has no id to
 * check.
 */
export async function checkLocalPool(env: Environment, path: string): Promise<void> {
  await checkMounted(env, path, (await unlessMissing(env.files.list(path))) === undefined);
  await noteMount(env, path);
}

/**
 * A note has two lines: the mount point, and the identity of its file system. The note's name includes the host's, because
 * hosts may share a home directory.
 */
function notePath(mountPoint: string): string {
  return join(
    notesDirectory(),
    'mounts',
    createHash('sha256').update(`${hostname()}:${mountPoint}`).digest('hex').slice(0, 16),
  );
}

/** `isInPlace` marks a mount that brings no other storage: a directory bound onto itself, or a subvolume of the root. */
export function parseFstab(text: string): { point: string; isInPlace: boolean }[] {
  const entries = text.split('\n').map((line) => line.trim().split(/\s+/));
  const root = entries.find(([source, point]) => point === '/' && !source!.startsWith('#'))?.[0];
  return entries.flatMap(([source, point, type]) => {
    const isInPlace = source === point || (type === 'btrfs' && source === root);
    if (source!.startsWith('#') || point === undefined) return [];
    return { point: unescapeMountPath(point).replace(/\/+$/, ''), isInPlace };
  });
}

function readIfThere(env: Environment, path: string): Promise<string | undefined> {
  return unlessMissing(env.files.readText(path), NO_NOTES);
}
