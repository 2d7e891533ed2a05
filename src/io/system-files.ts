import { constants } from 'node:fs';
import fs from 'node:fs/promises';
import { Batcher } from './batched-io.js';
import { closeDescriptor, openDescriptor, readFully, statDescriptor, syncData, writeFully } from './descriptor.js';
import { errorCode, unlessMissing } from './errors.js';
import type { Files, OpenMode, PoolFile, Space } from './files.js';
import { allocate, dropCachedPages, isByteLockedByOther, tryLockByte } from './syscalls.js';

export const PRIVATE_FILE = 0o600;
export const PRIVATE_DIRECTORY = 0o700;

const OPEN_FLAGS = {
  read: constants.O_RDONLY,
  update: constants.O_RDWR | constants.O_DSYNC,
  create: constants.O_RDWR | constants.O_CREAT | constants.O_TRUNC | constants.O_DSYNC,
  scratch: constants.O_RDWR | constants.O_CREAT | constants.O_TRUNC,
};

/** For each device, so that a pool that hangs holds up no other. A frozen one holds up only writes. */
const batchers = new Map<number, { reads: Batcher; writes: Batcher }>();

async function openPoolFile(path: string, mode: OpenMode): Promise<PoolFile> {
  const flags = OPEN_FLAGS[mode];
  const isScratch = mode === 'scratch';
  const batchedFd = await openDescriptor(path, flags | (isScratch ? 0 : constants.O_DIRECT), PRIVATE_FILE).catch(
    (error: unknown) => {
      if (errorCode(error) !== 'EINVAL') throw error;
    },
  );
  const fd = batchedFd ?? (await openDescriptor(path, flags, PRIVATE_FILE));
  let reads: Batcher | undefined;
  let writes: Batcher | undefined;
  if (batchedFd === undefined) {
    // This file system refuses direct I/O. Its cache may hold pages whose write failed, which must not be believed.
    await dropCachedPages(fd);
  } else {
    const { dev } = await statDescriptor(fd);
    if (!batchers.has(dev)) batchers.set(dev, { reads: new Batcher(2), writes: new Batcher(1) });
    ({ reads, writes } = batchers.get(dev)!);
  }
  const operation = isScratch ? 'cached-read' : 'direct-read';
  return {
    size: async () => (await statDescriptor(fd)).size,
    async read(buffer, position) {
      if (!(await reads?.attempt(operation, fd, buffer, position))) await readFully(fd, buffer, position);
    },
    async write(buffer, position) {
      if (isScratch && (await writes?.attempt('cached-write', fd, buffer, position))) return;
      await writeFully(fd, buffer, position);
    },
    async allocate(bytes) {
      if (!(await allocate(fd, bytes))) return false;
      await syncData(fd);
      return true;
    },
    sync: () => syncData(fd),
    close: () => closeDescriptor(fd),
  };
}

async function withFile<T>(path: string, flags: string, use: (file: fs.FileHandle) => Promise<T>): Promise<T> {
  const file = await fs.open(path, flags, PRIVATE_FILE);
  try {
    return await use(file);
  } finally {
    await file.close();
  }
}

async function space(directory: string): Promise<Space> {
  const { bavail, bfree, blocks, bsize } = await fs.statfs(directory);
  return { usedBytes: (blocks - bfree) * bsize, freeBytes: bavail * bsize };
}

export const systemFiles: Files = {
  open: openPoolFile,
  readText: (path) => fs.readFile(path, 'utf8'),
  writeText: (path, text) =>
    withFile(path, 'w', async (file) => {
      await file.writeFile(text);
      await file.sync();
    }),
  list: (directory) => fs.readdir(directory),
  makeDirectory: (path) => fs.mkdir(path, PRIVATE_DIRECTORY),
  syncDirectory: (path) => withFile(path, 'r', (directory) => directory.sync()),
  rename: (from, to) => fs.rename(from, to),
  link: (existing, name) => fs.link(existing, name),
  remove: (path) => fs.rm(path, { recursive: true, force: true }),
  freeBytes: async (directory) => (await space(directory)).freeBytes,
  space,
  async tryLock(path) {
    const fd = await openDescriptor(path, constants.O_RDWR | constants.O_CREAT, PRIVATE_FILE);
    let locked = false;
    try {
      locked = await tryLockByte(fd, 0, 'exclusive');
      return locked ? { release: () => closeDescriptor(fd) } : undefined;
    } finally {
      if (!locked) await closeDescriptor(fd);
    }
  },
  async isLocked(path) {
    return (await unlessMissing(withFile(path, 'r', (file) => isByteLockedByOther(file.fd, 0)))) ?? false;
  },
};
