import type { BlockDevice, Extent } from '../io/block-device.js';
import type { Connection } from '../frontend/negotiation.js';
import type { Meter } from '../util/meter.js';

export type Operation<T> = (device: BlockDevice) => Promise<T>;
export type Carrier = <T>(session: Session, isWrite: boolean, operation: Operation<T>) => Promise<T>;

/** One connection to a cluster's disk. Its carrier takes each request to wherever the disk is at that moment. */
export class Session implements BlockDevice {
  readonly concurrency = 128;
  /** The writer's term in which it first wrote. It lasts only as long as that term. */
  term: number | undefined;
  termAtArrival: number | undefined;
  isClosed = false;
  /** Those that the disk or its owner has been given, and has neither answered nor failed. */
  writesUnderWay = 0;
  /** The host that forwards on it, unless it is a client's own. */
  readonly peer: string | undefined;
  /** Counts a client's own requests. */
  private readonly meter: Meter | undefined;

  constructor(
    readonly sizeBytes: number,
    readonly connection: Connection,
    private readonly carry: Carrier,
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

  /** Its open requests get no reply and are not passed on: the guest may have sent them again elsewhere. */
  drop(): void {
    this.isClosed = true;
    this.connection.drop();
  }

  private send<T>(bytes: number, isWrite: boolean, operation: Operation<T>): Promise<T> {
    const request = this.carry(this, isWrite, operation);
    return this.meter ? this.meter.note(bytes, request) : request;
  }
}
