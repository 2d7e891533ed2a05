import type { Clock } from '../util/clock.js';
import type { Image } from './file-device.js';

export const CALL_KINDS = ['read', 'write', 'zero', 'trim', 'flush'] as const;
export type CallKind = (typeof CALL_KINDS)[number];

/** What a disk has asked of its datastore, as plain data. A call counts once it has ended, even if it failed. */
export interface CallTotals {
  readonly calls: Readonly<Record<CallKind, number>>;
  readonly writtenBytes: number;
  /** The bytes that were zeroed or trimmed. */
  readonly clearedBytes: number;
  /** The changes that did not begin where the one before them ended. */
  readonly seeks: number;
  /** The time in which at least one change or flush was in flight. */
  readonly busyMs: number;
}

/** Counts one disk's calls on its datastore, over all the devices that it watches. */
export class CallCounts {
  onFlushEnded: (() => void) | undefined;
  private readonly calls = { read: 0, write: 0, zero: 0, trim: 0, flush: 0 };
  private writtenBytes = 0;
  private clearedBytes = 0;
  private seeks = 0;
  private inFlight = 0;
  private busySinceMs = 0;
  private earlierBusyMs = 0;

  constructor(private readonly clock: Clock) {}

  totals(): CallTotals {
    const busyMs = this.earlierBusyMs + (this.inFlight > 0 ? this.clock.nowMs() - this.busySinceMs : 0);
    const { calls, writtenBytes, clearedBytes, seeks } = this;
    return { calls: { ...calls }, writtenBytes, clearedBytes, seeks, busyMs };
  }

  /** Gives a device that counts each call and passes it on. Closing it closes `device`. */
  watch(device: Image): Image {
    let lastEnd = 0;
    const change = (kind: CallKind, offset: number, length: number, call: Promise<void>): Promise<void> => {
      const seeks = offset === lastEnd ? 0 : 1;
      lastEnd = offset + length;
      return this.time(call, kind, length, seeks);
    };
    const countRead = (): void => void this.calls.read++;
    return {
      sizeBytes: device.sizeBytes,
      concurrency: device.concurrency,
      tryLockRound: device.tryLockRound?.bind(device),
      identities: device.identities,
      read(offset, length) {
        const call = device.read(offset, length);
        call.then(countRead, countRead);
        return call;
      },
      write: (offset, data) => change('write', offset, data.length, device.write(offset, data)),
      zero: (offset, length) => change('zero', offset, length, device.zero(offset, length)),
      trim: (offset, length) => change('trim', offset, length, device.trim(offset, length)),
      flush: () => this.time(device.flush(), 'flush', 0, 0),
      writeOut: device.writeOut,
      extents: (offset, length, limit) => device.extents(offset, length, limit),
      close: () => device.close(),
    };
  }

  private time(call: Promise<void>, kind: CallKind, bytes: number, seeks: number): Promise<void> {
    if (this.inFlight++ === 0) this.busySinceMs = this.clock.nowMs();
    const end = (): void => {
      this.calls[kind]++;
      this[kind === 'write' ? 'writtenBytes' : 'clearedBytes'] += bytes;
      this.seeks += seeks;
      if (--this.inFlight === 0) this.earlierBusyMs += this.clock.nowMs() - this.busySinceMs;
      if (kind === 'flush') this.onFlushEnded?.();
    };
    call.then(end, end);
    return call;
  }
}
