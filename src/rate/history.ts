/** The bytes that were written in one short step of time. */
interface WriteStep {
  readonly startMs: number;
  /** The total that was written up to the step's end. */
  readonly writtenBytes: number;
}

const STEPS_PER_WINDOW = 256;
const SHORTEST_STEP_MS = 50;

/** When a disk's writes were acknowledged, kept for one window and for as long as they are dirty. */
export class WriteHistory {
  writtenBytes = 0;
  destagedBytes = 0;
  private readonly steps: { startMs: number; writtenBytes: number }[] = [];
  /** The total that was written before the first of the steps. */
  private forgottenBytes = 0;
  /** The steps from this one on were within the window at the last call of `bytesInWindow`, which goes on from there. */
  private firstInWindow = 0;
  /** Destaging is in order, so the steps from this one on are the dirty ones. */
  private firstDirty = 0;
  private readonly stepMs: number;

  constructor(private readonly windowMs: number) {
    this.stepMs = Math.max(windowMs / STEPS_PER_WINDOW, SHORTEST_STEP_MS);
  }

  get dirtyBytes(): number {
    return this.writtenBytes - this.destagedBytes;
  }

  /** Oldest first. */
  get dirtySteps(): readonly WriteStep[] {
    return this.steps.slice(this.firstDirty);
  }

  wrote(bytes: number, atMs: number): void {
    this.writtenBytes += bytes;
    const { steps, writtenBytes } = this;
    const last = steps[steps.length - 1];
    if (last && atMs < last.startMs + this.stepMs) {
      last.writtenBytes = writtenBytes;
      this.firstDirty = Math.min(this.firstDirty, steps.length - 1);
      return;
    }
    for (; this.firstDirty > 0 && steps[0]!.startMs < atMs - this.windowMs; this.firstDirty--) {
      this.forgottenBytes = steps.shift()!.writtenBytes;
      this.firstInWindow = Math.max(this.firstInWindow - 1, 0);
    }
    steps.push({ startMs: atMs, writtenBytes });
  }

  destaged(bytes: number): void {
    this.destagedBytes += bytes;
    const { steps } = this;
    while (this.firstDirty < steps.length && steps[this.firstDirty]!.writtenBytes <= this.destagedBytes)
      this.firstDirty++;
  }

  oldestDirtyAgeMs(nowMs: number): number {
    return this.dirtyBytes === 0 ? 0 : nowMs - this.steps[this.firstDirty]!.startMs;
  }

  /** The bytes written within the last window. The time must not go back. */
  bytesInWindow(nowMs: number): number {
    const { steps } = this;
    while (this.firstInWindow < steps.length && steps[this.firstInWindow]!.startMs < nowMs - this.windowMs)
      this.firstInWindow++;
    return (
      this.writtenBytes - (this.firstInWindow > 0 ? steps[this.firstInWindow - 1]!.writtenBytes : this.forgottenBytes)
    );
  }
}
