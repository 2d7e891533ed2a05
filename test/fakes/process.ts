import { sleep, type Clock } from '../../src/util/clock.js';
import { ignore } from '../../src/util/errors.js';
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
  onStep: ((target: string) => void) | undefined;
  /** Change these to make its own clocks jump, or to have them run fast or slow. */
  readonly skew = { monotonicMs: 0, wallMs: 0, speed: 1 };
  /** Set for a host that lost power: its changes that are on their way to shared storage may land after this long. */
  lateMs: ((target: string) => number | undefined) | undefined;

  /** Set it to have what a call found take this long to come back, so that it may be out of date by then. */
  replyMs: ((target: string) => number) | undefined;

  /** The timers that came due while it was paused. */
  private overdue: (() => void)[] | undefined;

  constructor(
    private readonly clock: Clock,
    readonly random: SeededRandom,
    private readonly faults: Faults,
  ) {}

  nowMs(): number {
    return this.clock.nowMs() * this.skew.speed + this.skew.monotonicMs;
  }

  wallMs(): number {
    return this.clock.wallMs() + this.skew.wallMs;
  }

  after(delayMs: number, callback: () => void): () => void {
    let isCancelled = false;
    const fire = (): void => {
      if (this.overdue) this.overdue.push(fire);
      else if (this.isAlive && !isCancelled) callback();
    };
    const cancel = this.clock.after(delayMs / this.skew.speed, fire);
    return () => {
      isCancelled = true;
      cancel();
    };
  }

  get isPaused(): boolean {
    return this.overdue !== undefined;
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
  reach(operation: string, target: string, range?: FileRange): Promise<string | undefined> {
    const fate = this.faults(operation, target, range);
    return new Promise((resolve) => this.after(this.travelMs(fate), () => resolve(fate?.error)));
  }

  /** Like `reach`, for a change that may outlive the process. The caller's next wait must be `step`. */
  reachEvenIfDead(operation: string, target: string): Promise<string | undefined> {
    if (!this.isAlive) return new Promise(ignore);
    const fate = this.faults(operation, target);
    return new Promise((resolve) => {
      const arrive = (): void => {
        if (this.overdue) return void this.overdue.push(arrive);
        if (this.isAlive) return resolve(fate?.error);
        const lateMs = this.lateMs?.(target);
        if (lateMs !== undefined) this.clock.after(lateMs, () => resolve(undefined));
      };
      this.clock.after(this.travelMs(fate), arrive);
    });
  }

  /** Waits until what a call has found is back at the process. */
  reply(target: string): Promise<void> {
    return this.replyMs ? sleep(this, this.replyMs(target)) : Promise.resolve();
  }

  /** Marks a crash point, and lets the process carry on only if it is still alive after it. */
  step(target: string): Promise<void> {
    this.onStep?.(target);
    return sleep(this, this.random.fraction() * 0.1);
  }

  private travelMs(fate: Fate | undefined): number {
    return (fate?.delayMs ?? 0) + this.random.fraction() * 0.2;
  }
}
