/**
 * Batches small reads and writes, so that many share one trip through the thread pool. Waking a thread costs several
 * times what such a call does. It uses Linux's native asynchronous I/O, and never waits for storage on the event loop.
 */
import { KiB } from '../util/units.js';
import { Lane } from './lane.js';
import { addressOf, asyncIo } from './syscalls.js';

/**
 * `direct-read`s run side by side in the device. The others use the page cache and run one after the other, so a
 * `cached-read` gives up where it would have to wait.
 */
export type Operation = 'direct-read' | 'cached-read' | 'cached-write';

interface Call {
  readonly operation: Operation;
  readonly fd: number;
  readonly buffer: Buffer;
  readonly position: number;
  readonly resolve: (isDone: boolean) => void;
  readonly onError?: () => void;
}

/** A larger call is worth a thread of its own. */
const LARGEST_BATCHED_BYTES = 64 * KiB;
const BATCH_CALLS = 64;
const CONTROL_BYTES = 64;
const EVENT_BYTES = 32;
const IOCB_CMD = { pread: 0, pwrite: 1 };
const RWF_NOWAIT = 8;

/** A kernel queue with the memory for one batch: `struct iocb`s, pointers to them, and `struct io_event`s. */
class Context {
  private readonly controls = Buffer.alloc(BATCH_CALLS * CONTROL_BYTES);
  private readonly view = new DataView(this.controls.buffer, this.controls.byteOffset);
  private readonly pointers = Buffer.alloc(BATCH_CALLS * 8);
  private readonly events = Buffer.alloc(BATCH_CALLS * EVENT_BYTES);

  constructor(private readonly id: bigint) {
    const start = addressOf(this.controls);
    for (let slot = 0; slot < BATCH_CALLS; slot++) {
      this.pointers.writeBigUInt64LE(start + BigInt(slot * CONTROL_BYTES), slot * 8);
      this.view.setUint32(slot * CONTROL_BYTES, slot, true);
    }
  }

  /** Resolves every call. It ends only when the kernel is done with all their buffers. */
  async run(calls: readonly Call[]): Promise<void> {
    calls.forEach((call, slot) => this.describe(call, slot * CONTROL_BYTES));
    const accepted = await asyncIo.submit(this.id, calls.length, this.pointers);
    for (const call of calls.slice(accepted)) call.resolve(false);
    for (let left = accepted; left > 0;) {
      const ended =
        asyncIo.collect(this.id, left, this.events) || (await asyncIo.waitForAll(this.id, left, this.events));
      for (let at = 0; at < ended * EVENT_BYTES; at += EVENT_BYTES) {
        const call = calls[this.events.readUInt32LE(at)]!;
        const result = this.events.readInt32LE(at + 16);
        if (result < 0) call.onError?.();
        call.resolve(result === call.buffer.length);
      }
      left -= ended;
    }
  }

  private describe({ operation, fd, buffer, position }: Call, at: number): void {
    const { view } = this;
    view.setUint32(at + 12, operation === 'cached-read' ? RWF_NOWAIT : 0, true);
    view.setUint16(at + 16, operation === 'cached-write' ? IOCB_CMD.pwrite : IOCB_CMD.pread, true);
    view.setUint32(at + 20, fd, true);
    view.setBigUint64(at + 24, addressOf(buffer), true);
    view.setUint32(at + 32, buffer.length, true);
    view.setUint32(at + 40, position >>> 0, true);
    view.setUint32(at + 44, Math.floor(position / 2 ** 32), true);
  }
}

const idleContexts: Context[] = [];
let isUnavailable = false;

function takeContext(): Context | undefined {
  if (idleContexts.length > 0 || isUnavailable) return idleContexts.pop();
  const id = asyncIo.createQueue(BATCH_CALLS);
  isUnavailable = id === undefined;
  return id === undefined ? undefined : new Context(id);
}

/** Batches one device's calls. A batch holds those that came while the last ones were in flight. */
export class Batcher {
  private readonly waiting: Call[] = [];
  private running = 0;
  private isDue = false;
  private readonly lane: Lane;

  constructor(private readonly mostBatches: number) {
    this.lane = new Lane(mostBatches);
  }

  /**
   * Resolves with false if the call was not done in full, for whatever reason. The caller then makes it the
   * ordinary way, which also gives the error if there is one.
   * @param onError called if the kernel ran the call and it failed, since the kernel reports some errors only once
   */
  attempt(operation: Operation, fd: number, buffer: Buffer, position: number, onError?: () => void): Promise<boolean> {
    return new Promise((resolve) => {
      if (buffer.length > LARGEST_BATCHED_BYTES) return resolve(false);
      this.waiting.push({ operation, fd, buffer, position, resolve, onError });
      this.schedule();
    });
  }

  private schedule(): void {
    if (this.isDue || this.running === this.mostBatches || this.waiting.length === 0) return;
    this.isDue = true;
    setImmediate(() => void this.runBatch());
  }

  private async runBatch(): Promise<void> {
    const calls = this.waiting.splice(0, BATCH_CALLS);
    this.isDue = false;
    const context = calls.length > 1 ? takeContext() : undefined;
    if (!context) {
      for (const call of calls) call.resolve(false);
      return this.schedule();
    }
    this.running++;
    this.schedule();
    await this.lane.run(() => context.run(calls));
    idleContexts.push(context);
    this.running--;
    this.schedule();
  }
}
