import { appendExtent, checkRange, DATA, splitAtBlocks, writeZeroes } from '../io/block-device.js';
import type { BlockDevice, Extent } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import { IoError } from '../io/errors.js';
import { allEnded, Turns } from '../io/parallel.js';
import { GiB, pieces, roundDown, roundUp } from '../io/units.js';
import type { Call, NbdClient, Result } from './client.js';
import { Link } from './link.js';
import type { NbdTarget } from './uri.js';
import { Command, CommandFlag, ExportFlag } from './wire.js';

const LONGEST_RANGE_BYTES = GiB;

/** An export of another NBD server. It asks only for what that server advertises, in the sizes that it takes. */
export class RemoteDevice implements BlockDevice {
  readonly sizeBytes: number;
  readonly concurrency = 64;
  private readonly blockBytes: number;
  /** Two patches of one block must not overlap in time, or one would undo the other. */
  private readonly patches = new Turns();
  private readonly flushes = new Turns();
  /** The connections that have acknowledged changes since the last flush. */
  private unflushed = new Set<NbdClient>();

  private constructor(
    private readonly env: Pick<Environment, 'clock'>,
    private readonly link: Link,
    private readonly timeoutMs: number,
  ) {
    this.sizeBytes = link.terms.sizeBytes;
    this.blockBytes = link.terms.blockBytes;
  }

  /** @param timeoutMs how long a call waits for a connection */
  static async open(
    env: Pick<Environment, 'clock' | 'logger'>,
    target: NbdTarget,
    timeoutMs: number,
  ): Promise<RemoteDevice> {
    const link = await Link.open(env, target, timeoutMs);
    if (!(link.terms.flags & (ExportFlag.flush | ExportFlag.fua))) {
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
    const start = roundDown(offset, this.blockBytes);
    const parts = await this.link.use((client) => {
      const ranges = [
        ...pieces(start, roundUp(offset + length, this.blockBytes) - start, client.terms.largestPayloadBytes),
      ];
      return Promise.all(
        ranges.map(([at, bytes]) => this.query(client, { command: Command.read, offset: at, length: bytes })),
      );
    });
    const blocks = parts.length === 1 ? parts[0]!.data : Buffer.concat(parts.map((part) => part.data));
    return blocks.subarray(offset - start, offset - start + length);
  }

  async write(offset: number, data: Buffer): Promise<void> {
    checkRange(this, offset, data.length);
    for (const part of splitAtBlocks(offset, data.length, this.blockBytes)) {
      const bytes = data.subarray(part.offset - offset, part.offset - offset + part.length);
      await (part.whole ? this.writeBlocks(part.offset, bytes) : this.patch(part.offset, bytes));
    }
  }

  zero(offset: number, length: number): Promise<void> {
    return this.clear(offset, length, CommandFlag.noHole);
  }

  /** Never NBD's own trim, after which the range may read as anything. */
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
        if (client.terms.flags & ExportFlag.flush) await client.send({ command: Command.flush, offset: 0, length: 0 });
      });
    });
  }

  async extents(offset: number, length: number, limit: number): Promise<Extent[]> {
    checkRange(this, offset, length);
    const start = roundDown(offset, this.blockBytes);
    const end = Math.min(offset + length, start + LONGEST_RANGE_BYTES);
    const flags = limit === 1 ? CommandFlag.oneExtent : 0;
    const call = { command: Command.blockStatus, flags, offset: start, length: roundUp(end, this.blockBytes) - start };
    const reported = await this.link.use(async (client) =>
      client.terms.allocationContextId === undefined ? [] : (await this.query(client, call)).extents,
    );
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

  private async writeBlocks(offset: number, data: Buffer): Promise<void> {
    await this.link.use((client) =>
      allEnded(
        [...pieces(0, data.length, client.terms.largestPayloadBytes)].map(([at, length]) =>
          this.change(client, {
            command: Command.write,
            offset: offset + at,
            length,
            data: data.subarray(at, at + length),
          }),
        ),
      ),
    );
  }

  /** Changes a part of one block. */
  private patch(offset: number, data: Buffer): Promise<void> {
    const start = roundDown(offset, this.blockBytes);
    return this.patches.take(async () => {
      const block = await this.read(start, this.blockBytes);
      block.set(data, offset - start);
      await this.writeBlocks(start, block);
    });
  }

  private async clear(offset: number, length: number, flags: number): Promise<void> {
    checkRange(this, offset, length);
    for (const part of splitAtBlocks(offset, length, this.blockBytes)) {
      for (const [at, bytes] of pieces(part.offset, part.length, LONGEST_RANGE_BYTES)) {
        if (
          part.whole &&
          (await this.tryWriteZeroes({ command: Command.writeZeroes, flags, offset: at, length: bytes }))
        )
          continue;
        await writeZeroes(this, at, bytes);
      }
    }
  }

  private tryWriteZeroes(call: Call): Promise<boolean> {
    return this.link.use(async (client) => {
      if (!(client.terms.flags & ExportFlag.writeZeroes)) return false;
      await this.change(client, call);
      return true;
    });
  }

  private async change(client: NbdClient, call: Call): Promise<void> {
    const offers = client.terms.flags & (ExportFlag.flush | ExportFlag.fua);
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
