/** The two ways to give the kernel a batch of calls on files. Both submit it from a thread of the pool. */
import { ignoreUnlessBug } from '../util/errors.js';
import { currentIoEngine } from './io-engine.js';
import { Opcode, Ring } from './ring.js';
import { addressOf, asyncIo, RWF_NOWAIT } from './syscalls.js';

/**
 * A `direct-read` passes the page cache by, and the others use it. A `cached-read` gives up where it would have to wait,
 * since slow storage would hold up its whole batch. A `scratch-read` is for fast storage, and waits if its queue can do that
 * for several reads side by side.
 */
export type Operation = 'direct-read' | 'cached-read' | 'scratch-read' | 'cached-write';

export interface FileCall {
  readonly operation: Operation;
  readonly fd: number;
  readonly buffer: Buffer;
  readonly position: number;
  /** Gets a count of bytes, or a negative errno. It gets 0 if the kernel did not take the call. */
  end(result: number): void;
}

interface BatchQueue {
  /** Ends every call. It resolves only when the kernel is done with all their buffers. */
  run(calls: readonly FileCall[]): Promise<void>;
}

export const BATCH_CALLS = 64;

/** Submits a batch of reads and waits for them in one system call. */
class RingQueue implements BatchQueue {
  private readonly ring = new Ring(BATCH_CALLS);

  async run(calls: readonly FileCall[]): Promise<void> {
    const { ring } = this;
    const accepted = await ring.submitAndWait(
      calls.map(({ fd, buffer, position, operation }, tag) => ({
        opcode: Opcode.read,
        fd,
        address: addressOf(buffer),
        length: buffer.length,
        position,
        flags: operation === 'cached-read' ? RWF_NOWAIT : 0,
        tag,
      })),
    );
    for (const call of calls.slice(accepted)) call.end(0);
    const end = (tag: number, result: number): void => calls[tag]!.end(result);
    for (let left = accepted; (left -= ring.takeResults(end)) > 0;) await ring.waitFor(left);
  }
}

const CONTROL_BYTES = 64;
const EVENT_BYTES = 32;
const IOCB_CMD = { pread: 0, pwrite: 1 };

/** Uses Linux's native asynchronous I/O. It has the memory for one batch: `struct iocb`s, pointers to them, and events. */
class AioQueue implements BatchQueue {
  private readonly id = asyncIo.createQueue(BATCH_CALLS);
  private readonly controls = Buffer.alloc(BATCH_CALLS * CONTROL_BYTES);
  private readonly view = new DataView(this.controls.buffer, this.controls.byteOffset);
  private readonly pointers = Buffer.alloc(BATCH_CALLS * 8);
  private readonly events = Buffer.alloc(BATCH_CALLS * EVENT_BYTES);

  constructor() {
    const start = addressOf(this.controls);
    for (let slot = 0; slot < BATCH_CALLS; slot++) {
      this.pointers.writeBigUInt64LE(start + BigInt(slot * CONTROL_BYTES), slot * 8);
      this.view.setUint32(slot * CONTROL_BYTES, slot, true);
    }
  }

  async run(calls: readonly FileCall[]): Promise<void> {
    calls.forEach((call, slot) => this.describe(call, slot * CONTROL_BYTES));
    const accepted = await asyncIo.submit(this.id, calls.length, this.pointers);
    for (const call of calls.slice(accepted)) call.end(0);
    for (let left = accepted; left > 0;) {
      const ended =
        asyncIo.collect(this.id, left, this.events) || (await asyncIo.waitForAll(this.id, left, this.events));
      for (let at = 0; at < ended * EVENT_BYTES; at += EVENT_BYTES)
        calls[this.events.readUInt32LE(at)]!.end(this.events.readInt32LE(at + 16));
      left -= ended;
    }
  }

  private describe({ operation, fd, buffer, position }: FileCall, at: number): void {
    const { view } = this;
    view.setUint32(at + 12, operation === 'cached-read' || operation === 'scratch-read' ? RWF_NOWAIT : 0, true);
    view.setUint16(at + 16, operation === 'cached-write' ? IOCB_CMD.pwrite : IOCB_CMD.pread, true);
    view.setUint32(at + 20, fd, true);
    view.setBigUint64(at + 24, addressOf(buffer), true);
    view.setUint32(at + 32, buffer.length, true);
    view.setUint32(at + 40, position >>> 0, true);
    view.setUint32(at + 44, Math.floor(position / 2 ** 32), true);
  }
}

/** Keeps the queues of one kind that no batch is using. Once the kernel has refused one, it makes do with those that it has. */
export class QueueSupply {
  private readonly idle: BatchQueue[] = [];
  private isRefused = false;

  constructor(private readonly Queue: new () => BatchQueue) {}

  get isExhausted(): boolean {
    return this.isRefused && this.idle.length === 0;
  }

  take(): BatchQueue | undefined {
    if (this.idle.length > 0 || this.isRefused) return this.idle.pop();
    try {
      return new this.Queue();
    } catch (error) {
      ignoreUnlessBug(error);
      this.isRefused = true;
      return undefined;
    }
  }

  giveBack(queue: BatchQueue): void {
    this.idle.push(queue);
  }
}

const rings = new QueueSupply(RingQueue);
const aioQueues = new QueueSupply(AioQueue);

/**
 * Writes never go through a ring. It would pass them to workers of its own, which share 64 locks among all files, so that
 * a write to a frozen file system could hold up those to a healthy one.
 */
export function queuesFor(operation: Operation): QueueSupply {
  const usesRing = operation !== 'cached-write' && currentIoEngine().engine === 'io_uring' && !rings.isExhausted;
  return usesRing ? rings : aioQueues;
}
