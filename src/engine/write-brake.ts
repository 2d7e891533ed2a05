import type { DestageHook } from '../destage/hook.js';
import type { Operation } from '../destage/round.js';
import type { BlockDevice } from '../io/block-device.js';
import { sum } from '../rate/share.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { IoError } from '../util/errors.js';
import { Queue } from '../util/queue.js';
import { KiB, MiB } from '../util/units.js';

/** For each byte destaged, writers may add this much. A drain then takes 1.5 times as long as with no writers. */
const WRITERS_SHARE = 1 / 3;
/**
 * Each call counts as this many extra bytes. On a datastore with a high latency a small write takes as long as a large
 * one, so counting bytes alone would admit enough small writes to prolong the drain.
 */
const CALL_COST_BYTES = 128 * KiB;
/** Writers that were idle cannot save up more than this. */
const MOST_CREDIT_BYTES = 16 * MiB;

/** A client's connection. */
export interface Connection {
  /** Closes it without answering its open requests. */
  drop(): void;
}

interface HeldChange {
  readonly length: number;
  readonly connection: Connection;
  readonly start: () => void;
  readonly fail: (error: Error) => void;
}

/**
 * Slows the clients of a disk that is being drained for a stop, so that the backlog shrinks however much they write.
 *
 * A change waits here, with no timeout, before it is logged. If it is still waiting when the server stops, it has had no
 * effect and gets no reply, so its client sends it again to the next server. All connections share one queue, because an
 * old change from a connection that was lost must not land on top of a newer one from the client's next connection.
 */
export class WriteBrake implements DestageHook {
  private state: 'off' | 'slowing' | 'holding' = 'off';
  /** The next change may start unless this is negative. A change pays as it starts, so none is too large to start. */
  private creditBytes = 0;
  private readonly held = new Queue<HeldChange>();

  constructor(private readonly disk: StagedDisk) {}

  /** Gives the device that one connection is to use. */
  attach(connection: Connection): BlockDevice {
    const { disk } = this;
    return {
      sizeBytes: disk.sizeBytes,
      concurrency: disk.concurrency,
      read: (offset, length) => disk.read(offset, length),
      write: (offset, data) => this.admit(connection, data.length, () => disk.write(offset, data)),
      zero: (offset, length) => this.admit(connection, length, () => disk.zero(offset, length)),
      trim: (offset, length) => this.admit(connection, length, () => disk.trim(offset, length)),
      flush: () => disk.flush(),
      extents: (offset, length, limit) => disk.extents(offset, length, limit),
      close: () => disk.close(),
    };
  }

  /** From now on, changes start only as destaging makes progress. */
  slow(): void {
    this.state = 'slowing';
  }

  /** From now on, no change starts. */
  hold(): void {
    this.state = 'holding';
  }

  /** Fails the changes that are waiting. Their connections are closed first, so that no client sees the failure. */
  dropHeld(): void {
    this.hold();
    for (let change; (change = this.held.shift());) {
      change.connection.drop();
      change.fail(new IoError('EIO', 'the server is stopping'));
    }
  }

  endOfRound(): number {
    return Infinity;
  }

  advanced(operations: readonly Operation[]): void {
    this.earn(sum(operations, ({ length }) => length + CALL_COST_BYTES));
  }

  journaled(bytes: number): void {
    this.earn(bytes);
  }

  private earn(bytes: number): void {
    if (this.state !== 'slowing') return;
    this.creditBytes += WRITERS_SHARE * bytes;
    this.startHeld();
    this.creditBytes = Math.min(this.creditBytes, MOST_CREDIT_BYTES);
  }

  private admit(connection: Connection, length: number, change: () => Promise<void>): Promise<void> {
    if (this.state === 'off') return change();
    return new Promise((resolve, fail) => {
      this.held.push({ length, connection, start: () => resolve(change()), fail });
      this.startHeld();
    });
  }

  private startHeld(): void {
    while (this.state === 'slowing' && this.creditBytes >= 0 && this.held.length > 0) {
      const { length, start } = this.held.shift()!;
      this.creditBytes -= length + CALL_COST_BYTES;
      start();
    }
  }
}
