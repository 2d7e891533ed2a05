import { borrow, giveBack } from '../io/buffers.js';
import { BLOCK_BYTES, type PoolFile } from '../io/files.js';
import { assert, errorCode, ignoreUnlessBug, IoError } from '../util/errors.js';
import { roundDown, roundUp } from '../util/units.js';
import { readContents, type Gap } from './contents.js';
import { makeStamp } from './frame.js';
import { segmentPath, type Epoch, type StoredLog } from './layout.js';
import { readWhatIsReadable } from './readable.js';
import { blockChecksum, payloadPosition, readDescriptions, sealHeader, type Entry, type LogRecord } from './record.js';
import { applyPatches, readBest, type BestRead } from './repair.js';
import { ReplicatedFile } from './replicated-files.js';

interface InspectedBlock {
  readonly state: 'good' | 'broken' | 'unreadable';
  readonly bytes: Buffer;
}

/**
 * One use of a segment file: when the file is recycled, it becomes a new `Segment`. It keeps the checksums of its records'
 * payload, and verifies what is read against them.
 */
export class Segment {
  readonly path: string;
  readonly sizeBytes: number;
  readonly stamp: Buffer;
  /** The log address of its first byte. Addresses only rise, and mean nothing outside this process. */
  base = 0;
  /** The sequence number of the first of its records that was adopted. */
  firstSequence: number | undefined;
  /** The sequence number after its last record, or 0 while it has none. */
  endSequence = 0;
  /** The file is never written again: a write to it failed, or its space is wanted. */
  retired = false;
  /** The descriptions of its records, while they are in memory. */
  descriptions: Buffer | undefined;
  /** What its replicas lacked when it was last read. */
  gaps: readonly Gap[] = [];

