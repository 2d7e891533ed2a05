import type { Duplex } from 'node:stream';
import { ignore, IoError } from '../io/errors.js';
import { Queue } from '../io/queue.js';

/** The bytes that have come in on a connection. It reads on only while its consumer is short of some. */
export class Inbox {
  /** Called when there are more bytes, or will be no more. */
  onChange: () => void = ignore;
  private readonly chunks = new Queue<Buffer>();
  private at = 0;
  private partial: Buffer | undefined;
  private doneBytes = 0;
  private ended = false;
  private starved = false;
  private cause = 'the connection was closed';

  constructor(private readonly socket: Duplex) {
    socket.on('data', (chunk: Buffer) => {
      this.chunks.push(chunk);
      this.starved = false;
      this.onChange();
      if (!this.starved) socket.pause();
    });
    socket.on('error', (error) => (this.cause = error.message));
    for (const event of ['end', 'close']) {
      socket.on(event, () => {
        this.ended = true;
        this.onChange();
      });
    }
  }

  /** No more will come. Meaningful after `take` or `skip` has come up short. */
  get isExhausted(): boolean {
    return this.ended && this.chunks.length === 0;
  }

  /** The next bytes, once all have come. Until then, call it again with the same length. */
  take(length: number): Buffer | undefined {
    const chunk = this.chunks.peek();
    if (!this.partial) {
      if (length === 0) return Buffer.alloc(0);
      if (!chunk) return this.starve();
      if (chunk.length - this.at >= length) {
        const bytes = chunk.subarray(this.at, this.at + length);
        this.advance(chunk, length);
        return bytes;
      }
      this.partial = Buffer.allocUnsafe(length);
    }
    if (!this.consume(length, this.partial)) return undefined;
    const whole = this.partial;
    this.partial = undefined;
    return whole;
  }

  /** Like `take`, for bytes that nobody wants. */
  skip(length: number): boolean {
    return this.consume(length, undefined);
  }

  read(length: number): Promise<Buffer> {
    return this.until(() => this.take(length));
  }

  async discard(length: number): Promise<void> {
    await this.until(() => this.skip(length) || undefined);
  }

  private async until<T>(attempt: () => T | undefined): Promise<T> {
    for (;;) {
      const result = attempt();
      if (result !== undefined) return result;
      if (this.isExhausted) throw new IoError('ECONNRESET', this.cause);
      await new Promise<void>((resolve) => (this.onChange = resolve));
    }
  }

  private consume(length: number, target: Buffer | undefined): boolean {
    while (this.doneBytes < length) {
      const chunk = this.chunks.peek();
      if (!chunk) return this.starve() ?? false;
      const bytes = Math.min(length - this.doneBytes, chunk.length - this.at);
      if (target) chunk.copy(target, this.doneBytes, this.at, this.at + bytes);
      this.doneBytes += bytes;
      this.advance(chunk, bytes);
    }
    this.doneBytes = 0;
    return true;
  }

  private advance(chunk: Buffer, bytes: number): void {
    this.at += bytes;
    if (this.at < chunk.length) return;
    this.chunks.shift();
    this.at = 0;
  }

  private starve(): undefined {
    this.starved = true;
    if (this.socket.isPaused()) this.socket.resume();
    return undefined;
  }
}
