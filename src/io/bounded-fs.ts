/** What the server needs of `node:fs/promises`, under the same names. Each call waits its turn on its path's device. */
import callbacks, { constants } from 'node:fs';
import type { BigIntStats, Stats, StatsFs } from 'node:fs';
import fs from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { ignore, unlessMissing } from '../util/errors.js';
import { allEnded, Semaphore } from '../util/parallel.js';
import { Descriptor } from './descriptor.js';
import { onPath } from './device-lanes.js';
import { fileHandle } from './syscalls.js';

export type { BigIntStats, Stats } from 'node:fs';
export { constants };

const OPEN_FLAGS = {
  r: constants.O_RDONLY,
  'r+': constants.O_RDWR,
  wx: constants.O_WRONLY | constants.O_CREAT | constants.O_EXCL,
};
const REMOVALS_AT_ONCE = 4;
const FUSE_SUPER_MAGIC = 0x65735546;
const READ_BYTES = 16 * 1024;

/** Small files use plain descriptors, because `FileHandle`s would be the largest cost of opening many disks. */
const plain = {
  open: promisify(callbacks.open),
  read: promisify(callbacks.read),
  writeFile: promisify(callbacks.writeFile),
  sync: promisify(callbacks.fsync),
  close: promisify(callbacks.close),
};

async function withFile<T>(opening: Promise<number>, use: (fd: number) => Promise<T>): Promise<T> {
  const fd = await opening;
  return use(fd).finally(() => plain.close(fd));
}

async function readToEnd(fd: number): Promise<Buffer> {
  const pieces: Buffer[] = [];
  for (const buffer = Buffer.allocUnsafe(READ_BYTES); ;) {
    const { bytesRead } = await plain.read(fd, buffer, 0, READ_BYTES, null);
    if (bytesRead === 0) return Buffer.concat(pieces);
    pieces.push(Buffer.from(buffer.subarray(0, bytesRead)));
  }
}

/** Opens a file on a datastore. */
export function open(path: string, flags: keyof typeof OPEN_FLAGS, mode?: number): Promise<Descriptor> {
  return Descriptor.open(path, OPEN_FLAGS[flags], { use: 'image', mode });
}

export function stat(path: string): Promise<Stats>;
export function stat(path: string, options: { bigint: true }): Promise<BigIntStats>;
export function stat(path: string, options?: { bigint: true }): Promise<Stats | BigIntStats> {
  return onPath(path, 'lookups', () => fs.stat(path, options));
}

export function lstat(path: string): Promise<Stats> {
  return onPath(dirname(path), 'lookups', () => fs.lstat(path));
}

export function statfs(path: string): Promise<StatsFs> {
  return onPath(path, 'lookups', () => fs.statfs(path));
}

export function realpath(path: string): Promise<string> {
  return onPath(path, 'lookups', () => fs.realpath(path));
}

export function readdir(directory: string): Promise<string[]> {
  return onPath(directory, 'lookups', () => fs.readdir(directory));
}

export async function readFile(path: string, encoding: 'utf8'): Promise<string> {
  const contents = await onPath(dirname(path), 'lookups', () => withFile(plain.open(path, 'r'), readToEnd));
  return contents.toString(encoding);
}

export function mkdir(path: string, mode: number): Promise<void> {
  return onPath(dirname(path), 'changes', () => fs.mkdir(path, mode));
}

export function rename(from: string, to: string): Promise<void> {
  return onPath(dirname(from), 'changes', () => fs.rename(from, to));
}

export function link(existing: string, name: string): Promise<void> {
  return onPath(dirname(name), 'changes', () => fs.link(existing, name));
}

/** Removes a file or a whole directory, if it exists. Node's `rm` would take a thread for every file in it at once. */
export async function rm(path: string): Promise<void> {
  const found = await unlessMissing(lstat(path), ['ENOENT', 'ENOTDIR']);
  if (!found) return;
  if (found.isDirectory()) {
    const names = (await unlessMissing(readdir(path))) ?? [];
    const turns = new Semaphore(REMOVALS_AT_ONCE);
    await allEnded(names.map((name) => turns.take(() => rm(join(path, name)))));
  }
  await unlessMissing(onPath(dirname(path), 'changes', () => (found.isDirectory() ? fs.rmdir(path) : fs.unlink(path))));
}

/** Creates or replaces a small file's contents, and syncs them. */
export function writeAndSync(path: string, text: string, mode: number): Promise<void> {
  const write = (fd: number): Promise<void> => plain.writeFile(fd, text).then(() => plain.sync(fd));
  return onPath(dirname(path), 'changes', () => withFile(plain.open(path, 'w', mode), write));
}

export function syncDirectory(path: string): Promise<void> {
  return onPath(path, 'changes', () => withFile(plain.open(path, 'r'), plain.sync));
}

/**
 * The kernel's handle for a file, or null where it gives none. A handle outlasts renames and restarts, and unlike an
 * inode number it is not given to a new file when this one is deleted.
 */
export async function fileIdentity(path: string): Promise<string | null> {
  // FUSE numbers its handles afresh at each mount, so they do not identify a file.
  if ((await statfs(path).catch(ignore))?.type === FUSE_SUPER_MAGIC) return null;
  return onPath(path, 'lookups', () => fileHandle(path));
}
