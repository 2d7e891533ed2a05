import { stretchesOf, type PageMap } from '../catalog/page-map.js';
import type { DestageHook } from '../destage/hook.js';
import type { Operation } from '../destage/round.js';
import type { LogRecord } from '../log/record.js';
import type { Span } from '../rate/flow.js';
import type { Load } from '../rate/governor.js';
import { sum, type Allowance } from '../rate/share.js';
import { Throttle } from '../rate/throttle.js';
import type { Storage } from '../storage/storage.js';
import type { Clock } from '../util/clock.js';

/** Each datastore's part of the load is averaged over about this many rounds. */
const RECENT_ROUNDS = 8;
/** When destaging is urgent, a datastore that gets less than this part of it is not asked for its full rate. */
const LEAST_URGENT_PART = 0.01;
const HEAT_HALVES_MS = 600_000;

/**
 * Paces a disk whose image spans several datastores. The destager knows only one rate, so this hook charges each round's
 * writes to the datastores that they went to, and holds the next round back while any of them is over its limit.
 */
export class SpanRates implements DestageHook, Span {
  progressAtMs = 0;
  private readonly parts: { datastore: string; throttle: Throttle; recentBytes: number }[];
  /** For each page, the bytes that were destaged there. Older writes count for less and less. */
  private readonly heat: Float64Array;
  private cooledAtMs = 0;

  constructor(
    private readonly clock: Clock,
    storage: Pick<Storage, 'datastore'>,
    private readonly pageMap: PageMap,
  ) {
    this.heat = new Float64Array(pageMap.table.length);
    this.parts = pageMap.parts.map(({ datastore }, at) => ({
      datastore,
      throttle: new Throttle(clock, storage.datastore(datastore).maxRate),
      recentBytes: this.pagesOf(at).length,
    }));
  }

  endOfRound({ sequence }: LogRecord): number {
    if (!this.parts.some(({ throttle }) => throttle.isInDebt)) return Infinity;
    this.progressAtMs = this.clock.nowMs();
    return sequence;
  }

  advanced(operations: readonly Operation[]): void {
    const nowMs = this.clock.nowMs();
    if (nowMs - this.cooledAtMs >= HEAT_HALVES_MS) {
      this.heat.set(this.heat.map((bytes) => bytes / 2 ** ((nowMs - this.cooledAtMs) / HEAT_HALVES_MS)));
      this.cooledAtMs = nowMs;
    }
    const writes = operations.filter(({ kind }) => kind === 'write');
    if (writes.length > 0) for (const part of this.parts) part.recentBytes *= 1 - 1 / RECENT_ROUNDS;
    for (const write of writes) {
      for (const { part, page, length } of stretchesOf(this.pageMap, write.offset, write.length)) {
        this.parts[part]!.throttle.spend(length);
        this.parts[part]!.recentBytes += length;
        this.heat[page]! += length;
      }
    }
  }

  /** The journal lies beside the first part. */
  journaled(bytes: number): void {
    this.parts[0]!.throttle.spend(bytes);
    this.parts[0]!.recentBytes += bytes;
  }

  split(load: Load): Map<string, Load> {
    const allBytes = sum(this.parts, (part) => part.recentBytes);
    return new Map(
      this.parts.map(({ datastore, recentBytes, throttle }) => {
        const part = recentBytes / allBytes;
        // The disk asks for a rate that pays its debt in one second. Otherwise others could keep the whole limit.
        const debtBytes = throttle.load().dirtyBytes;
        const own = {
          ...load,
          averageBytesPerSecond: part * load.averageBytesPerSecond,
          neededBytesPerSecond: Math.max(part * load.neededBytesPerSecond, debtBytes),
          spaceBytesPerSecond: part * (load.spaceBytesPerSecond ?? 0),
          dirtyBytes: Math.round(part * load.dirtyBytes),
          urgent: load.urgent && part >= LEAST_URGENT_PART,
        };
        return [datastore, own];
      }),
    );
  }

  join(allowances: ReadonlyMap<string, Allowance>): Allowance {
    for (const { datastore, throttle } of this.parts) throttle.allow(allowances.get(datastore)!);
    const all = [...allowances.values()].sort((a, b) => b.targetBytesPerSecond - a.targetBytesPerSecond);
    return {
      reason: all[0]!.reason,
      targetBytesPerSecond: sum(all, (it) => it.targetBytesPerSecond),
      limitBytesPerSecond: sum(all, (it) => it.limitBytesPerSecond),
    };
  }

  /**
   * Chooses the pages to move off a datastore, the most written first. To free space, it takes half of the pages.
   * @param isForHeat the aim is to shed load, so it takes as many pages as get half of the writes
   */
  hottest(datastore: string, isForHeat: boolean): number[] {
    const pages = this.pagesOf(this.parts.findIndex((part) => part.datastore === datastore));
    pages.sort((a, b) => this.heat[b]! - this.heat[a]!);
    const weightOf = (page: number): number => (isForHeat ? this.heat[page]! : 1);
    let left = sum(pages, weightOf) / 2;
    return pages.filter((page) => left > 0 && ((left -= weightOf(page)), true));
  }

  private pagesOf(part: number): number[] {
    return [...this.pageMap.table].flatMap((it, page) => (Number(it) === part ? page : []));
  }
}
