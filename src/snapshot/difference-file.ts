/** What a generation has saved from being overwritten. `docs/formats.md` has the layout. */
import { crc32 } from '@node-rs/crc32';
import { readUint64, writeUint64 } from '../io/buffers.js';
import { IoError } from '../util/errors.js';
import type { Image } from '../datastore/file-device.js';
import { BLOCK_BYTES } from '../io/files.js';
import { FIRST_FORMAT_VERSION, refuseNewerVersion } from '../util/format.js';
import { allEnded } from '../util/parallel.js';
import { MiB, pieces, roundUp } from '../util/units.js';
import type { StagedExtent } from '../log/extent-map.js';
import type { Piece } from '../copy/pieces.js';

const MAGIC = 0x46424446; // FBDF
const HEADER_POSITIONS = [0, BLOCK_BYTES];
const HEADER_BYTES = 44;
/** The byte after the header is 1 once blocks have been freed. Version 1 does not read it. */
const HAS_HOLES_AT = HEADER_BYTES;
const INDEX_POSITION = 2 * BLOCK_BYTES;
const ENTRY_BYTES = 32;
const ZERO_FLAG = 1;
const MOST_ENTRIES_PER_COPY = 1024;

interface Header {
  readonly count: number;
  readonly dataBytes: number;
}

/** A sparse file with room for every block of the disk, each with an entry of its own. */
export function differenceFileBytes(diskBytes: number): number {
  return dataPosition(diskBytes) + roundUp(diskBytes, BLOCK_BYTES);
}

function dataPosition(diskBytes: number): number {
  return INDEX_POSITION + roundUp(Math.ceil(diskBytes / BLOCK_BYTES) * ENTRY_BYTES, BLOCK_BYTES);
}

/** It only grows, and no range is added twice. Changes need the file's lock. */
export class DifferenceFile {
  /** Whether the header on the datastore may lag, or may not be durable. That is so for one that was only read. */
  isHeaderDue: boolean;
  /** The size that any later owner will find, once this one knows that. */
  durableBytes: number | undefined;
  /** The deletion of its snapshot has freed blocks that its entries still point to. */
  hasHoles = false;

  private constructor(
    readonly device: Image,
    readonly path: string,
    private readonly id: Buffer,
    private readonly diskBytes: number,
    private header: Header,
  ) {
    this.isHeaderDue = header.count > 0;
  }

  static async read(device: Image, path: string, id: string, diskBytes: number): Promise<DifferenceFile> {
    const key = Buffer.from(id, 'hex');
    const positions = HEADER_POSITIONS.filter((position) => position + HAS_HOLES_AT < device.sizeBytes);
    const copies = await allEnded(positions.map((position) => device.read(position, HAS_HOLES_AT + 1)));
    const [header] = copies.flatMap((bytes) => readHeader(bytes, key, path) ?? []).sort((a, b) => b.count - a.count);
    // Only now, since a newer version's file may have any size.
    if (device.sizeBytes !== differenceFileBytes(diskBytes)) throw damaged(path, 'it has the wrong size');
    const isNew = copies.some((bytes) => bytes.every((byte) => byte === 0));
    if (!header && !isNew) throw damaged(path, 'its header fails its checksum');
    const file = new DifferenceFile(device, path, key, diskBytes, header ?? { count: 0, dataBytes: 0 });
    file.hasHoles = copies.some((bytes) => bytes[HAS_HOLES_AT] === 1);
    return file;
  }

  get isEmpty(): boolean {
    return this.header.count === 0;
  }

  get usedBytes(): number {
    const { count, dataBytes } = this.header;
    return count === 0 ? 0 : INDEX_POSITION + roundUp(count * ENTRY_BYTES, BLOCK_BYTES) + dataBytes;
  }

  /** An extent's address is its position in this file. */
  async forEach(visit: (extent: StagedExtent) => void, first = 0, most = Infinity): Promise<void> {
    const count = Math.min(this.header.count - first, most);
    for (const [at, length] of pieces(first * ENTRY_BYTES, count * ENTRY_BYTES, MiB)) {
      const bytes = await this.device.read(INDEX_POSITION + at, length);
      for (let start = 0; start < length; start += ENTRY_BYTES) {
        const [entry, slot] = [bytes.subarray(start, start + ENTRY_BYTES), (at + start) / ENTRY_BYTES];
        if (entry.readUInt32BE(24) !== slot >>> 0 || entry.readUInt32BE(28) !== this.checksumOf(entry))
          throw damaged(this.path, `entry ${slot} fails its checksum`);
        visit({
          kind: entry.readUInt32BE(12) & ZERO_FLAG ? 'trim' : 'write',
          offset: readUint64(entry, 0),
          length: entry.readUInt32BE(8),
          address: readUint64(entry, 16),
        });
      }
    }
  }

