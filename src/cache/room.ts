import type { Environment } from '../io/environment.js';
import type { LogFiles } from '../log/supply.js';
import { sum } from '../rate/share.js';
import { clamp, GiB, MiB } from '../util/units.js';

/** Works out how much of a pool a cache may take. Logs come first, and a margin of the file system is kept free. */
export class Room {
  /** What this process may use for the cache and its logs together. */
  budgetBytes: number;
  readonly logs = new Set<LogFiles>();
  private readonly marginBytes: number;
  /** What the file system would leave to the cache, as last seen. */
  private physicalBytes = 0;

  constructor(
    private readonly env: Environment,
    private readonly poolPath: string,
    capacityBytes: number,
  ) {
    this.budgetBytes = capacityBytes;
    // Other hosts' logs cannot ask this cache to make room, so the margin must last them until it next looks.
    this.marginBytes = clamp(capacityBytes / 4, 2 * MiB, 2 * GiB);
  }

  get cacheBytes(): number {
    const neededBytes = sum([...this.logs], (log) => log.neededBytes);
    return Math.min(this.budgetBytes - neededBytes, this.physicalBytes);
  }

  /** Measures the file system's free space. `storedBytes` is what the cache has in its files. */
  async look(storedBytes: number): Promise<void> {
    const freeBytes = await this.env.files.freeBytes(this.poolPath).catch(() => undefined);
    if (freeBytes !== undefined) this.physicalBytes = storedBytes + freeBytes - this.marginBytes;
  }

  /** Has the logs give up segments that only wait to be recycled, until a cache of this size fits. */
  claim(cacheBytes: number): void {
    let excessBytes = cacheBytes + sum([...this.logs], (log) => log.neededBytes + log.spentBytes) - this.budgetBytes;
    for (const log of this.logs) if (excessBytes > 0) excessBytes -= log.shed(excessBytes);
  }
}
