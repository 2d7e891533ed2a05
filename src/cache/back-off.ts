import { MiB } from '../util/units.js';

/** The cache backs off below the first ratio of the datastore's latency to the pool's, and comes back above the second. */
const [FAST_RATIO, SLOW_RATIO] = [2, 4];
/** On an overloaded host, probes wait for the processor so long that even a slow datastore would seem to match them. */
const ALWAYS_SLOW_MS = 2;
const READS_PER_PROBE = 64;
/** Both averages cover about the same reads, so that a busy host raises them alike. */
const AVERAGED_PROBES = 16;
const AVERAGED_READS = AVERAGED_PROBES * READS_PER_PROBE;
const LEAST_PROBES = 4;
/** A probe reads one block. A larger read would take this much longer from the pool too. */
const TRANSFER_MS_PER_BYTE = 1 / MiB;

/**
 * Judges whether a datastore answers about as fast as the pool, so that caching it gains nothing. Every read of the
 * datastore is timed, and now and then a probe of the pool runs beside one. A datastore counts as slow at first.
 */
export class BackOff {
  isDatastoreFast = false;
  private datastoreMs = 0;
  private poolMs = 0;
  private reads = 0;
  private probes = 0;
  private begunReads = 0;

  /** Counts a read of the datastore that begins, and gives whether to probe the pool beside it. */
  isProbeDue(): boolean {
    return ++this.begunReads % READS_PER_PROBE === 0;
  }

  noteDatastore(tookMs: number, bytes: number): void {
    const latencyMs = Math.max(tookMs - bytes * TRANSFER_MS_PER_BYTE, 0);
    this.datastoreMs += (latencyMs - this.datastoreMs) / Math.min(++this.reads, AVERAGED_READS);
    if (this.probes < LEAST_PROBES) return;
    const ratio = this.isDatastoreFast ? SLOW_RATIO : FAST_RATIO;
    this.isDatastoreFast = this.datastoreMs <= Math.min(this.poolMs * ratio, ALWAYS_SLOW_MS);
  }

  notePool(tookMs: number): void {
    // Without a limit, one stall of the pool would keep the cache off for thousands of reads.
    const latencyMs = Math.min(tookMs, SLOW_RATIO * this.datastoreMs);
    this.poolMs += (latencyMs - this.poolMs) / Math.min(++this.probes, AVERAGED_PROBES);
  }
}
