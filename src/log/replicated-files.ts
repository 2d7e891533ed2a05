/** A log's directory in several pools, as one. What is written goes to the same place in each, at the same time. */
import { join, relative } from 'node:path';
import { borrow, giveBack, withhold } from '../io/buffers.js';
import { ignore, IoError, unlessMissing } from '../util/errors.js';
import { makeDurableDirectory } from '../io/files.js';
import type { Files, OpenMode, PoolFile } from '../io/files.js';
import { epochNumberIn } from './layout.js';
import type { Replica, ReplicaSet } from './replica-set.js';

export interface Repairs {
  /** Told of what was written to a copy to make it good. Without it, nothing is. */
  readonly onRepair?: (path: string, bytes: number) => void;
}

/** @param directory the name by which callers know the log's directory */
export function replicatedFiles(mirror: ReplicaSet, directory: string, repairs: Repairs): Files {
  const each = <T>(
    work: (files: Files, pathOf: (path: string) => string) => Promise<T>,
    copies = mirror.copies,
  ): Promise<T[]> =>
    mirror.each(copies, (copy) =>
      mirror.call(copy, () => work(copy.files, (it) => join(copy.directory, relative(directory, it)))),
    );
  const change = async (path: string, work: Parameters<typeof each<void>>[0]): Promise<void> => {
    await each(work, holdersOf(mirror, relative(directory, path)));
  };
  const refuse = (path: string): Promise<never> =>
    Promise.reject(new IoError('EINVAL', `a log has no use for ${path}`));
  return {
    open: (path, mode) => ReplicatedFile.open(mirror, relative(directory, path), mode, repairs),
    async list(path) {
      const lists = await each((files, pathOf) => unlessMissing(files.list(pathOf(path))));
      return [...new Set(lists.flatMap((names) => names ?? []))];
    },
    // Each copy makes and syncs its own parents, since it may lack those that another has.
    makeDirectory: (path) => change(path, (files, pathOf) => makeDurableDirectory(files, pathOf(path))),
    async syncDirectory(path) {
      if (!relative(directory, path).startsWith('..'))
        await change(path, (files, pathOf) => files.syncDirectory(pathOf(path)));
    },
    rename: (from, to) => change(from, (files, pathOf) => files.rename(pathOf(from), pathOf(to))),
    // Also from a copy that is being backfilled, which may have it already.
    remove: async (path) => void (await each((files, pathOf) => files.remove(pathOf(path)))),
    freeBytes: async (path) => Math.min(...(await each((files, pathOf) => files.freeBytes(pathOf(path))))),
    space: refuse,
    readText: refuse,
    writeText: refuse,
    link: refuse,
    tryLock: refuse,
    isLocked: refuse,
  };
}

/** Does the same to every copy of a file, which may be an ordinary one. */
export async function eachReplica<T>(file: PoolFile, work: (copy: PoolFile) => Promise<T>): Promise<T[]> {
  return file instanceof ReplicatedFile ? file.each(work) : [await work(file)];
}

export class ReplicatedFile implements PoolFile {
  private readonly files = new Map<Replica, ReplicaFile>();
  private isClosed = false;

  private constructor(
    private readonly mirror: ReplicaSet,
    private readonly name: string,
    private readonly mode: OpenMode,
    readonly repairs: Repairs,
  ) {}

