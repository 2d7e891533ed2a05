import { addUse } from '../cluster/board.js';
import type { Usage } from '../cluster/messages.js';
import type { Load } from '../rate/governor.js';
import type { Clock } from '../util/clock.js';

export type Kind = 'pool' | 'datastore';

interface OpenDisk {
  readonly datastores: readonly string[];
  readonly pools: readonly string[];
  status(): Pick<Load, 'averageBytesPerSecond' | 'dirtyBytes' | 'usedBytes'>;
}

/** If a disk has not been opened this long after it was placed, its creation must have failed. */
const PENDING_MS = 15_000;

export function keyOf(kind: Kind, name: string): string {
  return `${kind}/${name}`;
}

/**
 * This host's use of each pool and datastore. A stream is a disk that is being written to. A disk stops counting as one
 * once it has had no writes for a destage window and has nothing dirty.
 */
export class Streams {
  private counted: Usage = {};
  private pending: { key: string; atMs: number }[] = [];
  private readonly openedAtMs = new WeakMap<OpenDisk, number>();

  constructor(
    private readonly clock: Clock,
    private readonly windowMs: number,
  ) {}

  /** By `keyOf`. A pool or datastore that this host does not use has no entry. */
  get usage(): Usage {
    const usage = { ...this.counted };
    for (const { key } of this.stillPending()) addUse(usage, key, { streams: 1 });
    return usage;
  }

  /** Counts a stream whose disk is yet to be opened. */
  expect(key: string): void {
    this.pending.push({ key, atMs: this.clock.nowMs() });
  }

  /** Takes back an `expect` whose disk will not come. */
  withdraw(key: string): void {
    const index = this.pending.findLastIndex((it) => it.key === key);
    if (index >= 0) this.pending.splice(index, 1);
  }

  /** @param cacheBytes the space that the read cache takes in each pool */
  count(disks: readonly OpenDisk[], cacheBytes: ReadonlyMap<string, number>): void {
    const nowMs = this.clock.nowMs();
    const counted: Usage = {};
    for (const open of disks) {
      if (!this.openedAtMs.has(open)) this.openedAtMs.set(open, nowMs);
      const { averageBytesPerSecond, dirtyBytes, usedBytes } = open.status();
      const isNew = nowMs - this.openedAtMs.get(open)! < this.windowMs;
      const streams = Number(isNew || averageBytesPerSecond > 0 || dirtyBytes > 0);
      for (const datastore of open.datastores) addUse(counted, keyOf('datastore', datastore), { streams });
      for (const pool of open.pools) addUse(counted, keyOf('pool', pool), { streams, logBytes: Math.round(usedBytes) });
    }
    for (const [pool, bytes] of cacheBytes) if (bytes > 0) addUse(counted, keyOf('pool', pool), { cacheBytes: bytes });

    // Each stream that is new since the last count replaces the oldest expected one there, so none is counted twice.
    const matched = { ...this.counted };
    this.pending = this.stillPending().filter(({ key }) => {
      addUse(matched, key, { streams: 1 });
      return matched[key]!.streams > (counted[key]?.streams ?? 0);
    });
    this.counted = counted;
  }

  private stillPending(): Streams['pending'] {
    return this.pending.filter(({ atMs }) => this.clock.nowMs() - atMs < PENDING_MS);
  }
}
