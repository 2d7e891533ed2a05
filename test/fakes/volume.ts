import { dirname } from 'node:path';
import type { Medium } from './medium.js';
import type { SimulatedProcess } from './process.js';
import type { SeededRandom } from '../../src/sim/random.js';

export type Node = Medium | 'directory';

export function isIn(directory: string, path: string): boolean {
  return path.startsWith(directory) && dirname(path) === directory;
}

/** The contents of a simulated file system, which outlive the processes that use it. */
export class Volume {
  /** Lower it to have something else fill the file system. */
  capacityBytes = Infinity;
  readonly locks = new Map<string, SimulatedProcess>();
  private readonly durableNames: Map<string, Node>;

  constructor(readonly names = new Map<string, Node>([['/', 'directory']])) {
    this.durableNames = new Map(names);
  }

  get usedBytes(): number {
    let usedBytes = 0;
    for (const node of this.names.values()) if (node !== 'directory') usedBytes += node.bytes.length;
    return usedBytes;
  }

  get freeBytes(): number {
    return Math.max(this.capacityBytes - this.usedBytes, 0);
  }

  syncDirectory(directory: string): void {
    const { names, durableNames } = this;
    for (const path of durableNames.keys()) if (!names.has(path) && isIn(directory, path)) durableNames.delete(path);
    for (const [path, node] of names)
      if (durableNames.get(path) !== node && isIn(directory, path)) durableNames.set(path, node);
  }

  /** Whether a power cut would leave this name as it is now. */
  isDurable(path: string): boolean {
    return path === '/' || (this.durableNames.get(path) === this.names.get(path) && this.isDurable(dirname(path)));
  }

  /** A copy in which any subset of the unsynced sectors and names is lost. */
  afterPowerCut(random: SeededRandom): Volume {
    const names = new Map<string, Node>([['/', 'directory']]);
    // Sorted, so that a directory's fate is known before its entries'.
    for (const path of [...new Set([...this.names.keys(), ...this.durableNames.keys()])].sort()) {
      const node = random.pick([this.names, this.durableNames]).get(path);
      if (node && names.has(dirname(path)))
        names.set(path, node === 'directory' ? node : node.afterPowerCut(random, true));
    }
    return new Volume(names);
  }
}
