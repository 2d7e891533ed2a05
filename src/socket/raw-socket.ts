import { Socket } from 'node:net';
import { constants } from 'node:os';
import { Duplex } from 'node:stream';
import { socketRing } from '../io/io-engine.js';
import { assert, ignore, systemError } from '../util/errors.js';
import { KiB } from '../util/units.js';
import type { Driver } from './driver.js';
import { PollDriver } from './poll-driver.js';
import { RingDriver } from './ring-driver.js';
import { close, countTcpBytes, countUnreadBytes, Message, shutDown, tcpAddressOf, trySend } from './syscalls.js';

const SCRATCH_BYTES = 128 * KiB;

/** A call in a ring ends with this when the process is stopped and continued. It has then moved nothing. */
const INTERRUPTED = -constants.errno.EINTR;

type Callback = (error?: Error | null) => void;

/**
 * A client's connection, on a descriptor of Forebay's own. Node's sockets do not give theirs away, so they could not go
 * through a ring, and they allocate a buffer for every read. It is written to as a stream, and read by `receive`.
 *
 * It stays open when the peer closes its side, because that peer may still be waiting for replies.
 */
export class RawSocket extends Duplex {
  /** These two are not set for a Unix socket. */
  readonly localAddress: string | undefined;
  readonly remoteAddress: string | undefined;
  /** Memory to receive into, for a reader that has no better place. */
  readonly scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
  private readonly driver: Driver;
  private readonly message = new Message();
  /** Set while a receive is under way. */
  private onReceived: ((bytes: number) => void) | undefined;
  private receivingInto: Buffer | undefined;
  /** Set while a write is under way, of which the parts before `nextPart` are sent. */
  private onWritten: Callback | undefined;
  private parts: Buffer[] = [];
  private nextPart = 0;
  private ownBytes = 0;
  /** Node's socket, once that has taken the descriptor over. */
  private successor: Socket | undefined;
  private closeDescriptor: (() => void) | undefined;

  constructor(private readonly fd: number) {
    super({ allowHalfOpen: true });
    this.localAddress = tcpAddressOf(fd, 'local')?.host;
    this.remoteAddress = this.localAddress && tcpAddressOf(fd, 'remote')?.host;
    const ring = socketRing();
    const callbacks = [(result: number) => this.endReceive(result), (result: number) => this.endSend(result)] as const;
    this.driver = ring ? new RingDriver(ring, fd, ...callbacks) : new PollDriver(fd, ...callbacks);
  }

  /**
   * How many bytes have crossed it. This rises while one long write is under way, except under TLS on a Unix socket, where
   * only the bytes that come in are known.
   */
  get movedBytes(): number {
    if (!this.successor || !this.isOpen) return this.ownBytes;
    return this.localAddress ? countTcpBytes(this.fd) : this.successor.bytesRead;
  }

  /** Whether the kernel holds bytes from the peer that have not been received. */
  get hasUnreadBytes(): boolean {
    return this.isOpen && countUnreadBytes(this.fd) > 0;
  }

  /**
   * Hands the descriptor to one of Node's sockets, because TLS is twice as fast over that as over any other stream. When one
   * of the two closes, so does the other. This one then takes only empty writes, which show whether the peer is gone.
   */
  handToNode(): Socket {
    assert(!this.onReceived && !this.onWritten && this.isOpen, 'a socket is handed over while it is open and idle');
    this.driver.close();
    this.successor = new Socket({ fd: this.fd, allowHalfOpen: true });
    return this.successor.on('error', ignore).on('close', () => this.destroy());
  }

  /**
   * Receives into the caller's memory. The callback gets 0 when the peer has closed its side, and is not
   * called once the socket is destroyed. Until the callback or the `close` event, the kernel may write to the buffer.
   */
  receive(buffer: Buffer, onReceived: (bytes: number) => void): void {
    assert(!this.onReceived, 'a socket has one receive at a time');
    if (this.destroyed) return;
    this.onReceived = onReceived;
    this.driver.receive((this.receivingInto = buffer));
  }

  override _read(): void {
    // Its bytes are taken by `receive`.
  }

  override _writev(writes: { chunk: Buffer }[], callback: Callback): void {
    this.parts = writes.map(({ chunk }) => chunk);
    this.nextPart = 0;
    this.onWritten = callback;
    this.sendRest();
  }

  /** A call that is under way holds memory and names the descriptor, so the descriptor is closed only when it has ended. */
  override _destroy(error: Error | null, callback: Callback): void {
    const { successor } = this;
    if (successor) {
      successor.destroy();
      return callback(error);
    }
    shutDown(this.fd);
    this.closeDescriptor = () => {
      this.closeDescriptor = undefined;
      this.driver.close();
      close(this.fd);
      callback(error);
    };
    this.closeIfIdle();
  }

  /** Once this is false, the descriptor's number may belong to another file. */
  private get isOpen(): boolean {
    return !this.destroyed && !this.successor?.destroyed;
  }

  private endReceive(result: number): void {
    if (result === INTERRUPTED) return this.driver.receive(this.receivingInto!);
    const onReceived = this.onReceived!;
    this.onReceived = this.receivingInto = undefined;
    if (this.destroyed) return this.closeIfIdle();
    if (result < 0) return void this.destroy(systemError(-result, 'receive'));
    this.ownBytes += result;
    onReceived(result);
  }

  private sendRest(): void {
    this.message.describe(this.parts, this.nextPart);
    if (this.successor) this.endSend(this.isOpen ? trySend(this.fd, this.message) : -constants.errno.EPIPE);
    else this.driver.send(this.message);
  }

  private endSend(result: number): void {
    if (result === INTERRUPTED) return this.sendRest();
    if (result < 0) return this.endWrite(systemError(-result, 'send'));
    const { parts } = this;
    let left = result;
    this.ownBytes += result;
    while (this.nextPart < parts.length && parts[this.nextPart]!.length <= left) left -= parts[this.nextPart++]!.length;
    if (this.nextPart === parts.length) return this.endWrite();
    parts[this.nextPart] = parts[this.nextPart]!.subarray(left);
    this.sendRest();
  }

  private endWrite(error?: Error): void {
    const onWritten = this.onWritten!;
    this.onWritten = undefined;
    this.parts = [];
    onWritten(error);
    this.closeIfIdle();
  }

  private closeIfIdle(): void {
    if (!this.onReceived && !this.onWritten) this.closeDescriptor?.();
  }
}
