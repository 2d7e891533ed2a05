import { allocateForRead } from '../io/buffers.js';
import { IoError } from '../io/errors.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { PoolFile } from '../io/files.js';
import { roundDown, roundUp } from '../io/units.js';
import { readContents } from './contents.js';
import { makeStamp } from './frame.js';
import { segmentPath } from './layout.js';
import type { Epoch, StoredLog } from './layout.js';
import { blockChecksum, payloadPosition, readDescriptions } from './record.js';
import type { Entry, LogRecord } from './record.js';

/** One use of one segment file, and the checksums of the records that count as part of the log. */
export class Segment {
  readonly path: string;
  readonly sizeBytes: number;
  readonly stamp: Buffer;
  /** The log address of its first byte. Addresses only rise, and mean nothing outside this process. */
  base = 0;
  /** The sequence number after its last record, or 0 while it has none. */
  endSequence = 0;
  /** The file is never written again: a write to it failed, or its space is wanted. */
  retired = false;
  /** The descriptions of its records, while they are at hand. */
  descriptions: Buffer | undefined;

  private readonly checksums: Uint32Array;
  private pins = 0;
  private onUnpinned: (() => void) | undefined;

  constructor(
    readonly file: PoolFile,
    log: StoredLog,
    readonly epoch: Epoch,
    readonly number: number,
  ) {
    this.path = segmentPath(log, epoch, number);
    this.sizeBytes = epoch.segmentBytes;
    this.stamp = makeStamp(log.diskId, epoch, number);
    this.checksums = new Uint32Array(this.sizeBytes / BLOCK_BYTES);
  }

  /** Counts a record as part of the log. */
  adopt(record: LogRecord): void {
    this.checksums.set(record.checksums, payloadPosition(record) / BLOCK_BYTES);
    this.endSequence = record.sequence + 1;
  }

  addressOf(record: LogRecord, entry: Entry): number {
    return this.base + payloadPosition(record) + entry.at;
  }

  /** Its records from a sequence number on. The caller checks that none is missing. */
  async recordsFrom(sequence: number): Promise<Iterable<LogRecord>> {
    this.descriptions ??= (await readContents(this)).descriptions;
    return this.adopted(readDescriptions(this.descriptions, sequence));
  }

  /** Like `recordsFrom`, but from what the file holds now. */
  async readRecords(sequence: number): Promise<LogRecord[]> {
    return [...this.adopted(readDescriptions((await readContents(this)).descriptions, sequence))];
  }

  /** Reads and verifies payload bytes. */
  async read(position: number, length: number): Promise<Buffer> {
    const start = roundDown(position, BLOCK_BYTES);
    const blocks = allocateForRead(roundUp(position + length, BLOCK_BYTES) - start);
    await this.file.read(blocks, start);
    if (!this.isWhole(blocks, start, position, length)) {
      throw new IoError('EIO', `staged data fails its checksum in ${this.path}, near byte ${position}`);
    }
    return length === blocks.length ? blocks : blocks.subarray(position - start, position - start + length);
  }

  /** Whether some payload bytes pass their checksums in `blocks`, which was read from position `start`. */
  isWhole(blocks: Buffer, start: number, position: number, length: number): boolean {
    for (let block = Math.floor(position / BLOCK_BYTES); block * BLOCK_BYTES < position + length; block++) {
      if (blockChecksum(blocks, block * BLOCK_BYTES - start) !== this.checksums[block]) return false;
    }
    return true;
  }

  /** Keeps the file from being recycled under a read. */
  pin(): void {
    this.pins++;
  }

  unpin(): void {
    if (--this.pins === 0) this.onUnpinned?.();
  }

  whenUnpinned(callback: () => void): void {
    if (this.pins === 0) callback();
    else this.onUnpinned = callback;
  }

  private *adopted(records: Iterable<LogRecord>): Generator<LogRecord> {
    for (const record of records) if (record.sequence < this.endSequence) yield record;
  }
}
