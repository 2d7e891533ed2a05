/** The kernel's table of mounts. Reading it touches none of them, so it answers while one hangs. */
import { readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { errorCode } from '../util/errors.js';

export interface Mount {
  readonly path: string;
  /** `major:minor`. Mounts of one file system have the same. */
  readonly device: string;
}

const FRESH_FOR_MS = 1000;
const ROOT: Mount = { path: '/', device: 'unknown' };

let table = { mounts: new Map<string, Mount>(), readAtMs: -Infinity };

/** The kernel and `/etc/fstab` both write a space in a path as `\040`. */
export function unescapeMountPath(path: string): string {
  return path.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}

/** Leaves out a directory that is bound onto itself, as by systemd's `ReadWritePaths`: no storage is mounted there. */
function parseMounts(text: string): Mount[] {
  const lines = text.split('\n').filter(Boolean);
  const all = lines.map((line) => {
    const [id, parentId, device = '', root = '', path = ''] = line.split(' ').slice(0, 5).map(unescapeMountPath);
    return { id, parentId, device, root, path };
  });
  const byId = new Map(all.map((mount) => [mount.id, mount]));
  return all.filter(({ id, parentId, device, root, path }) => {
    const parent = id === parentId ? undefined : byId.get(parentId);
    return parent?.device !== device || join(parent.root, relative(parent.path, path)) !== root;
  });
}

/** Gives the mounts by their mount point. There are none where `/proc` is not mounted. */
export function readMounts(): ReadonlyMap<string, Mount> {
  const mounts = new Map<string, Mount>();
  try {
    for (const mount of parseMounts(readFileSync('/proc/self/mountinfo', 'utf8'))) mounts.set(mount.path, mount);
  } catch (error) {
    if (errorCode(error) !== 'ENOENT') throw error;
  }
  table = { mounts, readAtMs: performance.now() };
  return mounts;
}

/** The table as it was up to a second ago, or when it could last be read. */
export function recentMounts(): ReadonlyMap<string, Mount> {
  try {
    return performance.now() - table.readAtMs < FRESH_FOR_MS ? table.mounts : readMounts();
  } catch {
    return table.mounts;
  }
}

/** @param path absolute, with no symbolic link in it */
export function mountOf(path: string, mounts: ReadonlyMap<string, Mount>): Mount {
  return mounts.get(path) ?? (path === '/' ? ROOT : mountOf(dirname(path), mounts));
}

/** Spells the `dev` or `rdev` of a `stat` as the mount table and `/sys/dev/block` do. */
export function formatDevice(number: bigint): string {
  const major = ((number >> 8n) & 0xfffn) | ((number >> 32n) & 0xfffff000n);
  const minor = (number & 0xffn) | ((number >> 12n) & 0xffffff00n);
  return `${major}:${minor}`;
}
