import type { Clock } from '../util/clock.js';
import { clamp, KiB, MiB } from '../util/units.js';
import type { Load } from './governor.js';
import type { Allowance } from './share.js';

/** How long work that is in debt rests before it looks again. */
export const THROTTLED_REST_MS = 50;
const STEP_MS = 250;
const STEP_BYTES = { least: 64 * KiB, most: 4 * MiB };

/** Limits background work on a datastore, such as filling a mirror, to a share of that datastore's rate limit. */
export class Throttle {
  /** What is still to do, as far as that is known. */
  leftBytes = 0;
  private debtBytes = 0;
  private paidAtMs = 0;

  /** @param limitBytesPerSecond holds until a plan says otherwise */
  constructor(
    private readonly clock: Pick<Clock, 'nowMs'>,
    private limitBytesPerSecond: number,
    private readonly fixedStepBytes?: number,
  ) {}

  /** How much to do in one go. */
  get stepBytes(): number {
    return this.fixedStepBytes ?? clamp((this.limitBytesPerSecond * STEP_MS) / 1000, STEP_BYTES.least, STEP_BYTES.most);
  }

  /** Whether the next step has to wait. */
  get isInDebt(): boolean {
    this.pay();
    return this.debtBytes > 0;
  }

  spend(bytes: number): void {
    this.pay();
    this.debtBytes += bytes;
  }

  load(): Load {
    const dirtyBytes = Math.max(this.leftBytes, this.isInDebt ? Math.ceil(this.debtBytes) : 0);
    const nothing = { averageBytesPerSecond: 0, neededBytesPerSecond: 0, usedBytes: 0, oldestDirtyAgeMs: 0 };
    return { ...nothing, dirtyBytes, dry: dirtyBytes === 0, urgent: dirtyBytes > 0 };
  }

  allow({ limitBytesPerSecond }: Allowance): void {
    this.pay();
    this.limitBytesPerSecond = limitBytesPerSecond;
  }

  private pay(): void {
    const nowMs = this.clock.nowMs();
    const paidBytes = (this.limitBytesPerSecond * (nowMs - this.paidAtMs)) / 1000;
    this.debtBytes = this.limitBytesPerSecond === Infinity ? 0 : Math.max(this.debtBytes - paidBytes, 0);
    this.paidAtMs = nowMs;
  }
}
