import { constants } from 'node:os';
import type { Driver, OnResult } from './driver.js';
import { tryReceive, trySend, type Message } from './syscalls.js';
import { Watcher } from './watcher.js';

const WOULD_WAIT = -constants.errno.EAGAIN;
/** One busy connection gives way to timers and other connections after this many receives. */
const RECEIVES_IN_A_ROW = 32;

/** The driver of the `threads` engine. The event loop says when the socket is ready, and each call is a system call. */
export class PollDriver implements Driver {
  private readonly watcher: Watcher;
  private receiving: Buffer | undefined;
  private sending: Message | undefined;

  constructor(
    private readonly fd: number,
    private readonly onReceived: OnResult,
    private readonly onSent: OnResult,
  ) {
    this.watcher = new Watcher(fd, () => this.serve());
  }

  receive(buffer: Buffer): void {
    this.receiving = buffer;
    this.watch();
  }

  send(message: Message): void {
    const result = trySend(this.fd, message);
    this.sending = result === WOULD_WAIT ? message : undefined;
    if (!this.sending) this.onSent(result);
    else this.watch();
  }

  close(): void {
    this.watcher.close();
  }

  private serve(): void {
    if (this.sending) this.send(this.sending);
    for (let left = RECEIVES_IN_A_ROW; this.receiving && left > 0; left--) {
      const buffer = this.receiving;
      const result = tryReceive(this.fd, buffer);
      if (result === WOULD_WAIT) break;
      this.receiving = undefined;
      this.onReceived(result);
      if (result < buffer.length) break;
    }
    this.watch();
  }

  private watch(): void {
    this.watcher.watch(this.receiving !== undefined, this.sending !== undefined);
  }
}
