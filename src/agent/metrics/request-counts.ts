/** The counts and latencies of a host's NBD requests. */

const OPERATIONS = ['read', 'write', 'zero', 'trim', 'flush', 'extents'] as const;
type Operation = (typeof OPERATIONS)[number];

/** The upper bounds of the latency buckets. */
export const BOUNDS_MS = [0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000, 30_000, Infinity];

/** Counts the finished requests of one kind. */
export class Tally {
  /** Unlike Prometheus's, these are not cumulative, so that a request increments only one. */
  readonly buckets = new Float64Array(BOUNDS_MS.length);
  totalMs = 0;
  bytes = 0;
  errors = 0;

  add(tookMs: number, bytes: number): void {
    let bucket = 0;
    while (tookMs > BOUNDS_MS[bucket]!) bucket++;
    this.buckets[bucket]!++;
    this.totalMs += tookMs;
    this.bytes += bytes;
  }
}

export type Tallies = Readonly<Record<Operation, Tally>>;

/** A forwarded request counts as a guest's on the host that received it, and as a peer's on the disk's owner. */
export class RequestCounts {
  readonly guest = newTallies();
  readonly peer = newTallies();

  all(): { labels: { origin: string; op: Operation }; tally: Tally }[] {
    return (['guest', 'peer'] as const).flatMap((origin) =>
      OPERATIONS.map((op) => ({ labels: { origin, op }, tally: this[origin][op] })),
    );
  }
}

function newTallies(): Tallies {
  return Object.fromEntries(OPERATIONS.map((op) => [op, new Tally()])) as Tallies;
}
