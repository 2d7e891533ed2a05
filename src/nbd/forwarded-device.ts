import type { Duplex } from 'node:stream';
import { checkRange, type BlockDevice, type Extent } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import { allEnded } from '../util/parallel.js';
import { GiB, pieces } from '../util/units.js';
import type { Call, NbdClient, Result } from './client.js';
import { dial } from './link.js';
import type { ConnectTls } from './tls.js';
import { Command, CommandFlag } from './wire.js';

/**
 * A disk on the agent that owns it, over one connection. Unlike `RemoteDevice` it never connects again: only its
 * caller can tell whether a request may be sent a second time.
 */
export class ForwardedDevice implements BlockDevice {
  readonly sizeBytes: number;
  readonly concurrency = 128;
  readonly closed: Promise<unknown>;
  private openCalls = 0;
  private heardAtMs = 0;

  private constructor(
    private readonly env: Pick<Environment, 'clock'>,
    private readonly client: NbdClient,
  ) {
    this.sizeBytes = client.exportInfo.sizeBytes;
    this.closed = client.closed;
  }

  static async open(
    env: Pick<Environment, 'clock'>,
    socket: Duplex,
    exportName: string,
    timeoutMs: number,
    startTls?: ConnectTls,
  ): Promise<ForwardedDevice> {
    return new ForwardedDevice(env, await dial(env, socket, exportName, timeoutMs, startTls));
  }

  /** How long calls have been waiting without any being answered. */
  get silentMs(): number {
    return this.openCalls > 0 ? this.env.clock.nowMs() - this.heardAtMs : 0;
  }

  async read(offset: number, length: number): Promise<Buffer> {
    const parts = await this.inPieces(offset, length, this.client.exportInfo.largestPayloadBytes, () => ({
      command: Command.read,
    }));
    return parts.length === 1 ? parts[0]!.data : Buffer.concat(parts.map((part) => part.data));
  }

  async write(offset: number, data: Buffer): Promise<void> {
    await this.inPieces(offset, data.length, this.client.exportInfo.largestPayloadBytes, (at, length) => ({
      command: Command.write,
      data: data.subarray(at - offset, at - offset + length),
    }));
  }

  async zero(offset: number, length: number): Promise<void> {
    await this.inPieces(offset, length, GiB, () => ({ command: Command.writeZeroes, flags: CommandFlag.noHole }));
  }

  async trim(offset: number, length: number): Promise<void> {
    await this.inPieces(offset, length, GiB, () => ({ command: Command.writeZeroes }));
  }

  async flush(): Promise<void> {
    await this.send({ command: Command.flush, offset: 0, length: 0 });
  }

  async extents(offset: number, length: number, limit: number): Promise<Extent[]> {
    checkRange(this, offset, length);
    const flags = limit === 1 ? CommandFlag.oneExtent : 0;
    const { extents } = await this.send({ command: Command.blockStatus, flags, offset, length: Math.min(length, GiB) });
    return extents.slice(0, limit);
  }

  /** Open calls fail with `ConnectionLostError`. */
  async close(): Promise<void> {
    this.client.abandon();
    await this.closed;
  }

  private inPieces(
    offset: number,
    length: number,
    pieceBytes: number,
    describe: (offset: number, length: number) => Omit<Call, 'offset' | 'length'>,
  ): Promise<Result[]> {
    checkRange(this, offset, length);
    const ranges = [...pieces(offset, length, pieceBytes)];
    return allEnded(ranges.map(([at, bytes]) => this.send({ offset: at, length: bytes, ...describe(at, bytes) })));
  }

  private async send(call: Call): Promise<Result> {
    if (this.openCalls++ === 0) this.heardAtMs = this.env.clock.nowMs();
    try {
      return await this.client.send(call);
    } finally {
      this.openCalls--;
      this.heardAtMs = this.env.clock.nowMs();
    }
  }
}
