/** The bytes that were written in one short step of time. */
interface WriteStep {
  readonly startMs: number;
  /** The total that was written up to the step's end. */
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
  private readonly forgotten = { steps: 0, writtenBytes: 0 };
  /** For each span, how many steps lay before it at the last call of `recentBytes`, which goes on from there. */
  private readonly spanStarts = SPANS.map(() => 0);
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
      this.forgotten.writtenBytes = steps.shift()!.writtenBytes;
      this.forgotten.steps++;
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

  /** The bytes written within each of the `SPANS`. The time must not go back. */
  recentBytes(nowMs: number): number[] {
    const { steps, spanStarts } = this;
    return SPANS.map((span, index) => {
      let start = Math.max(spanStarts[index]! - this.forgotten.steps, 0);
      while (start < steps.length && steps[start]!.startMs < nowMs - span * this.windowMs) start++;
      spanStarts[index] = start + this.forgotten.steps;
      return this.writtenBytes - (start > 0 ? steps[start - 1]! : this.forgotten).writtenBytes;
    });
  }
}
