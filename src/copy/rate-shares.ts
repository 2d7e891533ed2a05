import { datastoresOf, stretchesOf, type PageMap } from '../catalog/page-map.js';
import type { Throttle } from '../rate/throttle.js';
import type { BackgroundWork, RateShare } from '../snapshot/background-work.js';

/** One throttle over several datastores. A copied page is charged to the datastore that each page map gives it. */
export class RateShares {
  private readonly shares = new Map<string, RateShare>();

  constructor(
    work: Pick<BackgroundWork, 'shareRate'>,
    private readonly pageMaps: readonly PageMap[],
  ) {
    for (const name of new Set(pageMaps.flatMap(datastoresOf))) this.shares.set(name, work.shareRate(name));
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

  /** Tells the host's plan how much there is still to copy. */
  expect(leftBytes: number): void {
    for (const throttle of this.throttles) throttle.leftBytes = leftBytes;
  }

  spend(bytes: number, offset: number): void {
    for (const pageMap of this.pageMaps) {
      for (const { part, length } of stretchesOf(pageMap, offset, bytes))
        this.shares.get(pageMap.parts[part]!.datastore)!.throttle.spend(length);
    }
  }

  release(): void {
    for (const share of this.shares.values()) share.release();
  }
}
