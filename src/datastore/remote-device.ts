import {
  appendExtent,
  checkRange,
  DATA,
  splitAtBlocks,
  writeZeroes,
  type BlockDevice,
  type Extent,
} from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import type { Call, NbdClient, Result } from '../nbd/client.js';
import { Link } from '../nbd/link.js';
import type { NbdTarget } from '../nbd/uri.js';
import { Command, CommandFlag, ExportFlag } from '../nbd/wire.js';
import { IoError } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import { GiB, KiB, pieces, roundDown, roundUp } from '../util/units.js';
import { isRefusal, LengthLimit } from './request-sizes.js';

const LONGEST_RANGE_BYTES = GiB;
/** The protocol allows no larger minimum block size. */
const LARGEST_BLOCK_BYTES = 64 * KiB;

/**
 * An image that is an export of another NBD server. Requests use only the commands and sizes that the server advertises.
 * If it refuses one all the same, it gets shorter or better aligned requests, because destaging would otherwise repeat the
 * refused one for ever.
 */
export class RemoteDevice implements BlockDevice {
  readonly sizeBytes: number;
  readonly concurrency = 64;
  /** The server's minimum block size. It grows if the server turns out to need more than it advertises. */
  private blockBytes: number;
  /** The limits are kept by connection and command, because a restarted server may take longer requests again. */
  private readonly limits = new WeakMap<NbdClient, Map<number, LengthLimit>>();
  /** Two patches of one block must not overlap in time, or one would undo the other. */
  private readonly patches = new Semaphore();
  private readonly flushes = new Semaphore();
  /** The connections that have acknowledged changes since the last flush. */
  private unflushed = new Set<NbdClient>();

  private constructor(
    private readonly env: Pick<Environment, 'clock'>,
    private readonly link: Link,
    private readonly timeoutMs: number,
  ) {
    this.sizeBytes = link.exportInfo.sizeBytes;
    this.blockBytes = link.exportInfo.blockBytes;
  }

  /** @param timeoutMs how long a call waits for a connection */
  static async open(
    env: Pick<Environment, 'clock' | 'logger'>,
    target: NbdTarget,
    timeoutMs: number,
  ): Promise<RemoteDevice> {
    const link = await Link.open(env, target, timeoutMs);
    if (!(link.exportInfo.flags & (ExportFlag.flush | ExportFlag.fua))) {
      env.logger.warn(
        {},
        'the NBD server offers neither flush nor FUA, so what it acknowledges is taken to be durable',
      );
    }
    return new RemoteDevice(env, link, timeoutMs);
  }

  async read(offset: number, length: number): Promise<Buffer> {
    checkRange(this, offset, length);
    if (length === 0) return Buffer.alloc(0);
    return this.aligned(async (blockBytes) => {
      const start = roundDown(offset, blockBytes);
      const blocks = await this.readBlocks(start, roundUp(offset + length, blockBytes) - start);
      return blocks.subarray(offset - start, offset - start + length);
    });
  }

  async write(offset: number, data: Buffer): Promise<void> {
    checkRange(this, offset, data.length);
    await this.aligned(async (blockBytes) => {
      for (const part of splitAtBlocks(offset, data.length, blockBytes)) {
        const bytes = data.subarray(part.offset - offset, part.offset - offset + part.length);
        await (part.whole ? this.writeBlocks(part.offset, bytes) : this.patch(part.offset, bytes));
      }
    });
  }

  zero(offset: number, length: number): Promise<void> {
    return this.clear(offset, length, CommandFlag.noHole);
  }

  /**
   * Writes zeroes that may become a hole. NBD's own trim is never used, because the range may read as anything afterwards.
   */
  trim(offset: number, length: number): Promise<void> {
    return this.clear(offset, length, 0);
  }

  flush(): Promise<void> {
    return this.flushes.take(async () => {
      const changedOn = this.unflushed;
      this.unflushed = new Set();
      await this.link.use(async (client) => {
        // A server that went away may have taken its cache with it.
        if ([...changedOn].some((other) => other !== client)) {
          throw new IoError('EIO', 'the connection to the NBD server was lost before its writes were flushed');
        }
        if (client.exportInfo.flags & ExportFlag.flush)
          await client.send({ command: Command.flush, offset: 0, length: 0 });
      });
    });
  }

  async extents(offset: number, length: number, limit: number): Promise<Extent[]> {
    checkRange(this, offset, length);
    const start = roundDown(offset, this.blockBytes);
    const end = Math.min(offset + length, start + LONGEST_RANGE_BYTES);
    const reported = await this.tryBlockStatus(start, roundUp(end, this.blockBytes) - start, limit);
    const extents: Extent[] = [];
    let at = start;
    for (const extent of reported) {
      appendExtent(extents, Math.max(Math.min(at + extent.length, end) - Math.max(at, offset), 0), extent);
      at += extent.length;
    }
    return extents.length > 0 ? extents.slice(0, limit) : [{ length: end - offset, ...DATA }];
  }

  close(): Promise<void> {
    return this.link.close();
  }

