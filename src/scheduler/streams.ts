import { addUse } from '../cluster/board.js';
import type { Usage } from '../cluster/messages.js';
import type { Load } from '../rate/governor.js';
import type { Clock } from '../util/clock.js';

export type Kind = 'pool' | 'datastore';

interface OpenDisk {
  readonly datastores: readonly string[];
  readonly pools: readonly string[];
  readonly isResting: boolean;
  load(): Pick<Load, 'averageBytesPerSecond' | 'dirtyBytes' | 'usedBytes'>;
}

interface DiskUse {
  readonly openedAtMs: number;
  readonly standsUntilMs: number;
  readonly keys: { readonly datastores: readonly string[]; readonly pools: readonly string[] };
  readonly streams: number;
  readonly logBytes: number;
}

/** All that can change about a resting disk is that it stops being a stream, so its use is read only this often. */
const RESTING_USE_STANDS_MS = 10_000;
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
  private readonly uses = new WeakMap<OpenDisk, DiskUse>();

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
      const { keys, streams, logBytes } = this.useOf(open, nowMs);
      for (const key of keys.datastores) addUse(counted, key, { streams });
      for (const key of keys.pools) addUse(counted, key, { streams, logBytes });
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

  private useOf(disk: OpenDisk, nowMs: number): DiskUse {
    const last = this.uses.get(disk);
    if (last && disk.isResting && nowMs < last.standsUntilMs) return last;
    const openedAtMs = last?.openedAtMs ?? nowMs;
    const { averageBytesPerSecond, dirtyBytes, usedBytes } = disk.load();
    const isNew = nowMs - openedAtMs < this.windowMs;
    const use = {
      openedAtMs,
      standsUntilMs: disk.isResting ? nowMs + Math.min(RESTING_USE_STANDS_MS, this.windowMs / 10) : nowMs,
      keys: {
        datastores: disk.datastores.map((name) => keyOf('datastore', name)),
        pools: disk.pools.map((name) => keyOf('pool', name)),
      },
      streams: Number(isNew || averageBytesPerSecond > 0 || dirtyBytes > 0),
      logBytes: Math.round(usedBytes),
    };
    this.uses.set(disk, use);
    return use;
  }

  private stillPending(): Streams['pending'] {
    return this.pending.filter(({ atMs }) => this.clock.nowMs() - atMs < PENDING_MS);
  }
}
