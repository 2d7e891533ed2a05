import { sleep } from '../io/clock.js';
import type { Clock } from '../io/clock.js';
import type { SeededRandom } from './random.js';

/** What storage does with one call. */
export interface Fate {
  readonly delayMs?: number;
  /** An errno name. A write that fails may still have landed, in whole or in part. */
  readonly error?: string;
}

export interface FileRange {
  readonly position: number;
  readonly length: number;
}

/** Decides the fate of a call on a path, or on `image`. A read of a pool file comes with its range. */
export type Faults = (operation: string, target: string, range?: FileRange) => Fate | undefined;

/** A process that can be killed at any point. After that none of its timers fires, so none of its code runs. */
export class SimulatedProcess implements Clock {
  isAlive = true;
  /** Called after each change to storage: every point at which a crash would leave something different. */
  onStep: (() => void) | undefined;

  /** The timers that came due while it was paused. */
  private overdue: (() => void)[] | undefined;

  constructor(
    private readonly clock: Clock,
    readonly random: SeededRandom,
    private readonly faults: Faults,
  ) {}

  nowMs(): number {
    return this.clock.nowMs();
  }

  wallMs(): number {
    return this.clock.wallMs();
  }

  after(delayMs: number, callback: () => void): () => void {
    let isCancelled = false;
    const fire = (): void => {
      if (this.overdue) this.overdue.push(fire);
      else if (this.isAlive && !isCancelled) callback();
    };
    const cancel = this.clock.after(delayMs, fire);
    return () => {
      isCancelled = true;
      cancel();
    };
  }

  /** Holds all of its timers, and with them the calls that are on their way to storage. */
  pause(): void {
    this.overdue ??= [];
  }

  resume(): void {
    const overdue = this.overdue ?? [];
    this.overdue = undefined;
    for (const fire of overdue) this.clock.after(this.random.fraction() * 0.1, fire);
  }

  /** Waits until a call reaches storage, and returns the error that it meets there, if any. */
  async reach(operation: string, target: string, range?: FileRange): Promise<string | undefined> {
    const fate = this.faults(operation, target, range);
    await sleep(this, (fate?.delayMs ?? 0) + this.random.fraction() * 0.2);
    return fate?.error;
  }

  /** Marks a crash point, and lets the process carry on only if it is still alive after it. */
  async step(): Promise<void> {
    this.onStep?.();
    await sleep(this, this.random.fraction() * 0.1);
  }
}