  /** Makes the pieces durable. They count for a later owner only after `commit`. A failure leaves nothing added. */
  async append(saved: readonly Piece[]): Promise<StagedExtent[]> {
    const { count, dataBytes } = this.header;
    const start = dataPosition(this.diskBytes) + dataBytes;
    const data = Buffer.alloc(saved.reduce((bytes, piece) => bytes + roundUp(piece.data?.length ?? 0, BLOCK_BYTES), 0));
    const index = Buffer.alloc(saved.length * ENTRY_BYTES);
    let at = 0;
    const extents = saved.map(({ offset, length, data: bytes }, number): StagedExtent => {
      const entry = index.subarray(number * ENTRY_BYTES, (number + 1) * ENTRY_BYTES);
      const address = bytes ? start + at : 0;
      if (bytes) at += roundUp(bytes.copy(data, at), BLOCK_BYTES);
      writeUint64(entry, offset, 0);
      entry.writeUInt32BE(length, 8);
      entry.writeUInt32BE(bytes ? 0 : ZERO_FLAG, 12);
      writeUint64(entry, address, 16);
      entry.writeUInt32BE((count + number) >>> 0, 24);
      entry.writeUInt32BE(this.checksumOf(entry), 28);
      return { kind: bytes ? 'write' : 'trim', offset, length, address };
    });
    await allEnded([
      // Takes the headers' space now. On a full datastore, entries that can never be committed would block a move.
      ...(count === 0 ? [this.device.write(0, Buffer.alloc(INDEX_POSITION))] : []),
      this.device.write(INDEX_POSITION + count * ENTRY_BYTES, index),
      ...[...pieces(0, data.length, MiB)].map(([from, length]) =>
        this.device.write(start + from, data.subarray(from, from + length)),
      ),
    ]);
    await this.device.flush();
    this.header = { count: count + saved.length, dataBytes: dataBytes + data.length };
    this.isHeaderDue = true;
    return extents;
  }

  /** Frees data, by its place in this file. The header says so first, in case an old catalog brings the snapshot back. */
  async free(ranges: readonly { offset: number; length: number }[]): Promise<void> {
    this.isHeaderDue ||= !this.hasHoles;
    this.hasHoles = true;
    await this.commit();
    await allEnded(ranges.map(({ offset, length }) => this.device.trim(offset, length)));
  }

  /** For a file that has only been filled by `copyFrom`. */
  isCopyOf(source: DifferenceFile): boolean {
    return this.header.count === source.header.count && !this.isHeaderDue;
  }

  /** Takes over a committed file's next entries, so that its own header says where to go on. Gives the bytes written. */
  async copyFrom(source: DifferenceFile, mostBytes: number): Promise<number> {
    const [before, extents] = [this.usedBytes, [] as StagedExtent[]];
    // A later owner would save other blocks in the place of entries that no header counts.
    if (source.isHeaderDue) throw new IoError('EIO', `${source.path} is being written to`);
    if (this.header.count > source.header.count) throw damaged(source.path, `it has fewer entries than ${this.path}`);
    let leftBytes = mostBytes;
    const take = (extent: StagedExtent): void => {
      if (leftBytes <= 0) return;
      extents.push(extent);
      if (extent.kind === 'write') leftBytes -= extent.length;
    };
    await source.forEach(take, this.header.count, MOST_ENTRIES_PER_COPY);
    const reads = extents.map(async ({ kind, offset, length, address }) => ({
      ...{ offset, length },
      data: kind === 'write' ? await source.device.read(address, length) : undefined,
    }));
    this.hasHoles ||= source.hasHoles;
    if (reads.length > 0) await this.append(await allEnded(reads));
    await this.commit();
    return this.usedBytes - before;
  }

  async commit(): Promise<void> {
    if (!this.isHeaderDue) return;
    const blocks = Buffer.alloc(INDEX_POSITION);
    blocks.writeUInt32BE(MAGIC, 4);
    blocks.writeUInt32BE(FIRST_FORMAT_VERSION, 8);
    this.id.copy(blocks, 12);
    writeUint64(blocks, this.header.count, 28);
    writeUint64(blocks, this.header.dataBytes, 36);
    blocks.writeUInt32BE(crc32(blocks.subarray(4, HEADER_BYTES)), 0);
    blocks[HAS_HOLES_AT] = Number(this.hasHoles);
    blocks.copy(blocks, BLOCK_BYTES, 0, HAS_HOLES_AT + 1);
    await this.device.write(0, blocks);
    await this.device.flush();
    this.isHeaderDue = false;
    this.durableBytes = this.usedBytes;
  }

  private checksumOf(entry: Buffer): number {
    return crc32(entry.subarray(0, ENTRY_BYTES - 4), this.id.readUInt32BE(0));
  }
}

function readHeader(bytes: Buffer, id: Buffer, path: string): Header | undefined {
  if (bytes.readUInt32BE(4) !== MAGIC || bytes.readUInt32BE(0) !== crc32(bytes.subarray(4, HEADER_BYTES)))
    return undefined;
  refuseNewerVersion(path, bytes.readUInt32BE(8));
  if (!bytes.subarray(12, 28).equals(id)) throw damaged(path, "it is another snapshot's");
  return { count: readUint64(bytes, 28), dataBytes: readUint64(bytes, 36) };
}

export function damaged(path: string, problem: string): IoError {
  return new IoError(
    'EIO',
    `the difference file ${path} cannot be used: ${problem}. Put it back as it was, or delete its snapshot and all older ones`,
  );
}
