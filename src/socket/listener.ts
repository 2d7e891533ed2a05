import { unlinkSync } from 'node:fs';
import type { Address } from '../io/address.js';
import { BACKLOG, bindSafely } from '../io/listen.js';
import { errorCode, ignoreUnlessBug } from '../util/errors.js';
import { RawSocket } from './raw-socket.js';
import { accept, close, openListener, tcpAddressOf } from './syscalls.js';
import { Watcher } from './watcher.js';

/** A process that is out of descriptors would otherwise spin on the connection that it cannot accept. */
const REST_AFTER_FAILURE_MS = 250;

/** Listens on one address, and gives each connection as a `RawSocket`. */
export class SocketListener {
  private open: { readonly address: Address; readonly fd: number; readonly watcher: Watcher } | undefined;
  private isFailing = false;

  /** @param onFailure called when accepting begins to fail. The connections stay in the queue, and are tried again. */
  constructor(
    private readonly onConnection: (socket: RawSocket) => void,
    private readonly onFailure: (error: unknown) => void,
  ) {}

  /** Gives the address, with the port that it got. A TCP address must name its host by an IP address. */
  listen(address: Address, socketMode?: number): Promise<Address> {
    return bindSafely(address, socketMode, () => {
      const fd = openListener(address, BACKLOG);
      this.open = { address, fd, watcher: new Watcher(fd, () => this.acceptOne()) };
      return tcpAddressOf(fd, 'local')?.port;
    });
  }

  /** The connections that it has given stay open. */
  close(): void {
    if (!this.open) return;
    const { address, fd, watcher } = this.open;
    this.open = undefined;
    // The name goes first. Once the socket is closed, another process may take it for abandoned and make its own there.
    try {
      if ('path' in address) unlinkSync(address.path);
    } catch (error) {
      ignoreUnlessBug(error);
    }
    watcher.close();
    close(fd);
  }

  private acceptOne(): void {
    let fd: number;
    try {
      fd = accept(this.open!.fd);
    } catch (error) {
      if (errorCode(error) === 'EAGAIN' || errorCode(error) === 'ECONNABORTED') return;
      this.open!.watcher.watch(false);
      setTimeout(() => this.open?.watcher.watch(true), REST_AFTER_FAILURE_MS);
      if (!this.isFailing) this.onFailure(error);
      this.isFailing = true;
      return;
    }
    this.isFailing = false;
    this.onConnection(new RawSocket(fd));
  }
}
