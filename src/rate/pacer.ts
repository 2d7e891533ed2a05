/** Credit is saved up for at most this long, so that a datastore that was slow or away does not get a large burst. */
const LONGEST_SAVING_MS = 2000;

/** A token bucket that turns a rate into credit in bytes. It is filled once a tick, so that rounds have a useful size. */
export class Pacer {
  creditBytes = 0;
  private paidAtMs = 0;

  /** @param largestUnitBytes credit can always reach this, so that even the largest record gets its turn */
  constructor(
    private readonly tickMs: number,
    private readonly largestUnitBytes: number,
  ) {}

  /** Called when a backlog begins, since idle time earns no credit. A debt stays. */
  restart(nowMs: number): void {
    this.creditBytes = Math.min(this.creditBytes, 0);
    this.paidAtMs = nowMs;
  }

  untilNextTickMs(nowMs: number): number {
    return Math.max(this.paidAtMs + this.tickMs - nowMs, 0);
  }

  pay(bytesPerSecond: number, nowMs: number): void {
    const mostBytes = this.largestUnitBytes + (bytesPerSecond * Math.max(LONGEST_SAVING_MS, 2 * this.tickMs)) / 1000;
    this.creditBytes = Math.min(this.creditBytes + (bytesPerSecond * (nowMs - this.paidAtMs)) / 1000, mostBytes);
    this.paidAtMs = nowMs;
  }

  /** Uses up credit. It makes no debt, since a round at full speed may be larger than the credit. */
  spend(bytes: number): void {
    this.creditBytes = Math.max(this.creditBytes - bytes, Math.min(this.creditBytes, 0));
  }

  /** Charges for what a round's hooks have written. This may leave a debt. */
  owe(bytes: number): void {
    this.creditBytes -= bytes;
  }
}
