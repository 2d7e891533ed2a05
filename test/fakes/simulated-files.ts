import { dirname } from 'node:path';
import { BLOCK_BYTES, type Files, type Lock, type OpenMode, type PoolFile, type Space } from '../../src/io/files.js';
import { assert, IoError } from '../../src/util/errors.js';
import { Medium } from './medium.js';
import type { SimulatedProcess } from './process.js';
import { throwIfFailed } from './simulated-device.js';
import type { Node, Volume } from './volume.js';

/** One process's view of a simulated file system. */
export class SimulatedFiles implements Files {
  openFiles = 0;
  /** The writes that have landed and are not yet durable. */
  readonly writing = new Set<{ medium: Medium }>();

  /** Called with each write before it sets out. */
  onWrite: ((path: string, data: Buffer) => void) | undefined;

  constructor(
    private readonly process: SimulatedProcess,
    private readonly volume: Volume,
  ) {}

  async open(path: string, mode: OpenMode): Promise<PoolFile> {
    const medium = await this.call('open', path, () =>
      mode === 'create' || mode === 'scratch' ? this.create(path) : this.file(path),
    );
    let isOpen = true;
    const check = (buffer: Buffer, position: number): void => {
      assert(position % BLOCK_BYTES === 0 && buffer.length % BLOCK_BYTES === 0, 'direct I/O is aligned');
      if (!isOpen) throw new IoError('EBADF', `${path} is closed`);
    };
    this.openFiles++;
    return {
      size: () => this.call('size', path, () => medium.bytes.length),
      read: async (buffer, position) => {
        throwIfFailed(await this.process.reach('read', path, { position, length: buffer.length }));
        check(buffer, position);
        if (position + buffer.length > medium.bytes.length) throw new IoError('EIO', `${path} ends early`);
        medium.bytes.copy(buffer, 0, position);
        await this.process.reply(path);
      },
      write: async (buffer, position) => {
        check(buffer, position);
        assert(mode !== 'read', 'a file that is written was opened for it');
        await this.write(path, medium, position, buffer, mode !== 'fill');
      },
      allocate: async (bytes) => {
        await this.write(path, medium, 0, Buffer.alloc(bytes));
        return true;
      },
      sync: () => this.change('sync', path, () => medium.sync()),
      close: () => {
        assert(isOpen, 'a file is closed once');
        isOpen = false;
        this.openFiles--;
        return Promise.resolve();
      },
    };
  }

  readText(path: string): Promise<string> {
    return this.call('read', path, () => this.file(path).bytes.toString());
  }

  async writeText(path: string, text: string): Promise<void> {
    await this.write(path, await this.call('open', path, () => this.create(path)), 0, Buffer.from(text));
  }

  list(directory: string): Promise<string[]> {
    return this.call('list', directory, () => {
      this.find(directory);
      return [...this.volume.entriesOf(directory).keys()].map((path) => path.slice(path.lastIndexOf('/') + 1));
    });
  }

  makeDirectory(path: string): Promise<void> {
    return this.change('mkdir', path, () => this.addName(path, 'directory'));
  }

  syncDirectory(path: string): Promise<void> {
    return this.change('sync', path, () => {
      this.find(path);
      this.volume.syncDirectory(path);
    });
  }

  rename(from: string, to: string): Promise<void> {
    return this.change('rename', from, () => {
      this.find(from);
      for (const [path, node] of this.removeTree(from)) this.volume.names.set(to + path.slice(from.length), node);
    });
  }

  link(existing: string, name: string): Promise<void> {
    return this.change('link', name, () => this.addName(name, this.file(existing)));
  }

  remove(path: string): Promise<void> {
    return this.change('remove', path, () => void this.removeTree(path));
  }

  freeBytes(directory: string): Promise<number> {
    return this.call('statfs', directory, () => this.volume.freeBytes);
  }

  space(directory: string): Promise<Space> {
    const { volume } = this;
    return this.call('statfs', directory, () => ({ usedBytes: volume.usedBytes, freeBytes: volume.freeBytes }));
  }

  tryLock(path: string): Promise<Lock | undefined> {
    const { locks } = this.volume;
    return this.call('lock', path, () => {
      if (locks.get(path)?.isAlive) return undefined;
      locks.set(path, this.process);
      return { release: () => Promise.resolve(void locks.delete(path)) };
    });
  }

  isLocked(path: string): Promise<boolean> {
    return this.call('lock', path, () => this.volume.locks.get(path)?.isAlive ?? false);
  }

  /** Lands in the device's cache first and becomes durable afterwards, with a crash point after each. */
  private async write(path: string, medium: Medium, position: number, data: Buffer, isSynced = true): Promise<void> {
    this.onWrite?.(path, data);
    const error = await this.process.reachEvenIfDead('write', path);
    const addedBytes = position + data.length - medium.bytes.length;
    const fits = addedBytes <= 0 || addedBytes <= this.volume.freeBytes;
    if (fits) medium.write(position, data);
    else this.volume.onFull?.();
    const landed = { medium };
    this.writing.add(landed);
    await this.process.step(path);
    this.writing.delete(landed);
    if (!fits) throwIfFailed('ENOSPC');
    if (error) medium.loseUnsyncedIn(this.process.random, position, data.length);
    else if (isSynced) medium.sync(position, data.length);
    await this.process.step(path);
    throwIfFailed(error);
  }

  private async call<T>(operation: string, path: string, effect: () => T): Promise<T> {
    throwIfFailed(await this.process.reach(operation, path));
    try {
      return effect();
    } finally {
      await this.process.reply(path);
    }
  }

  /** A change that reports failure may have happened all the same, as on NFS. */
  private async change(operation: string, path: string, effect: () => void): Promise<void> {
    const error = await this.process.reachEvenIfDead(operation, path);
    try {
      if (!error || this.process.random.chance(0.5)) effect();
    } finally {
      await this.process.step(path);
    }
    throwIfFailed(error);
  }

  private create(path: string): Medium {
    this.find(dirname(path));
    const medium = new Medium(Buffer.alloc(0));
    this.volume.names.set(path, medium);
    return medium;
  }

  private addName(path: string, node: Node): void {
    this.find(dirname(path));
    if (this.volume.names.has(path)) throw new IoError('EEXIST', `${path} exists`);
    this.volume.names.set(path, node);
  }

  private removeTree(root: string): [string, Node][] {
    const { names } = this.volume;
    const [node, prefix] = [names.get(root), `${root}/`];
    let removed: [string, Node][] = node ? [[root, node]] : [];
    if (node === 'directory') removed = [...names].filter(([path]) => path === root || path.startsWith(prefix));
    for (const [path] of removed) names.delete(path);
    return removed;
  }

  private find(path: string): Node {
    const node = this.volume.names.get(path);
    if (!node) throw new IoError('ENOENT', `${path} does not exist`);
    return node;
  }

  private file(path: string): Medium {
    const node = this.find(path);
    if (node === 'directory') throw new IoError('EISDIR', `${path} is a directory`);
    return node;
  }
}
