/**
 * A snapshot's difference file holds the old contents of the blocks that destaging has overwritten since that snapshot.
 * It consists of two copies of a header, an index with one entry for each saved range, and the data. `docs/formats.md`
 * has the layout.
 */
import { crc32 } from '@node-rs/crc32';
import type { Image } from '../datastore/file-device.js';
import { readUint64, writeUint64 } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import { IoError } from '../util/errors.js';
import type { StagedExtent } from '../util/extent-map.js';
import { FIRST_FORMAT_VERSION, refuseNewerVersion } from '../util/format.js';
import { allEnded } from '../util/parallel.js';
import type { Range } from '../util/range-set.js';
import { MiB, pieces, roundUp } from '../util/units.js';
import type { Piece } from './pieces.js';

const MAGIC = 0x46424446; // FBDF
const HEADER_POSITIONS = [0, BLOCK_BYTES];
const HEADER_BYTES = 44;
/** The byte after the header is 1 once blocks have been freed. The first release of the format ignores it. */
const HAS_HOLES_AT = HEADER_BYTES;
const INDEX_POSITION = 2 * BLOCK_BYTES;
const ENTRY_BYTES = 32;
const ZERO_FLAG = 1;
const MOST_ENTRIES_PER_COPY = 1024;

interface Header {
  readonly count: number;
  readonly dataBytes: number;
}

/** The file is sparse, and has room for the worst case: every block of the disk, each with an entry of its own. */
export function differenceFileBytes(diskBytes: number): number {
  return dataPosition(diskBytes) + roundUp(diskBytes, BLOCK_BYTES);
}

function dataPosition(diskBytes: number): number {
  return INDEX_POSITION + roundUp(Math.ceil(diskBytes / BLOCK_BYTES) * ENTRY_BYTES, BLOCK_BYTES);
}

/** Entries are only appended, and no range is added twice. The caller of any change must hold the file's lock. */
export class DifferenceFile {
  /** Whether `commit` has to write the header. One that was only read is due too: its writer may not have synced it. */
  isHeaderDue: boolean;
  /** The `usedBytes` that a later owner is sure to find. It is unknown until this owner has committed the file. */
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
    // The size is checked after the header's version, because a file of a newer format may have any size.
    if (device.sizeBytes !== differenceFileBytes(diskBytes)) throw damaged(path, 'it has the wrong size');
    const isNew = copies.some((bytes) => bytes.every((byte) => byte === 0));
    if (!header && !isNew) throw damaged(path, 'its header fails its checksum');
    const file = new DifferenceFile(device, path, key, diskBytes, header ?? { count: 0, dataBytes: 0 });
    file.hasHoles = copies.some((bytes) => bytes[HAS_HOLES_AT] === 1);
    return file;
  }

  get usedBytes(): number {
    const { count, dataBytes } = this.header;
    return count === 0 ? 0 : INDEX_POSITION + roundUp(count * ENTRY_BYTES, BLOCK_BYTES) + dataBytes;
  }

  /** Visits the saved ranges in index order. An extent's address is the position of its data in this file. */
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

  /** Makes the pieces durable, but a later owner finds them only after `commit`. If it fails, nothing is added. */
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
      // This allocates the headers now. Otherwise a datastore that fills up could leave entries that can never be
      // committed, and those would block a move, which is the way off that datastore.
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

  /**
   * Punches holes into the data, at positions in this file. The header records that first: if an outdated catalog
   * brings the snapshot back, its reads must fail and not return zeroes.
   */
  async free(ranges: readonly Range[]): Promise<void> {
    this.isHeaderDue ||= !this.hasHoles;
    this.hasHoles = true;
    await this.commit();
    await allEnded(ranges.map(({ offset, length }) => this.device.trim(offset, length)));
  }

  /** Valid only for a file that nothing but `copyFrom` has filled. */
  isCopyOf(source: DifferenceFile): boolean {
    return this.header.count === source.header.count && !this.isHeaderDue;
  }

  /** Copies the source's next entries, so this file's count says where to resume. Returns the bytes written. */
  async copyFrom(source: DifferenceFile, mostBytes: number): Promise<number> {
    const [before, extents] = [this.usedBytes, [] as StagedExtent[]];
    // Only committed entries may be copied, because a later owner would overwrite the others with different blocks.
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

  /** Writes the header, which makes the appended entries count. */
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
