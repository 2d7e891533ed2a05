import { KiB } from '../util/units.js';

/** After a trial, this many steps go the way that has won. */
const STEPS_BETWEEN_TRIALS = 12;
/** One at a time wins unless it takes this many times as long, since it spares an arm that other disks may share. */
const HANDICAP = 1.25;
/** A step with fewer calls, or with larger ones, says more about its flush or its bytes than about its seeks. */
const TELLING = { leastCalls: 16, mostBytesPerCall: 32 * KiB };

/**
 * Decides whether a batch's writes leave the page cache one at a time.
 *
 * A flush sends them all at once, and layers with several threads, such as an NFS server, then mix them up. A spinning disk
 * behind those has to seek back and forth, which takes three times as long as one sweep. But where the datastore has no arm,
 * or is far away, one write at a time is many times slower. Only trying tells the two apart, so now and then two steps in a
 * row are timed, one each way.
 */
export class WriteOutTrials {
  /** Steps 0 and 1 are a trial. */
  private step = 0;
  private inOrderMs = 0;
  /** A moving average of the logarithm of how much quicker one at a time was. */
  private gain = 0;

  /** The steps of a trial should be small, since one of them may be very slow. */
  get isTrial(): boolean {
    return this.step < 2;
  }

  get isInOrder(): boolean {
    return this.isTrial ? this.step === 0 : this.gain > 0;
  }

  /** The gain depends on how close together the writes lie, so each batch begins with a trial. */
  restart(): void {
    this.step = 0;
  }

  noteStep(calls: number, bytes: number, tookMs: number): void {
    if (calls < TELLING.leastCalls || bytes > calls * TELLING.mostBytesPerCall) return;
    const callMs = Math.max(tookMs, 1) / calls;
    if (this.step === 0) this.inOrderMs = callMs;
    if (this.step === 1) this.gain += (Math.log((HANDICAP * callMs) / this.inOrderMs) - this.gain) / 2;
    this.step = (this.step + 1) % (2 + STEPS_BETWEEN_TRIALS);
  }
}
