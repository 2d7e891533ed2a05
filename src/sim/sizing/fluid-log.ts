import { grantedCapacity, usableBytes } from '../../log/layout.js';
import { admissionRate, THROTTLE_FULLNESS } from '../../rate/admission.js';
import { Governor, type Load, type LogSpace } from '../../rate/governor.js';
import { WriteHistory } from '../../rate/history.js';
import { Pacer } from '../../rate/pacer.js';
import type { RateSettings } from '../../rate/plan.js';
import { NO_RATE, type Allowance, type Grant } from '../../rate/share.js';
import { clamp } from '../../util/units.js';
import type { Stream } from './inflow.js';

/** What the logs of one run share. */
export interface Pool {
  freeBytes: number;
  readonly segmentBytes: number;
  readonly settings: RateSettings;
  readonly tickMs: number;
  /** The start of the present tick. */
  nowMs: number;
}

/**
 * A staged disk that only counts bytes and stores none. The agent's own governor, pacer and admission decide for it.
 */
export class FluidLog implements LogSpace {
  /** The log destages nothing before this time, because its host has failed and the takeover is not done. */
  closedUntilMs = 0;
  delayedBytes = 0;
  private history: WriteHistory;
  private governor: Governor;
  private readonly pacer: Pacer;
  private waitingBytes = 0;
  private grantedBytes = 0;

  constructor(
    readonly stream: Stream,
    private readonly pool: Pool,
  ) {
    // A pacer saves up credit for at most two of its ticks. Here it may save for only one, so its tick is half as long.
    this.pacer = new Pacer(pool.tickMs / 2, 1);
    this.history = new WriteHistory(pool.settings.windowMs);
    this.governor = this.govern();
  }

  get dirtyBytes(): number {
    return this.history.dirtyBytes;
  }

  get isIdle(): boolean {
    return this.waitingBytes + this.dirtyBytes === 0;
  }

  get usedBytes(): number {
    return this.dirtyBytes * this.stream.expansion;
  }

  /** The logs' grants may add up to more than the pool, so the free space limits this too. */
  get usableBytes(): number {
    const segmentBytes = this.pool.segmentBytes * this.stream.disks;
    const grantedBytes = usableBytes(grantedCapacity(this.grantedBytes, segmentBytes), segmentBytes);
    return Math.min(grantedBytes, this.usedBytes + this.pool.freeBytes);
  }

  get fullness(): number {
    return this.dirtyBytes === 0 ? 0 : this.usedBytes / this.usableBytes;
  }

  oldestDirtyAgeMs(nowMs: number): number {
    return this.history.oldestDirtyAgeMs(nowMs);
  }

  load(): Load {
    return this.governor.load(this.pool.nowMs);
  }

  allow(allowance: Allowance, grant?: Grant): void {
    this.governor.allowance = allowance;
    this.governor.poolFullness = grant?.poolFullness ?? 0;
    this.grantedBytes = grant?.mostBytes ?? this.grantedBytes;
  }

  /** A new owner knows only of the writes that are still dirty. */
  changeOwner(): void {
    const { dirtySteps, destagedBytes } = this.history;
    const history = new WriteHistory(this.pool.settings.windowMs);
    for (const step of dirtySteps)
      history.wrote(step.writtenBytes - destagedBytes - history.writtenBytes, step.startMs);
    this.history = history;
    this.governor = this.govern();
  }

  /**
   * Lets one tick pass, and returns the bytes that were destaged.
   * @param outletBytes how much the datastore can still take in this tick
   */
  advance(incomingBytes: number, outletBytes: number): number {
    const { governor, pacer, pool } = this;
    const endMs = pool.nowMs + pool.tickMs;
    const openMs = clamp(endMs - this.closedUntilMs, 0, pool.tickMs);
    const mostBytes = openMs && Math.floor(Math.min((governor.limitBytesPerSecond * openMs) / 1000, outletBytes));
    if (this.isIdle) pacer.restart(pool.nowMs);
    this.admit(incomingBytes, mostBytes);
    governor.followWrites(endMs);
    pacer.pay(governor.plan(pool.nowMs).targetBytesPerSecond, endMs);
    let sentBytes = this.destage(Math.min(Math.floor(pacer.creditBytes), mostBytes));
    const roundBytes = Math.ceil(Math.max(incomingBytes / 16, this.dirtyBytes / 4096));
    while (sentBytes < mostBytes && this.dirtyBytes > 0 && governor.isUrgent(endMs))
      sentBytes += this.destage(Math.min(roundBytes, mostBytes - sentBytes));
    return sentBytes;
  }

  private govern(): Governor {
    const governor = new Governor(this.history, this, this.pool.settings, () => false);
    governor.allowance = NO_RATE;
    return governor;
  }

  /**
   * Takes in as many of the guests' writes as admission allows. The rest wait for a later tick.
   * @param leavingBytes how much can be destaged during this tick
   */
  private admit(incomingBytes: number, leavingBytes: number): void {
    const { pool, stream } = this;
    const wantedBytes = this.waitingBytes + incomingBytes;
    if (wantedBytes === 0) return;
    const roomAt = (fullness: number): number =>
      Math.floor((fullness * this.usableBytes - this.usedBytes) / stream.expansion + leavingBytes);
    let bytes = clamp(roomAt(THROTTLE_FULLNESS), 0, wantedBytes);
    if (bytes < wantedBytes) {
      this.delayedBytes += Math.min(wantedBytes - bytes, incomingBytes);
      const slowedBytes = Math.floor(admissionRate(this.fullness, leavingBytes));
      bytes = clamp(Math.min(bytes + slowedBytes, roomAt(1)), bytes, wantedBytes);
    }
    this.waitingBytes = wantedBytes - bytes;
    if (bytes > 0) this.history.wrote(bytes, pool.nowMs);
    pool.freeBytes -= bytes * stream.expansion;
  }

  private destage(mostBytes: number): number {
    const bytes = Math.min(mostBytes, this.dirtyBytes);
    this.history.destaged(bytes);
    this.pacer.spend(bytes);
    this.pool.freeBytes += bytes * this.stream.expansion;
    return bytes;
  }
}
