/**
 * Presents the directories of a log's replicas as one, so that the writer, recovery and the destager need not know how
 * many there are. Each write goes to the same file and position in every replica, at the same time.
 */
import { join, relative } from 'node:path';
import { borrow, giveBack, withhold } from '../io/buffers.js';
import { makeDurableDirectory, type Files, type OpenMode, type PoolFile } from '../io/files.js';
import { closeOnFailure, ignore, IoError, unlessMissing } from '../util/errors.js';
import { epochNumberIn } from './layout.js';
import type { Replica, ReplicaSet } from './replica-set.js';

interface Repairs {
  /** Called after each repair of a replica. Without it nothing is repaired, as for a tool that only reads. */
  readonly onRepair?: (path: string, bytes: number) => void;
}

/** @param directory the path by which callers name the log's directory. It is mapped to each replica's own. */
export function replicatedFiles(set: ReplicaSet, directory: string, repairs: Repairs): Files {
  const each = <T>(
    work: (files: Files, pathOf: (path: string) => string) => Promise<T>,
    replicas = set.members,
  ): Promise<T[]> =>
    set.each(replicas, (replica) =>
      set.call(replica, () => work(replica.files, (it) => join(replica.directory, relative(directory, it)))),
    );
  const change = async (path: string, work: Parameters<typeof each<void>>[0]): Promise<void> => {
    await each(work, holdersOf(set, relative(directory, path)));
  };
  const refuse = (path: string): Promise<never> =>
    Promise.reject(new IoError('EINVAL', `a replicated log does not support this call, on ${path}`));
  return {
    open: (path, mode) => ReplicatedFile.open(set, relative(directory, path), mode, repairs),
    async list(path) {
      const lists = await each((files, pathOf) => unlessMissing(files.list(pathOf(path))));
      return [...new Set(lists.flatMap((names) => names ?? []))];
    },
    // Each replica makes and syncs its own parent directories, since it may lack those that another has.
    makeDirectory: (path) => change(path, (files, pathOf) => makeDurableDirectory(files, pathOf(path))),
    async syncDirectory(path) {
      if (!relative(directory, path).startsWith('..'))
        await change(path, (files, pathOf) => files.syncDirectory(pathOf(path)));
    },
    rename: (from, to) => change(from, (files, pathOf) => files.rename(pathOf(from), pathOf(to))),
    // This includes a replica that is being backfilled, since the backfill may have brought it the file already.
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

/** Does the same work on each replica of a file. An ordinary file counts as its own single replica. */
export async function eachReplica<T>(file: PoolFile, work: (replica: PoolFile) => Promise<T>): Promise<T[]> {
  return file instanceof ReplicatedFile ? file.each(work) : [await work(file)];
}

/** Lists the replicas of a file. An ordinary file counts as its own single replica. */
export function replicasOf(file: PoolFile): PoolFile[] {
  return file instanceof ReplicatedFile ? file.replicas : [file];
}

/** One file of a log, in all the replicas that hold it. */
export class ReplicatedFile implements PoolFile {
  private readonly files = new Map<Replica, ReplicaFile>();
  private isClosed = false;

  private constructor(
    private readonly set: ReplicaSet,
    private readonly name: string,
    private readonly mode: OpenMode,
    readonly repairs: Repairs,
  ) {}

  /** @param name the file's path within a replica's directory */
  static async open(set: ReplicaSet, name: string, mode: OpenMode, repairs: Repairs): Promise<ReplicatedFile> {
    const file = new ReplicatedFile(set, name, mode === 'read' && repairs.onRepair ? 'update' : mode, repairs);
    await closeOnFailure(file, () => file.each((replica) => replica.open()));
    return file;
  }

  /** The list changes as replicas are given up or backfilled. */
  get replicas(): ReplicaFile[] {
    return holdersOf(this.set, this.name).map((replica) => this.fileIn(replica));
  }

  each<T>(work: (replica: ReplicaFile) => Promise<T>): Promise<T[]> {
    return this.set.each(holdersOf(this.set, this.name), async (replica) => work(this.fileIn(replica)));
  }

  /** A replica in which the file is shorter has lost data, which counts as a failed call on it. */
  async size(): Promise<number> {
    const sizes = new Map<ReplicaFile, number>();
    const most = Math.max(
      ...(await this.each(async (replica) => sizes.set(replica, await replica.size()).get(replica)!)),
    );
    await this.each((replica) =>
      sizes.get(replica) === most
        ? Promise.resolve()
        : Promise.reject(new IoError('EIO', `${replica.path} was cut short`)),
    );
    return most;
  }

  /** Reads the first replica only. A caller that has the checksums can fall back on the others with `readBest`. */
  async read(buffer: Buffer, position: number, keepsInMemory?: boolean): Promise<void> {
    await this.replicas[0]!.read(buffer, position, keepsInMemory);
  }

  readFromMemory(buffer: Buffer, position: number): boolean {
    return this.files.get(holdersOf(this.set, this.name)[0]!)?.readFromMemory(buffer, position) ?? false;
  }

  async write(buffer: Buffer, position: number): Promise<void> {
    await this.each((replica) => replica.write(buffer, position));
  }

  async allocate(bytes: number): Promise<boolean> {
    return (await this.each((replica) => replica.allocate(bytes))).every(Boolean);
  }

  async sync(): Promise<void> {
    await this.each((replica) => replica.sync());
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.all([...this.files.values()].map((file) => file.close()));
  }

  private fileIn(replica: Replica): ReplicaFile {
    if (this.isClosed) throw new IoError('EBADF', `${this.name} is closed`);
    const file =
      this.files.get(replica) ?? new ReplicaFile(this.set, replica, join(replica.directory, this.name), this.mode);
    this.files.set(replica, file);
    return file;
  }
}

/**
 * One file in one replica. When the replica is given up, its calls are abandoned while they may still be running. This
 * class makes sure that such a call, whenever it ends, harms nothing outside that replica.
 */
export class ReplicaFile implements PoolFile {
  private opening: Promise<PoolFile> | undefined;
  private opened: PoolFile | undefined;
  private running = 0;
  private onIdle: (() => void) | undefined;
  private isClosed = false;

  constructor(
    private readonly set: ReplicaSet,
    readonly replica: Replica,
    readonly path: string,
    private readonly mode: OpenMode,
  ) {}

  /** Any other call also opens the file if need be. */
  open(): Promise<void> {
    return this.run(() => Promise.resolve());
  }

  size(): Promise<number> {
    return this.run((file) => file.size());
  }

  /** Reads into a buffer of its own, because the caller may have reused its buffer when an abandoned read lands. */
  async read(buffer: Buffer, position: number, keepsInMemory?: boolean): Promise<void> {
    const own = borrow(buffer.length);
    await this.run((file) => file.read(own, position, keepsInMemory));
    own.copy(buffer);
    giveBack(own);
  }

  readFromMemory(buffer: Buffer, position: number): boolean {
    return this.opened?.readFromMemory?.(buffer, position) ?? false;
  }

  write(buffer: Buffer, position: number): Promise<void> {
    return this.run((file) => file.write(buffer, position)).catch((error: unknown) => {
      // An abandoned write may still be reading the buffer, so it must not be reused.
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

  /** Waits for the calls that are running. Otherwise one could reach the next file that gets the same descriptor. */
  async close(): Promise<void> {
    this.isClosed = true;
    const closing = (async (): Promise<void> => {
      if (this.running > 0) await new Promise<void>((resolve) => (this.onIdle = resolve));
      await (await this.opening)?.close();
    })().catch(ignore);
    await this.set.call(this.replica, () => closing).catch(ignore);
  }

  private run<T>(work: (file: PoolFile) => Promise<T>): Promise<T> {
    return this.set.call(this.replica, async () => {
      if (this.isClosed) throw new IoError('EBADF', `${this.path} is closed`);
      this.running++;
      try {
        this.opening ??= this.replica.files.open(this.path, this.mode).catch((error: unknown) => {
          this.opening = undefined;
          throw error;
        });
        return await work((this.opened = await this.opening));
      } finally {
        if (--this.running === 0) this.onIdle?.();
      }
    });
  }
}

/** The replicas that must have a file. One that is being backfilled is not asked for the files of earlier epochs. */
function holdersOf({ members: replicas }: ReplicaSet, name: string): readonly Replica[] {
  if (replicas.every((replica) => replica.fromEpoch === 0)) return replicas;
  return replicas.filter((replica) => replica.fromEpoch <= (epochNumberIn(name) ?? Infinity));
}
