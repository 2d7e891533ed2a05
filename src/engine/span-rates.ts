import { stretchesOf } from '../catalog/page-map.js';
import type { PageMap } from '../catalog/page-map.js';
import type { Span } from '../cluster/pacing.js';
import type { DestageHook } from '../destage/hook.js';
import type { Operation } from '../destage/round.js';
import type { LogRecord } from '../log/record.js';
import type { Load } from '../rate/governor.js';
import { sum } from '../rate/share.js';
import type { Allowance } from '../rate/share.js';
import { Throttle } from '../rate/throttle.js';
import type { Host } from '../host/host.js';

/** How many rounds the datastores' parts of the load are averaged over. */
const RECENT_ROUNDS = 8;
/** A datastore with a smaller part is not asked for all that it has. */
const LEAST_URGENT_PART = 0.01;
const HEAT_HALVES_MS = 600_000;

/** Counts a spanned disk's destaging against the datastores that it goes to, and holds it to each one's limit. */
export class SpanRates implements DestageHook, Span {
  progressAtMs = 0;
  private readonly parts: { datastore: string; throttle: Throttle; recentBytes: number }[];
  /** By page: the bytes that were lately destaged there. */
  private readonly heat: Float64Array;
  private cooledAtMs = 0;

  constructor(
    private readonly host: Host,
    private readonly pageMap: PageMap,
  ) {
    this.heat = new Float64Array(pageMap.table.length);
    this.parts = pageMap.parts.map(({ datastore }, at) => ({
      datastore,
      throttle: new Throttle(host.env.clock, host.storage.datastore(datastore).maxRate),
      recentBytes: this.pagesOf(at).length,
    }));
  }

  endOfRound({ sequence }: LogRecord): number {
    if (!this.parts.some(({ throttle }) => throttle.isInDebt)) return Infinity;
    this.progressAtMs = this.host.env.clock.nowMs();
    return sequence;
  }

  advanced(operations: readonly Operation[]): void {
    const nowMs = this.host.env.clock.nowMs();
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

  split(load: Load): Map<string, Load> {
    const allBytes = sum(this.parts, (part) => part.recentBytes);
    return new Map(
      this.parts.map(({ datastore, recentBytes, throttle }) => {
        const part = recentBytes / allBytes;
        // Asked for within a second, so that a debt is paid even where others would take the whole limit.
        const debtBytes = throttle.load().dirtyBytes;
        const own = {
          ...load,
          averageBytesPerSecond: part * load.averageBytesPerSecond,
          neededBytesPerSecond: Math.max(part * load.neededBytesPerSecond, debtBytes),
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

  /** The hottest of a datastore's pages: half of them, or with `isForHeat` as many as take half of its writes. */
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
