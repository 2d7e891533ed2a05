import type { CallCounts, CallTotals } from '../datastore/call-counts.js';
import type { Destager } from '../destage/destager.js';
import type { Log } from '../log/log.js';
import type { LogWriter } from '../log/writer.js';
import { THROTTLE_FULLNESS } from '../rate/admission.js';
import { URGENT_FULLNESS, type Load } from '../rate/governor.js';
import type { Allowance } from '../rate/share.js';
import type { Backlog } from './backlog.js';
import type { Caching } from './caching.js';
import type { LogReads } from './log-reads.js';
import type { Scrubbed } from './scrub.js';
import type { SeekLimit } from './seek-limit.js';

/** An open disk's figures, as plain data. Its counters begin when the disk is opened. */
export interface DiskStatus extends Load, Allowance {
  /** Includes what was found staged when the disk was opened. */
  readonly writtenBytes: number;
  readonly destagedBytes: number;
  readonly datastore: CallTotals;
  /** Seeks and flushes have lately kept destaging from keeping up. */
  readonly isLimitedBySeeks: boolean;
  readonly logCapacityBytes: number;
  readonly throttled: boolean;
  readonly destageFailure: string | undefined;
  /** What the last scrub found, while anything is staged. */
  readonly damage: string | undefined;
  readonly rewindMs: number;
  readonly cachedBytes: number;
  /** A hit is read from the pool, and a miss from the datastore. */
  readonly readHitBytes: number;
  readonly readMissBytes: number;
  /** The time that writers have waited for room. */
  readonly throttledMs: number;
  /** Failed attempts to destage, to write to the log and to use the cache, and staged ranges that could not be read. */
  readonly errors: {
    readonly destage: number;
    readonly pool: number;
    readonly cache: number;
    readonly checksum: number;
  };
}

interface StatusSources {
  readonly caching: Caching;
  readonly datastoreCalls: CallCounts;
  readonly destager: Destager;
  readonly log: Log;
  readonly logReads: LogReads;
  readonly scrubbed: Pick<Scrubbed, 'problems' | 'problem'>;
  readonly seekLimit: SeekLimit;
  readonly writer: LogWriter;
}

export function statusOf(disk: StatusSources, { history }: Backlog, nowMs: number): DiskStatus {
  const { caching, destager, log, logReads, scrubbed, writer } = disk;
  const { governor } = destager;
  const plan = governor.plan(nowMs);
  // A scrape calls this for every disk, and spreading the load into the result would take several times as long.
  return Object.assign(governor.load(nowMs), {
    reason: log.fullness >= URGENT_FULLNESS ? 'space' : plan.reason,
    targetBytesPerSecond: governor.isFlatOut(nowMs) ? governor.speedBytesPerSecond : plan.targetBytesPerSecond,
    limitBytesPerSecond: plan.limitBytesPerSecond,
    writtenBytes: history.writtenBytes,
    destagedBytes: history.destagedBytes,
    datastore: disk.datastoreCalls.totals(),
    isLimitedBySeeks: disk.seekLimit.isReached,
    logCapacityBytes: log.supply.capacityBytes,
    throttled: log.fullness > THROTTLE_FULLNESS,
    destageFailure: destager.failure,
    damage: history.dirtyBytes > 0 ? scrubbed.problem : undefined,
    rewindMs: governor.rewindMs,
    cachedBytes: caching.cachedBytes,
    readHitBytes: logReads.bytes + caching.image.hitBytes,
    readMissBytes: caching.image.missBytes,
    throttledMs: writer.throttledMs,
    errors: {
      destage: destager.errors,
      pool: writer.errors,
      cache: caching.errors,
      checksum: logReads.errors + scrubbed.problems,
    },
  });
}