  /** Runs `work`, and runs it again if it was refused because the server's blocks are larger than was thought. */
  private async aligned<T>(work: (blockBytes: number) => Promise<T>): Promise<T> {
    const { blockBytes } = this;
    try {
      return await work(blockBytes);
    } catch (error) {
      if (!isRefusal(error)) throw error;
      const foundBytes = await this.findBlockSize();
      this.blockBytes = Math.max(this.blockBytes, foundBytes);
      if (this.blockBytes === blockBytes) throw error;
      return work(this.blockBytes);
    }
  }

  /** The size of the shortest read that the server takes. */
  private async findBlockSize(): Promise<number> {
    for (let length = this.blockBytes; length <= LARGEST_BLOCK_BYTES && this.sizeBytes % length === 0; length *= 2) {
      try {
        await this.link.use((client) => this.query(client, { command: Command.read, offset: 0, length }));
        return length;
      } catch (error) {
        if (!isRefusal(error)) throw error;
      }
    }
    return this.blockBytes;
  }

  /** Zeroing carries no payload, but a server may still hold it to the limit on payloads. QEMU keeps to that too. */
  private limitOf(client: NbdClient, command: number): LengthLimit {
    const limits = this.limits.get(client) ?? new Map<number, LengthLimit>();
    const advertisedBytes =
      command === Command.blockStatus ? LONGEST_RANGE_BYTES : client.exportInfo.largestPayloadBytes;
    const limit = limits.get(command) ?? new LengthLimit(advertisedBytes);
    this.limits.set(client, limits.set(command, limit));
    return limit;
  }

  private async readBlocks(offset: number, length: number): Promise<Buffer> {
    const command = Command.read;
    const parts = await this.link.use((client) =>
      this.limitOf(client, command).inPieces(offset, length, this.blockBytes, (at, bytes) =>
        this.query(client, { command, offset: at, length: bytes }),
      ),
    );
    return parts.length === 1 ? parts[0]!.data : Buffer.concat(parts.map((part) => part.data));
  }

  private async writeBlocks(offset: number, data: Buffer): Promise<void> {
    const command = Command.write;
    await this.link.use((client) =>
      this.limitOf(client, command).inPieces(0, data.length, this.blockBytes, (at, length) =>
        this.change(client, { command, offset: offset + at, length, data: data.subarray(at, at + length) }),
      ),
    );
  }

  /** Changes a part of one block. */
  private patch(offset: number, data: Buffer): Promise<void> {
    return this.patches.take(async () => {
      const start = roundDown(offset, this.blockBytes);
      const block = await this.readBlocks(start, this.blockBytes);
      block.set(data, offset - start);
      await this.writeBlocks(start, block);
    });
  }

  private async clear(offset: number, length: number, flags: number): Promise<void> {
    checkRange(this, offset, length);
    for (const part of splitAtBlocks(offset, length, this.blockBytes)) {
      for (const [at, bytes] of pieces(part.offset, part.length, LONGEST_RANGE_BYTES)) {
        if (!part.whole || !(await this.tryWriteZeroes(at, bytes, flags))) await writeZeroes(this, at, bytes);
      }
    }
  }

  /** Returns false if the server does not offer this, or refuses it at every length. */
  private tryWriteZeroes(offset: number, length: number, flags: number): Promise<boolean> {
    const command = Command.writeZeroes;
    return this.link.use(async (client) => {
      if (!(client.exportInfo.flags & ExportFlag.writeZeroes)) return false;
      try {
        await this.limitOf(client, command).inPieces(offset, length, this.blockBytes, (at, bytes) =>
          this.change(client, { command, flags, offset: at, length: bytes }),
        );
        return true;
      } catch (error) {
        if (isRefusal(error)) return false;
        throw error;
      }
    });
  }

  /** Returns no extents if the server does not offer this, or refuses it at every length. */
  private tryBlockStatus(offset: number, length: number, limit: number): Promise<Extent[]> {
    const command = Command.blockStatus;
    const flags = limit === 1 ? CommandFlag.oneExtent : 0;
    return this.link.use(async (client) => {
      if (client.exportInfo.allocationContextId === undefined) return [];
      try {
        const { extents } = await this.limitOf(client, command).fit(length, this.blockBytes, (mostBytes) =>
          this.query(client, { command, flags, offset, length: Math.min(length, mostBytes) }),
        );
        return extents;
      } catch (error) {
        if (isRefusal(error)) return [];
        throw error;
      }
    });
  }

  private async change(client: NbdClient, call: Call): Promise<void> {
    const offers = client.exportInfo.flags & (ExportFlag.flush | ExportFlag.fua);
    await client.send(offers === ExportFlag.fua ? { ...call, flags: (call.flags ?? 0) | CommandFlag.fua } : call);
    if (offers & ExportFlag.flush) this.unflushed.add(client);
  }

  private async query(client: NbdClient, call: Call): Promise<Result> {
    const cancel = this.env.clock.after(this.timeoutMs, () => this.link.abandonIfSafe(client));
    try {
      return await client.send(call);
    } finally {
      cancel();
    }
  }
}