  private readonly checksums: Uint32Array;
  /** Whether a guest's read has begun in each block. */
  private wasRead: Uint8Array | undefined;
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
    this.firstSequence ??= record.sequence;
    this.endSequence = record.sequence + 1;
  }

  /** Reads and adopts the records of a delegated round. The owner vouches that they are part of the log. */
  async adoptRange(sequence: number, endSequence: number): Promise<LogRecord[]> {
    this.endSequence = endSequence;
    const records = await this.readRecords(sequence);
    if (records.length === 0 || records.length !== endSequence - sequence)
      throw new IoError('EIO', `cannot read records ${sequence} to ${endSequence - 1} in ${this.path}`);
    for (const record of records) this.adopt(record);
    return records;
  }

  addressOf(record: LogRecord, entry: Entry): number {
    return this.base + payloadPosition(record) + entry.at;
  }

  /** Its records from a sequence number on. The caller checks that none is missing. */
  async recordsFrom(sequence: number): Promise<Iterable<LogRecord>> {
    // The descriptions are kept, and a later caller may ask for earlier records than this one does.
    const wanted = { sequence: this.firstSequence ?? 0, endSequence: this.endSequence };
    this.descriptions ??= (await readContents(this, wanted)).descriptions;
    return this.adopted(readDescriptions(this.descriptions, sequence));
  }

  /** Like `recordsFrom`, but from what the file holds now. */
  async readRecords(sequence: number): Promise<LogRecord[]> {
    const { descriptions, gaps } = await readContents(this, { sequence, endSequence: this.endSequence });
    this.gaps = gaps;
    return [...this.adopted(readDescriptions(descriptions, sequence))];
  }

  /** Reads and verifies payload bytes. */
  read(position: number, length: number, keepsInMemory = false): Promise<Buffer> {
    const start = roundDown(position, BLOCK_BYTES);
    const blocks = borrow(roundUp(position + length, BLOCK_BYTES) - start);
    const accept = (): Buffer => {
      if (!this.isWhole(blocks, start, position, length)) throw this.damagedNear(position);
      return partOf(blocks, position - start, length);
    };
    return this.readBlocks(blocks, start, accept, keepsInMemory);
  }

  /** Like `read`, but at once. Gives nothing if that would need the pool, or if what is in memory fails its checksums. */
  readFromMemory(position: number, length: number): Buffer | undefined {
    const start = roundDown(position, BLOCK_BYTES);
    const blocks = borrow(roundUp(position + length, BLOCK_BYTES) - start);
    const isRead = this.file.readFromMemory?.(blocks, start) && this.isWhole(blocks, start, position, length);
    return isRead ? partOf(blocks, position - start, length) : void giveBack(blocks);
  }

  /** Notes that a guest reads from a position on, and gives whether one has done so before. */
  noteRead(position: number): boolean {
    const block = Math.floor(position / BLOCK_BYTES);
    const wasRead = (this.wasRead ??= new Uint8Array(this.checksums.length));
    const isRepeated = wasRead[block] === 1;
    wasRead[block] = 1;
    return isRepeated;
  }

  /**
   * Fills a buffer from a position on. What is bad in one replica is taken from the other, and repaired.
   * @param accept verifies the blocks, and fails if they will not do
   */
  async readBlocks<T>(blocks: Buffer, start: number, accept: () => T, keepsInMemory = false): Promise<T> {
    if (!(this.file instanceof ReplicatedFile)) {
      await this.file.read(blocks, start, keepsInMemory);
      return accept();
    }
    // Pin again, because the caller unpins when it times out, and a late repair must not land in the recycled file.
    this.pin();
    try {
      await this.file.read(blocks, start, keepsInMemory);
      return accept();
    } catch (error) {
      ignoreUnlessBug(error);
      return await this.repair(blocks, start, accept);
    } finally {
      this.unpin();
    }
  }

  /** Verifies every payload block in a buffer that was read from position `start`. */
  verify(blocks: Buffer, start: number): void {
    for (let at = start; at < start + blocks.length; at += BLOCK_BYTES)
      if (this.checksums[at / BLOCK_BYTES] && !this.isWhole(blocks, start, at, 1)) throw this.damagedNear(at);
  }

  /** Fills a buffer from one replica, and gives whether it could be read and all its payload passes the checksums. */
  async isGoodIn(replica: PoolFile, blocks: Buffer, start: number): Promise<boolean> {
    try {
      await replica.read(blocks, start);
      this.verify(blocks, start);
      return true;
    } catch (error) {
      if (errorCode(error) !== 'EIO') throw error;
      return false;
    }
  }

  /** Looks at one block in one replica. A block that is not payload is good if it can be read. */
  async inspectBlock(replica: PoolFile, position: number): Promise<InspectedBlock> {
    const bytes = borrow(BLOCK_BYTES);
    if ((await readWhatIsReadable(replica, bytes, position)) >= 0) return { state: 'unreadable', bytes };
    const isGood = !this.checksums[position / BLOCK_BYTES] || this.isWhole(bytes, position, position, 1);
    return { state: isGood ? 'good' : 'broken', bytes };
  }

  /** Looks at a record's payload in every replica. */
  examine(record: LogRecord): Promise<BestRead> {
    const blocks = borrow(record.checksums.length * BLOCK_BYTES);
    return readBest(this.file, blocks, payloadPosition(record), (block) => record.checksums[block]);
  }

  /**
   * Repairs a record in each replica with the good blocks of the others. Gives whether the record is then whole.
   * @param mayBeBlind also writes over what cannot be read, which only recovery needs
   */
  async reconcile(record: LogRecord, mayBeBlind = false): Promise<boolean> {
    const { state, patches } = await this.examine(record);
    for (const { replica: copy, isCertain } of this.gaps.filter((gap) => gap.record.position === record.position)) {
      const blocks = borrow(payloadPosition(record) - record.position);
      sealHeader(record, blocks, this.stamp);
      patches.push({ replica: copy, position: record.position, blocks, isBlind: !isCertain });
    }
    await applyPatches(this.file, patches, mayBeBlind);
    return state === 'whole';
  }

  /** Whether some payload bytes pass their checksums in `blocks`, which was read from position `start`. */
  isWhole(blocks: Buffer, start: number, position: number, length: number): boolean {
    for (let block = Math.floor(position / BLOCK_BYTES); block * BLOCK_BYTES < position + length; block++) {
      if (blockChecksum(blocks, block * BLOCK_BYTES - start) !== this.checksums[block]) return false;
    }
    return true;
  }

  get isPinned(): boolean {
    return this.pins > 0;
  }

  /** Keeps the file from being recycled under a read. */
  pin(): void {
    this.pins++;
  }

  unpin(): void {
    assert(this.pins > 0, 'a segment is unpinned once for each pin');
    if (--this.pins === 0) this.onUnpinned?.();
  }

  whenUnpinned(callback: () => void): void {
    if (this.pins === 0) callback();
    else this.onUnpinned = callback;
  }

  private async repair<T>(blocks: Buffer, start: number, accept: () => T): Promise<T> {
    const checksumOf = (block: number): number | undefined => this.checksums[start / BLOCK_BYTES + block] || undefined;
    const { state, patches } = await readBest(this.file, blocks, start, checksumOf);
    await applyPatches(this.file, patches, false).catch(ignoreUnlessBug);
    try {
      return accept();
    } catch (error) {
      throw state === 'unreadable' ? new IoError('EIO', `cannot read ${this.path}, near byte ${start}`) : error;
    }
  }

  private damagedNear(position: number): IoError {
    return new IoError('EIO', `staged data fails its checksum in ${this.path}, near byte ${position}`);
  }

  private *adopted(records: Iterable<LogRecord>): Generator<LogRecord> {
    for (const record of records) if (record.sequence < this.endSequence) yield record;
  }
}

function partOf(blocks: Buffer, at: number, length: number): Buffer {
  return length === blocks.length ? blocks : blocks.subarray(at, at + length);
}
