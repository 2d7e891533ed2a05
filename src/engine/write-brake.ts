import type { DestageHook } from '../destage/hook.js';
import type { Operation } from '../destage/round.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import type { BlockDevice } from '../io/block-device.js';
import { IoError } from '../util/errors.js';
import { Queue } from '../util/queue.js';
import { KiB, MiB } from '../util/units.js';
import { sum } from '../rate/share.js';

/** Writers may add this part of the work that destaging does. A drain then takes half as long again as without them. */
const WRITERS_SHARE = 1 / 3;
/**
 * Each call counts as this many bytes more. A backlog of large writes does not show what a small one costs the
 * datastore: with a high latency, it costs as much as a large one, and too many of them would prolong the drain.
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
 * A change waits here before it is logged, and has no timeout. One that is still waiting at the end has had no effect
 * and gets no reply, so its client sends it to the next server. Changes start in the order in which they came, on all
 * connections together: a change from a connection that was lost must not land on top of a newer one.
 */
export class WriteBrake implements DestageHook {
  private state: 'off' | 'slowing' | 'holding' = 'off';
  /** The next change may start unless this is negative. It pays afterwards, so that no change is too large to start. */
  private creditBytes = 0;
  private readonly held = new Queue<HeldChange>();

  constructor(private readonly disk: StagedDisk) {}

  /** The disk as one connection uses it. */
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
    this.disk.destager.hooks.add(this); // TEMPORARY
  }

  /** From now on, no change starts. */
  hold(): void {
    this.state = 'holding';
  }

  /** Closes the connections whose changes are waiting. They are closed first, so that no client sees the failure. */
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
    if (this.state !== 'slowing') return;
    this.creditBytes += WRITERS_SHARE * sum(operations, ({ length }) => length + CALL_COST_BYTES);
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
