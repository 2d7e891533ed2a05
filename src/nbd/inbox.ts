import type { Duplex } from 'node:stream';
import { RawSocket } from '../socket/raw-socket.js';
import { ignore, IoError } from '../util/errors.js';
import { KiB } from '../util/units.js';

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

  /** The memory that a `RawSocket` is receiving into, if it is. */
  private receiving: Buffer | undefined;

  constructor(readonly socket: Duplex) {
    if (!(socket instanceof RawSocket)) socket.on('data', (chunk: Buffer) => this.receiveFromStream(chunk)).resume();
    socket.on('error', (error) => (this.cause = error.message));
    for (const event of ['end', 'close']) socket.on(event, () => this.noteEnd());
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

  private noteEnd(): void {
    this.ended = true;
    this.onChange();
  }

  private offer(chunk: Buffer, bytes: number): void {
    this.chunk = chunk;
    this.at = 0;
    this.end = bytes;
    this.onChange();
  }

  private receiveFromStream(chunk: Buffer): void {
    this.starved = false;
    this.offer(chunk, chunk.length);
    if (this.starved) return;
    this.paused = true;
    this.socket.pause();
  }

  private askForMore(): void {
    const { socket, target, doneBytes } = this;
    if (!(socket instanceof RawSocket)) {
      this.starved = true;
      if (this.paused) socket.resume();
      this.paused = false;
    } else if (!this.receiving && !this.ended) {
      const isDirect = target && target.length - doneBytes >= DIRECT_READ_BYTES;
      this.receiving = isDirect ? target.subarray(doneBytes) : socket.scratch;
      socket.receive(this.receiving, this.onReceived);
    }
  }

  private readonly onReceived = (bytes: number): void => {
    const { scratch } = this.socket as RawSocket;
    const isDirect = this.receiving !== scratch;
    this.receiving = undefined;
    if (bytes === 0) return this.noteEnd();
    if (isDirect) this.doneBytes += bytes;
    this.offer(scratch, isDirect ? 0 : bytes);
  };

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
    this.askForMore();
    return false;
  }
}
