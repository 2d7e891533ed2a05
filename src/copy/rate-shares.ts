import { datastoresOf, stretchesOf } from '../catalog/page-map.js';
import type { PageMap } from '../catalog/page-map.js';
import type { Throttle } from '../rate/throttle.js';
import type { SnapshotManager, Share } from '../snapshot/manager.js';

/** Parts of several datastores' rates, for work on a disk's pages. A page counts wherever one of the routings has it. */
export class RateShares {
  private readonly shares = new Map<string, Share>();

  constructor(
    keeper: SnapshotManager,
    private readonly pageMaps: readonly PageMap[],
  ) {
    for (const name of new Set(pageMaps.flatMap(datastoresOf))) this.shares.set(name, keeper.addThrottle(name));
  }

  get stepBytes(): number {
    return Math.min(...this.throttles.map((it) => it.stepBytes));
  }

  get isInDebt(): boolean {
    return this.throttles.some((it) => it.isInDebt);
  }

  private get throttles(): Throttle[] {
    return [...this.shares.values()].map((share) => share.throttle);
  }

  expect(leftBytes: number): void {
    for (const throttle of this.throttles) throttle.leftBytes = leftBytes;
  }

  spend(bytes: number, offset: number): void {
    for (const pageMap of this.pageMaps) {
      for (const { part, length } of stretchesOf(pageMap, offset, bytes))
        this.shares.get(pageMap.parts[part]!.datastore)!.throttle.spend(length);
    }
  }

  end(): void {
    for (const share of this.shares.values()) share.end();
  }
}
