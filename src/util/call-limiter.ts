import type { Clock } from './clock.js';
import { IoError } from './errors.js';
import { Queue } from './queue.js';
import { formatDuration } from './units.js';

interface Call {
  readonly deadlineMs: number;
  readonly task: () => Promise<unknown>;
  readonly resolve: (result: never) => void;
  readonly reject: (error: unknown) => void;
}

export function timedOut(storage: string, timeoutMs: number): IoError {
  return new IoError('EIO', `${storage} did not answer within ${formatDuration(timeoutMs)}`);
}

/**
 * Bounds the reads that are in flight on one piece of storage, and fails those that take too long. A call that hangs
 * keeps its slot, so hung storage ties up a fixed number of threads and buffers however long it hangs.
 */
export class CallLimiter {
  private readonly waiting = new Queue<Call>();
  /** An array by slot. A `Set` would discard tables that keep the calls' data alive until a full garbage collection. */
  private readonly running: (Call | undefined)[] = [];
  private readonly freeSlots: number[];
  private cancelTimer: (() => void) | undefined;

  /** @param storage names the storage in errors, as in "the pool" */
  constructor(
    private readonly clock: Clock,
    private readonly storage: string,
    slots: number,
    private readonly timeoutMs: number,
  ) {
    this.freeSlots = Array.from({ length: slots }, (_, slot) => slots - 1 - slot);
  }

  run<T>(task: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const call = { deadlineMs: this.clock.nowMs() + this.timeoutMs, task, resolve, reject };
      this.cancelTimer ??= this.clock.after(this.timeoutMs, () => this.expire());
      const slot = this.freeSlots.pop();
      if (slot === undefined) this.waiting.push(call);
      else void this.start(slot, call);
    });
  }

  /** Fails every call that has not ended. */
  close(): void {
    this.cancelTimer?.();
    this.cancelTimer = undefined;
    this.failUntil(Infinity, new IoError('EIO', `${this.storage} was closed`));
  }

  private async start(slot: number, first: Call): Promise<void> {
    for (let call: Call | undefined = first; call; call = this.waiting.shift()) {
      this.running[slot] = call;
      try {
        call.resolve((await call.task()) as never);
      } catch (error) {
        call.reject(error);
      }
    }
    this.running[slot] = undefined;
    this.freeSlots.push(slot);
  }

  /** One timer serves all calls, because setting a timer for each would cost more than a cached read does. */
  private expire(): void {
    const nowMs = this.clock.nowMs();
    this.failUntil(nowMs, timedOut(this.storage, this.timeoutMs));
    const deadlines = [...this.running, this.waiting.peek()].map((call) => call?.deadlineMs ?? 0);
    const nextMs = Math.min(...deadlines.filter((deadlineMs) => deadlineMs > nowMs));
    this.cancelTimer = nextMs < Infinity ? this.clock.after(nextMs - nowMs, () => this.expire()) : undefined;
  }

  private failUntil(deadlineMs: number, error: Error): void {
    for (const call of this.running) if (call && call.deadlineMs <= deadlineMs) call.reject(error);
    while (this.waiting.length > 0 && this.waiting.peek()!.deadlineMs <= deadlineMs)
      this.waiting.shift()!.reject(error);
  }
}
