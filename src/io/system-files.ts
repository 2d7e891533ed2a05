/** `Files` on the real file system. */
import { closeOnFailure, errorCode, ignore, ignoreUnlessBug, unlessMissing } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import * as fs from './bounded-fs.js';
import { Descriptor, FileSystem } from './descriptor.js';
import type { Files, OpenMode, PoolFile, Space } from './files.js';

export const PRIVATE_FILE = 0o600;
export const PRIVATE_DIRECTORY = 0o700;

const { O_CREAT, O_DIRECT, O_DSYNC, O_RDONLY, O_RDWR, O_TRUNC } = fs.constants;
const OPEN_FLAGS = {
  read: O_RDONLY,
  update: O_RDWR | O_DSYNC,
  create: O_RDWR | O_CREAT | O_TRUNC | O_DSYNC,
  fill: O_RDWR,
  scratch: O_RDWR | O_CREAT | O_TRUNC,
};

function open(path: string, flags: number): Promise<Descriptor> {
  return Descriptor.open(path, flags, { use: 'pool', mode: PRIVATE_FILE });
}

async function openPoolFile(path: string, mode: OpenMode): Promise<PoolFile> {
  const flags = OPEN_FLAGS[mode];
  if (mode === 'scratch') return openScratchFile(await open(path, flags));
  const direct = await open(path, flags | O_DIRECT).catch((error: unknown) => {
    if (errorCode(error) !== 'EINVAL') throw error;
  });
  const file = direct ?? (await open(path, flags));
  return closeOnFailure(file, async () => {
    // This file system refuses direct I/O. Its cache may hold pages whose write failed, so make reads come from storage.
    if (!direct) await file.dropCachedPages();
    const turns = flags & O_DSYNC && (await mustTakeTurns(file, Boolean(direct))) ? new Semaphore() : undefined;
    return {
      ...callsOn(file),
      ...(direct ? directReads(direct) : { read: (buffer, position) => file.read(buffer, position) }),
      write: (buffer, position) =>
        turns ? turns.take(() => file.write(buffer, position)) : file.write(buffer, position),
    };
  });
}

/**
 * A file's durable writes take turns in two cases. Through the page cache, a failure is reported once for the whole file, and
 * perhaps to another write than the one that failed. And on btrfs, a power cut among direct writes that sync side by side can
 * leave one without its checksums, even one that has ended. It then cannot be read.
 */
async function mustTakeTurns(file: Descriptor, isDirect: boolean): Promise<boolean> {
  return !isDirect || (await file.fileSystem()) === FileSystem.btrfs;
}

async function openScratchFile(file: Descriptor): Promise<PoolFile> {
  await file.allowReadsFromMemory();
  return {
    ...callsOn(file),
    read: (buffer, position) => file.readBatched('scratch-read', buffer, position),
    readFromMemory: (buffer, position) => file.tryFromMemory(buffer, position),
    write: (buffer, position) => file.writeBatched(buffer, position),
  };
}

/**
 * What is to stay in memory is read through a second descriptor, which is opened when it is first needed. A direct write
 * takes its range out of the page cache, so a file that is written again does not show its earlier contents there.
 */
function directReads(file: Descriptor): Pick<PoolFile, 'read' | 'readFromMemory' | 'close'> {
  let opening: Promise<unknown> | undefined;
  let buffered: Descriptor | undefined;
  return {
    read(buffer, position, keepsInMemory) {
      if (keepsInMemory && buffered) return buffered.readBatched('scratch-read', buffer, position);
      if (keepsInMemory) opening ??= file.openForMemory().then((it) => (buffered = it), ignoreUnlessBug);
      return file.readBatched('direct-read', buffer, position);
    },
    readFromMemory: (buffer, position) => buffered?.tryFromMemory(buffer, position) ?? false,
    async close() {
      // An opening that is still under way may hang, so it is not waited for.
      if (!buffered) opening?.then(() => buffered?.close()).catch(ignore);
      await Promise.all([file.close(), buffered?.close()]);
    },
  };
}

function callsOn(file: Descriptor): Pick<PoolFile, 'size' | 'allocate' | 'sync' | 'close'> {
  return {
    size: async () => (await file.stat()).size,
    async allocate(bytes) {
      if (!(await file.allocate(bytes))) return false;
      await file.syncData();
      return true;
    },
    sync: () => file.syncData(),
    close: () => file.close(),
  };
}

async function space(directory: string): Promise<Space> {
  const { bavail, bfree, blocks, bsize } = await fs.statfs(directory);
  return { usedBytes: (blocks - bfree) * bsize, freeBytes: bavail * bsize };
}

export const systemFiles: Files = {
  open: openPoolFile,
  readText: (path) => fs.readFile(path, 'utf8'),
  writeText: (path, text) => fs.writeAndSync(path, text, PRIVATE_FILE),
  list: fs.readdir,
  makeDirectory: (path) => fs.mkdir(path, PRIVATE_DIRECTORY),
  syncDirectory: fs.syncDirectory,
  rename: fs.rename,
  link: fs.link,
  remove: fs.rm,
  freeBytes: async (directory) => (await space(directory)).freeBytes,
  space,
  async tryLock(path) {
    const file = await open(path, O_RDWR | O_CREAT);
    let locked = false;
    try {
      locked = await file.tryLockByte(0, 'exclusive');
      return locked ? { release: () => file.close() } : undefined;
    } finally {
      if (!locked) await file.close();
    }
  },
  async isLocked(path) {
    const file = await unlessMissing(open(path, O_RDONLY));
    return file ? file.isByteLockedByOther(0).finally(() => file.close()) : false;
  },
};
