/** A datastore that was slow or away earns this much catching up, and no more. */
const LONGEST_SAVING_MS = 2000;

/** Turns a rate into bytes that may go now. It pays out once a tick, so that destaging comes in useful rounds. */
export class Pacer {
  creditBytes = 0;
  private paidAtMs = 0;

  /** @param largestUnitBytes the most that must be saved up to send one indivisible thing */
  constructor(
    private readonly tickMs: number,
    private readonly largestUnitBytes: number,
  ) {}

  /** Time without a backlog earns nothing. */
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

  spend(bytes: number): void {
    this.creditBytes = Math.max(this.creditBytes - bytes, Math.min(this.creditBytes, 0));
  }

  /** For what a round turns out to cost besides. It may leave a debt. */
  owe(bytes: number): void {
    this.creditBytes -= bytes;
  }
}
