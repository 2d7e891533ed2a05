import type { Connection } from '../frontend/negotiation.js';
import type { BlockDevice, Extent } from '../io/block-device.js';
import type { Meter } from '../util/meter.js';

export type Operation<T> = (device: BlockDevice) => Promise<T>;
/** Takes a session's request to wherever the disk is at that moment, and runs it there. */
export type Send = <T>(session: Session, isWrite: boolean, operation: Operation<T>) => Promise<T>;

/** One NBD connection to a cluster's disk. To the NBD server it is a device that stays the same while the disk moves. */
export class Session implements BlockDevice {
  readonly concurrency = 128;
  /** The writer term in which the session first wrote. The session is dropped when that term ends. */
  term: number | undefined;
  /** The writer term that this host knew of when the session began. */
  termAtArrival: number | undefined;
  isClosed = false;
  /** The writes that have been sent to the disk or its owner, and have neither succeeded nor failed yet. */
  writesUnderWay = 0;
  /** The host that forwards on this connection. It is not set for a client's own connection. */
  readonly peer: string | undefined;
  /** Counts a client's own requests. */
  private readonly meter: Meter | undefined;

  constructor(
    readonly sizeBytes: number,
    readonly connection: Connection,
    private readonly route: Send,
    { peer, meter }: { peer?: string; meter?: Meter } = {},
  ) {
    this.peer = peer;
    this.meter = meter;
    void connection.closed.then(() => (this.isClosed = true));
  }

  read(offset: number, length: number): Promise<Buffer> {
    return this.send(length, false, (device) => device.read(offset, length));
  }

  write(offset: number, data: Buffer): Promise<void> {
    return this.send(data.length, true, (device) => device.write(offset, data));
  }

  zero(offset: number, length: number): Promise<void> {
    return this.send(0, true, (device) => device.zero(offset, length));
  }

  trim(offset: number, length: number): Promise<void> {
    return this.send(0, true, (device) => device.trim(offset, length));
  }

  flush(): Promise<void> {
    return this.send(0, false, (device) => device.flush());
  }

  extents(offset: number, length: number, limit: number): Promise<Extent[]> {
    return this.send(0, false, (device) => device.extents(offset, length, limit));
  }

  close(): Promise<void> {
    this.drop();
    return this.connection.closed;
  }

  /** Closes the connection. Its open requests get no reply and are not sent on, as the guest may have repeated them elsewhere. */
  drop(): void {
    this.isClosed = true;
    this.connection.drop();
  }

  private send<T>(bytes: number, isWrite: boolean, operation: Operation<T>): Promise<T> {
    const request = this.route(this, isWrite, operation);
    return this.meter ? this.meter.note(bytes, request) : request;
  }
}
