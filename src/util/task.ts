import { backoffMs, Condition } from './clock.js';
import type { Clock } from './clock.js';
import { errorMessage } from './errors.js';

/** How long to rest after a step. Without a time, it rests until it is woken. */
export type RestMs = number | undefined;

/** Background work, in steps. One that fails is tried again for ever. With nothing to do it costs no timer. */
export class BackgroundTask {
  /** Why its steps fail, until one succeeds. */
  failure: { message: string; sinceMs: number } | undefined;
  private readonly woken: Condition;
  private isDue = false;
  private isStopped = false;

  constructor(
    private readonly clock: Clock,
    private readonly step: () => Promise<RestMs>,
    private readonly onFailure: (cause: string) => void,
  ) {
    this.woken = new Condition(clock);
  }

  async run(): Promise<void> {
    for (let failures = 0; !this.isStopped;) {
      let restMs: RestMs;
      this.isDue = false;
      try {
        restMs = await this.step();
        [this.failure, failures] = [undefined, 0];
      } catch (error) {
        if (this.isStopped) return;
        this.failure = { message: errorMessage(error), sinceMs: this.failure?.sinceMs ?? this.clock.nowMs() };
        if (failures % 30 === 0) this.onFailure(this.failure.message);
        restMs = backoffMs(failures++);
      }
      const isHurried = restMs === 0 || (this.isDue && !this.failure);
      if (!isHurried && !this.isStopped) await this.woken.wait(restMs);
    }
  }

  wake(): void {
    this.isDue = true;
    this.woken.notify();
  }

  stop(): void {
    this.isStopped = true;
    this.woken.notify();
  }
}
