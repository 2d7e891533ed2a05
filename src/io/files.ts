/** The interface to the file systems of pools and the catalog, and the durable operations that are built on it. */
import { dirname } from 'node:path';
import { sleep, type Clock } from '../util/clock.js';
import { errorCode, ignore, unlessMissing } from '../util/errors.js';

/** Positions, lengths and buffer addresses of `PoolFile` calls are multiples of this. */
export const BLOCK_BYTES = 4096;

/**
 * A file that is read past any cache and whose writes are durable when they return. The caller may reuse a buffer once its
 * call has ended. So an implementation that gives up on a hung call must read into memory of its own, and must `withhold`
 * the buffer of a write.
 */
export interface PoolFile {
  size(): Promise<number>;
  /**
   * Fills the whole buffer, or fails.
   * @param keepsInMemory lets the read go through the page cache, where `readFromMemory` then finds the range
   */
  read(buffer: Buffer, position: number, keepsInMemory?: boolean): Promise<void>;
  /** Fills the buffer at once if that needs no storage, and gives whether it did. The caller verifies what it gets. */
  readFromMemory?(buffer: Buffer, position: number): boolean;
  /** After a failure, any part of the range may hold the old bytes, the new ones or neither. */
  write(buffer: Buffer, position: number): Promise<void>;
  /** Durably gives an empty file its size and space, without writing it. Returns false where that cannot be done. */
  allocate(bytes: number): Promise<boolean>;
  /** Makes durable what an earlier process may have left half done. */
  sync(): Promise<void>;
  close(): Promise<void>;
}

export type OpenMode = 'read' | 'create' | 'update' | 'fill' | 'scratch';

export interface Lock {
  release(): Promise<void>;
}

/** Stands in where there is nothing to lock. */
export const NO_LOCK: Lock = { release: () => Promise.resolve() };

export interface Space {
  readonly usedBytes: number;
  /** What this user may still write, which leaves out the file system's reserve. */
  readonly freeBytes: number;
}

/** A file system. A change to a name is durable only after `syncDirectory`. What it creates is private to the user. */
export interface Files {
  /**
   * `create` replaces the contents of a file that exists; `update` keeps them, and needs the file to exist. `fill` is like
   * `update`, but its writes are durable only after `sync`. `scratch` is like `create`, for data that may be lost: it goes
   * through the page cache, and is never synced.
   */
  open(path: string, mode: OpenMode): Promise<PoolFile>;
  readText(path: string): Promise<string>;
  /** Creates or replaces the contents, and syncs them. */
  writeText(path: string, text: string): Promise<void>;
  list(directory: string): Promise<string[]>;
  makeDirectory(path: string): Promise<void>;
  syncDirectory(path: string): Promise<void>;
  rename(from: string, to: string): Promise<void>;
  link(existing: string, name: string): Promise<void>;
  /** Removes a file or a whole directory, if it exists. */
  remove(path: string): Promise<void>;
  freeBytes(directory: string): Promise<number>;
  space(directory: string): Promise<Space>;
  /** Takes an exclusive lock that ends with this process, or gives `undefined` if it is taken. */
  tryLock(path: string): Promise<Lock | undefined>;
  isLocked(path: string): Promise<boolean>;
}

const LOCK_PATIENCE_MS = 1500;
const LOCK_RETRY_MS = 25;

/** Tries for a moment, since a process that was just killed keeps its lock until its last write has ended. */
export async function awaitLock(clock: Clock, tryLock: () => Promise<Lock | undefined>): Promise<Lock | undefined> {
  for (let waitedMs = 0; waitedMs < LOCK_PATIENCE_MS; waitedMs += LOCK_RETRY_MS) {
    const lock = await tryLock();
    if (lock) return lock;
    await sleep(clock, LOCK_RETRY_MS);
  }
  return undefined;
}

/** These errors show that a directory needs no sync, or that this user cannot have made anything in it. */
const NOT_TO_SYNC = ['EACCES', 'EPERM', 'EROFS', 'EINVAL', 'ENOTSUP'];

/** Makes an existing name durable. The process that created it may have been killed before it synced the directory. */
export function syncName(files: Pick<Files, 'syncDirectory'>, path: string): Promise<void> {
  return files.syncDirectory(dirname(path)).catch((error: unknown) => {
    if (!NOT_TO_SYNC.includes(errorCode(error) ?? '')) throw error;
  });
}

/** Creates a directory unless it exists. The caller syncs its parent. */
export function ensureDirectory(files: Files, path: string): Promise<void> {
  return files.makeDirectory(path).catch((error: unknown) => {
    if (errorCode(error) !== 'EEXIST') throw error;
  });
}

/** Durably replaces a file in one step, by way of a draft beside it. */
export async function replaceFile(files: Files, path: string, text: string, draft = `${path}.tmp`): Promise<void> {
  await files.writeText(draft, text);
  await files.rename(draft, path);
  await files.syncDirectory(dirname(path));
}

/** Gives the names in a directory, or none if it does not exist. */
export async function listIfAny(files: Pick<Files, 'list'>, directory: string): Promise<string[]> {
  return (await unlessMissing(files.list(directory))) ?? [];
}

/** Creates a directory and its missing parents so that they survive a power cut. */
export async function makeDurableDirectory(files: Files, path: string): Promise<void> {
  const parent = dirname(path);
  const make = async (): Promise<void> => {
    // This fails unless the parent exists. Without it, another process could make the parent just after the next sync, and
    // the parent's name would not be durable.
    await syncName(files, path);
    // Forebay puts nothing into a directory before its name is durable, so the directories further up need no sync.
    await syncName(files, parent);
    await ensureDirectory(files, path);
  };
  await make().catch(async (error: unknown) => {
    if (errorCode(error) !== 'ENOENT' || parent === path) throw error;
    await makeDurableDirectory(files, parent);
    await make();
  });
  await files.syncDirectory(parent);
}

/**
 * Durably creates a whole file under a name that nobody else has taken, and says whether this call was the one.
 * The text must be unique to the caller.
 * @param isStillWanted called when the text is in a temporary file, just before that file gets the name
 */
export async function publishOnce(
  files: Files,
  path: string,
  text: string,
  uniqueId: string,
  isStillWanted?: () => Promise<boolean>,
): Promise<boolean> {
  const temporary = `${path}.${uniqueId}.tmp`;
  try {
    await files.writeText(temporary, text);
    if (isStillWanted && !(await isStillWanted())) return false;
    try {
      await files.link(temporary, path);
    } catch (error) {
      // NFS may report a failure for a link that it made, so the contents decide.
      const found = await unlessMissing(files.readText(path));
      if (found === undefined) throw error;
      if (found !== text) return false;
    }
    await files.syncDirectory(dirname(path));
    return true;
  } finally {
    await files.remove(temporary).catch(ignore);
  }
}
