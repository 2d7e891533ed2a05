/** The bytes that were written in one short step of time. */
export interface WriteStep {
  /** Time since the step began. */
  readonly ageMs: number;
  readonly bytes: number;
}

const STEPS_PER_WINDOW = 256;
const SHORTEST_STEP_MS = 50;

/** When a disk's writes were acknowledged, kept for one window and for as long as they are dirty. */
export class WriteHistory {
  writtenBytes = 0;
  destagedBytes = 0;
  private readonly steps: { startMs: number; bytes: number; writtenByEnd: number }[] = [];
  private readonly stepMs: number;

  constructor(private readonly windowMs: number) {
    this.stepMs = Math.max(windowMs / STEPS_PER_WINDOW, SHORTEST_STEP_MS);
  }

  get dirtyBytes(): number {
    return this.writtenBytes - this.destagedBytes;
  }

  wrote(bytes: number, atMs: number): void {
    this.writtenBytes += bytes;
    let step = this.steps.at(-1);
    if (!step || atMs >= step.startMs + this.stepMs) {
      this.forgetBefore(atMs - this.windowMs);
      this.steps.push((step = { startMs: atMs, bytes: 0, writtenByEnd: 0 }));
    }
    step.bytes += bytes;
    step.writtenByEnd = this.writtenBytes;
  }

  destaged(bytes: number): void {
    this.destagedBytes += bytes;
  }

  oldestDirtyAgeMs(nowMs: number): number {
    return nowMs - (this.steps.find((step) => step.writtenByEnd > this.destagedBytes)?.startMs ?? nowMs);
  }

  /** Oldest first. */
  stepsAt(nowMs: number): WriteStep[] {
    return this.steps.map((step) => ({ ageMs: nowMs - step.startMs, bytes: step.bytes }));
  }

  private forgetBefore(timeMs: number): void {
    const kept = this.steps.findIndex((step) => step.startMs >= timeMs || step.writtenByEnd > this.destagedBytes);
    this.steps.splice(0, kept < 0 ? this.steps.length : kept);
  }
}