  /** @param name its path within a copy's directory */
  static async open(mirror: ReplicaSet, name: string, mode: OpenMode, repairs: Repairs): Promise<ReplicatedFile> {
    const file = new ReplicatedFile(mirror, name, mode === 'read' && repairs.onRepair ? 'update' : mode, repairs);
    try {
      await file.each((copy) => copy.open());
      return file;
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  /** These change as copies are given up or backfilled. */
  get copies(): ReplicaFile[] {
    return holdersOf(this.mirror, this.name).map((copy) => this.fileIn(copy));
  }

  each<T>(work: (copy: ReplicaFile) => Promise<T>): Promise<T[]> {
    return this.mirror.each(holdersOf(this.mirror, this.name), async (copy) => work(this.fileIn(copy)));
  }

  async size(): Promise<number> {
    const sizes = new Map<ReplicaFile, number>();
    const most = Math.max(...(await this.each(async (copy) => sizes.set(copy, await copy.size()).get(copy)!)));
    await this.each((copy) =>
      sizes.get(copy) === most ? Promise.resolve() : Promise.reject(new IoError('EIO', `${copy.path} was cut short`)),
    );
    return most;
  }

  /** From one copy. Only a caller that can tell good data from bad can do better. */
  async read(buffer: Buffer, position: number): Promise<void> {
    await this.copies[0]!.read(buffer, position);
  }

  async write(buffer: Buffer, position: number): Promise<void> {
    await this.each((copy) => copy.write(buffer, position));
  }

  async allocate(bytes: number): Promise<boolean> {
    return (await this.each((copy) => copy.allocate(bytes))).every(Boolean);
  }

  async sync(): Promise<void> {
    await this.each((copy) => copy.sync());
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.all([...this.files.values()].map((file) => file.close()));
  }

  private fileIn(copy: Replica): ReplicaFile {
    if (this.isClosed) throw new IoError('EBADF', `${this.name} is closed`);
    const file = this.files.get(copy) ?? new ReplicaFile(this.mirror, copy, join(copy.directory, this.name), this.mode);
    this.files.set(copy, file);
    return file;
  }
}

/** A file in one copy. Its calls can be abandoned, and then harm nothing outside that copy whenever they end. */
export class ReplicaFile implements PoolFile {
  private opening: Promise<PoolFile> | undefined;
  private running = 0;
  private onIdle: (() => void) | undefined;
  private isClosed = false;

  constructor(
    private readonly mirror: ReplicaSet,
    readonly copy: Replica,
    readonly path: string,
    private readonly mode: OpenMode,
  ) {}

  /** Any other call does this too. */
  open(): Promise<void> {
    return this.run(() => Promise.resolve());
  }

  size(): Promise<number> {
    return this.run((file) => file.size());
  }

  /** Through memory of its own, since the caller's may be in other use by the time that an abandoned read lands. */
  async read(buffer: Buffer, position: number): Promise<void> {
    const own = borrow(buffer.length);
    await this.run((file) => file.read(own, position));
    own.copy(buffer);
    giveBack(own);
  }

  write(buffer: Buffer, position: number): Promise<void> {
    return this.run((file) => file.write(buffer, position)).catch((error: unknown) => {
      withhold(buffer);
      throw error;
    });
  }

  allocate(bytes: number): Promise<boolean> {
    return this.run((file) => file.allocate(bytes));
  }

  sync(): Promise<void> {
    return this.run((file) => file.sync());
  }

  /** The descriptor outlives every call on it, or one of those could reach the next file with that number. */
  async close(): Promise<void> {
    this.isClosed = true;
    const closing = (async (): Promise<void> => {
      if (this.running > 0) await new Promise<void>((resolve) => (this.onIdle = resolve));
      await (await this.opening)?.close();
    })().catch(ignore);
    await this.mirror.call(this.copy, () => closing).catch(ignore);
  }

  private run<T>(work: (file: PoolFile) => Promise<T>): Promise<T> {
    return this.mirror.call(this.copy, async () => {
      if (this.isClosed) throw new IoError('EBADF', `${this.path} is closed`);
      this.running++;
      try {
        this.opening ??= this.copy.files.open(this.path, this.mode).catch((error: unknown) => {
          this.opening = undefined;
          throw error;
        });
        return await work(await this.opening);
      } finally {
        if (--this.running === 0) this.onIdle?.();
      }
    });
  }
}

function holdersOf({ copies }: ReplicaSet, name: string): readonly Replica[] {
  if (copies.every((copy) => copy.fromEpoch === 0)) return copies;
  return copies.filter((copy) => copy.fromEpoch <= (epochNumberIn(name) ?? Infinity));
}
