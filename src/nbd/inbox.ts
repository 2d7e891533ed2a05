import { Socket, type SocketConstructorOpts } from 'node:net';
import type { Duplex } from 'node:stream';
import { ignore, IoError } from '../util/errors.js';
import { KiB } from '../util/units.js';

const SCRATCH_BYTES = 128 * KiB;
/** From this size on, the rest of a payload is read straight to where it belongs. */
const DIRECT_READ_BYTES = 32 * KiB;

/** Buffers a connection's incoming bytes. It reads more only when its consumer has used them up, which is backpressure. */
export class Inbox {
  /** Called when there are more bytes, or will be no more. */
  onChange: () => void = ignore;
  private chunk: Buffer = Buffer.alloc(0);
  private at = 0;
  private end = 0;
  /** What the consumer is waiting to have filled, and how much of that is done. */
  private target: Buffer | undefined;
  private doneBytes = 0;
  private ended = false;
  private starved = true;
  private paused = false;
  private cause = 'the connection was closed';

  constructor(
    readonly socket: Duplex,
    listenForData = true,
  ) {
    if (listenForData) socket.on('data', (chunk: Buffer) => this.receive(chunk, chunk.length));
    socket.on('error', (error) => (this.cause = error.message));
    for (const event of ['end', 'close']) {
      socket.on(event, () => {
        this.ended = true;
        this.onChange();
      });
    }
  }

  /**
   * Takes over a connection that was accepted with `pauseOnConnect`; use the inbox's `socket` from then on.
   * A stream allocates a buffer for every read, and collecting those costs more than all the rest of a large write.
   * Node's `onread` option avoids that, but only a new socket takes it. So the handle is moved to one if possible.
   */
  static adopt(accepted: Duplex): Inbox {
    const holder = accepted as { _handle?: { useUserBuffer?: unknown; reading?: boolean } | null };
    const handle = holder._handle;
    if (!handle?.useUserBuffer || handle.reading) return new Inbox(accepted.resume());
    holder._handle = null;
    const scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
    let inbox: Inbox | undefined = undefined;
    const onread = {
      buffer: () => inbox?.directTarget() ?? scratch,
      callback: (bytes: number, buffer: Buffer): void => {
        if (buffer !== scratch) inbox!.doneBytes += bytes;
        inbox!.receive(scratch, buffer === scratch ? bytes : 0);
      },
    };
    return (inbox = new Inbox(new Socket({ handle, onread, allowHalfOpen: true } as SocketConstructorOpts), false));
  }

  /** No more will come. Meaningful after `fill` or `skip` has come up short. */
  get isExhausted(): boolean {
    return this.ended && this.at === this.end;
  }

  get hasUnread(): boolean {
    return this.at < this.end || this.socket.readableLength > 0;
  }

  /** Returns whether the buffer is full. Until then it belongs to the inbox, and every call must name it again. */
  fill(target: Buffer): boolean {
    return this.consume(target.length, target);
  }

  /** Like `fill`, for bytes that nobody wants. */
  skip(length: number): boolean {
    return this.consume(length, undefined);
  }

  async read(length: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(length);
    while (!this.fill(bytes)) await this.more();
    return bytes;
  }

  async discard(length: number): Promise<void> {
    while (!this.skip(length)) await this.more();
  }

  private more(): Promise<void> {
    if (this.isExhausted) throw new IoError('ECONNRESET', this.cause);
    return new Promise((resolve) => (this.onChange = resolve));
  }

  private receive(chunk: Buffer, bytes: number): void {
    this.chunk = chunk;
    this.at = 0;
    this.end = bytes;
    this.starved = false;
    this.onChange();
    if (this.starved) return;
    this.paused = true;
    this.socket.pause();
  }

  private directTarget(): Buffer | undefined {
    const { target, doneBytes } = this;
    return this.starved && target && target.length - doneBytes >= DIRECT_READ_BYTES
      ? target.subarray(doneBytes)
      : undefined;
  }

  private consume(length: number, target: Buffer | undefined): boolean {
    const bytes = Math.min(length - this.doneBytes, this.end - this.at);
    if (target && bytes > 0) this.chunk.copy(target, this.doneBytes, this.at, this.at + bytes);
    this.at += bytes;
    this.doneBytes += bytes;
    if (this.doneBytes === length) {
      this.doneBytes = 0;
      this.target = undefined;
      return true;
    }
    this.target = target;
    this.starved = true;
    if (this.paused) this.socket.resume();
    this.paused = false;
    return false;
  }
}

/**
 * How many bytes the system has taken from and given to a socket. Unlike the stream's own counts, this rises while one
 * long write is under way. It is 0 for a stream that is no socket.
 */
export function countMovedBytes(socket: Duplex): number {
  const { _handle: handle } = socket as { _handle?: Record<string, number | undefined> | null };
  const { bytesRead = 0, bytesWritten = 0, writeQueueSize = 0 } = handle ?? {};
  return bytesRead + bytesWritten - writeQueueSize;
}
