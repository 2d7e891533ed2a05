import { dirname } from 'node:path';
import type { Medium } from './medium.js';
import type { SimulatedProcess } from './process.js';
import type { SeededRandom } from './random.js';

export type Node = Medium | 'directory';

/** The names in one directory, each by its whole path. */
class Directory {
  readonly entries = new Map<string, Node>();
  /** The entries as they were when the directory was last synced. */
  durable = new Map<string, Node>();

  constructor(
    readonly path: string,
    readonly parent: Directory | undefined,
  ) {}
}

/** Every file and directory by its path. A test may change it directly, and it keeps an index by directory. */
class Names extends Map<string, Node> {
  readonly directories = new Map([['/', new Directory('/', undefined)]]);
  /** Saves cutting a path up at each use. It keeps the paths that have been removed, too. */
  private readonly homes = new Map<string, Directory>();

  override set(path: string, node: Node): this {
    this.homeOf(path).entries.set(path, node);
    return super.set(path, node);
  }

  override delete(path: string): boolean {
    this.homeOf(path).entries.delete(path);
    return super.delete(path);
  }

  /** The directory that a path is in, or would be in. */
  homeOf(path: string): Directory {
    let home = this.homes.get(path);
    if (!home) this.homes.set(path, (home = this.directory(dirname(path))));
    return home;
  }

  directory(path: string): Directory {
    let directory = this.directories.get(path);
    if (!directory) this.directories.set(path, (directory = new Directory(path, this.homeOf(path))));
    return directory;
  }
}

/** The contents of a simulated file system, which outlive the processes that use it. */
export class Volume {
  /** Lower it to have something else fill the file system. */
  capacityBytes = Infinity;
  /** Called when a write is refused for lack of room. */
  onFull: (() => void) | undefined;
  readonly locks = new Map<string, SimulatedProcess>();
  readonly names = new Names();

  /** @param names what it holds at first, all of it durable */
  constructor(names = new Map<string, Node>([['/', 'directory']])) {
    for (const [path, node] of names) this.names.set(path, node);
    for (const path of this.names.directories.keys()) this.syncDirectory(path);
  }

  get usedBytes(): number {
    let usedBytes = 0;
    for (const node of this.names.values()) if (node !== 'directory') usedBytes += node.bytes.length;
    return usedBytes;
  }

  get freeBytes(): number {
    return this.capacityBytes === Infinity ? Infinity : Math.max(this.capacityBytes - this.usedBytes, 0);
  }

  /** What lies directly in a directory, by path, the oldest name first. */
  entriesOf(directory: string): ReadonlyMap<string, Node> {
    return this.names.directory(directory).entries;
  }

  syncDirectory(path: string): void {
    const directory = this.names.directory(path);
    directory.durable = new Map(directory.entries);
  }

  /** Whether a power cut would leave this name as it is now. */
  isDurable(path: string): boolean {
    let home: Directory | undefined = this.names.homeOf(path);
    for (let name = path; home && name !== '/'; name = home.path, home = home.parent)
      if (home.durable.get(name) !== home.entries.get(name)) return false;
    return true;
  }

  /** Loses any subset of the unsynced sectors and names below one directory, as when only the drive there loses power. */
  cutPowerUnder(root: string, random: SeededRandom): void {
    const { names } = this;
    const directories = [...names.directories.values()].filter(({ path }) => `${path}/`.startsWith(`${root}/`));
    for (const { path: parent, entries, durable } of directories.sort((a, b) => a.path.length - b.path.length)) {
      for (const path of new Set([...entries.keys(), ...durable.keys()])) {
        const node = names.has(parent) ? random.pick([entries, durable]).get(path) : undefined;
        if (node) names.set(path, node);
        else names.delete(path);
        if (node && node !== 'directory' && node.hasUnsynced) node.loseUnsynced(random, true);
      }
      this.syncDirectory(parent);
    }
  }

  /** A copy in which any subset of the unsynced sectors and names is lost. */
  afterPowerCut(random: SeededRandom, mayShare = false): Volume {
    const durable = new Map([...this.names.directories.values()].flatMap((directory) => [...directory.durable]));
    const names = new Map<string, Node>([['/', 'directory']]);
    // Sorted, so that a directory's fate is known before its entries'.
    for (const path of [...new Set([...this.names.keys(), ...durable.keys()])].sort()) {
      const node = random.pick([this.names, durable]).get(path);
      if (node && names.has(dirname(path)))
        names.set(path, node === 'directory' ? node : node.afterPowerCut(random, true, mayShare));
    }
    return new Volume(names);
  }
}
