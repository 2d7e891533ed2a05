/** The bytes that were written in one short step of time. */
export interface WriteStep {
  readonly startMs: number;
  /** All that was written up to its end. */
  readonly writtenBytes: number;
}

/** The spans over which recent writes are counted, as parts of the window. Each is two thirds of the one before. */
export const SPANS = Array.from({ length: 12 }, (_, index) => (2 / 3) ** index);

const STEPS_PER_WINDOW = 256;
const SHORTEST_STEP_MS = 50;

/** When a disk's writes were acknowledged, kept for one window and for as long as they are dirty. */
export class WriteHistory {
  writtenBytes = 0;
  destagedBytes = 0;
  private readonly steps: { startMs: number; writtenBytes: number }[] = [];
  private forgottenBytes = 0;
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
    for (; this.firstDirty > 0 && steps[0]!.startMs < atMs - this.windowMs; this.firstDirty--)
      this.forgottenBytes = steps.shift()!.writtenBytes;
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

  /** The bytes written within each of the `SPANS`. */
  recentBytes(nowMs: number): number[] {
    const { steps } = this;
    let [index, earlierBytes] = [0, this.forgottenBytes];
    return SPANS.map((span) => {
      const sinceMs = nowMs - span * this.windowMs;
      while (index < steps.length && steps[index]!.startMs < sinceMs) earlierBytes = steps[index++]!.writtenBytes;
      return this.writtenBytes - earlierBytes;
    });
  }
}
