import { ZEROES } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import type { PoolFile } from '../io/files.js';
import { sum, type Grant } from '../rate/share.js';
import {
  assert,
  errorCode,
  errorMessage,
  ignore,
  ignoreUnlessBug,
  IoError,
  isBug,
  isOutOfSpace,
} from '../util/errors.js';
import { backoffMs } from '../util/retry.js';
import { BackgroundTask, type RestMs } from '../util/task.js';
import { clamp, KiB, MiB, pieces, roundDown } from '../util/units.js';
import { epochDirectory, FIRST_SEGMENT, grantedCapacity, segmentPath, type Epoch, type StoredLog } from './layout.js';
import { Segment } from './segment.js';

export const SPARES = 2;
/** Left free on the pool's file system, for directories, the catalog and the next epoch. */
const FREE_MARGIN_BYTES = MiB;
/** With records this large, filling a file with zeroes first costs more than it saves. */
const BULK_RECORD_BYTES = 256 * KiB;
/** A record may have to wait in the device behind a piece of a fill. So a piece is only as large as a few records are. */
const FILL_PIECE = { records: 16, leastBytes: 128 * KiB, mostBytes: MiB };
const LOOK_FOR_SPACE_MS = 1000;
/** A log gets spares once it has written this part of its first segment. */
const BUSY_PART = 1 / 32;

/** What a cache that shares the pool knows of a log. */
export interface LogFiles {
  /** The size of the segment files that the log is using or keeps as spares. */
  readonly neededBytes: number;
  /** The size of those that only wait to be recycled. */
  readonly spentBytes: number;
  shed(bytes: number): number;
}

/**
 * Keeps the next segments ready, within the log's capacity. A file is written in full once and then recycled, because
 * a synchronous write is several times faster when the file system has nothing to allocate or record.
 *
 * A host may have a thousand disks that hardly write, and spares for all of them would be many GiB at every start. So
 * until a log is primed, it gets a segment only when a write waits for one, and that file is allocated but not filled.
 */
export class SegmentSupply implements LogFiles {
  /** Has whatever else uses the pool make room for a new segment. */
  beforeGrowing: ((bytes: number) => Promise<unknown>) | undefined;
  /** The log's directory was missing when a segment was to be made, as it is after the pool's drive has been replaced. */
  isDirectoryGone = false;
  private readonly ready: Segment[] = [];
  private readonly spent: Segment[] = [];
  private readonly task: BackgroundTask;
  private nextNumber = FIRST_SEGMENT;
  private outOfSpace = false;
  private failures = 0;
  private isGrowing = false;
  private typicalRecordBytes = 0;
  /** The spares that were allocated but not filled. */
  private readonly unwritten = new Set<Segment>();
  private filling: Segment | undefined;
  private isPrimed = false;
  private isAwaited = false;
  private recordedBytes = 0;
  private keepBytes = Infinity;

  /**
   * @param heldBytes the size of all the segment files that the log has
   * @param onChange called when a segment may be ready, or the capacity has changed
   */
  constructor(
    private readonly env: Environment,
    private readonly log: StoredLog,
    private readonly epoch: Epoch,
    private configuredBytes: number,
    private heldBytes: number,
    private readonly onChange: () => void,
  ) {
    this.task = new BackgroundTask(env, 'prepare a segment', () => this.step().catch((error) => this.fail(error)));
    this.task.start();
  }

  /** While the file system is full, the log has to make do with the files that it has. */
  get capacityBytes(): number {
    return this.outOfSpace ? Math.min(this.heldBytes, this.configuredBytes) : this.configuredBytes;
  }

  /** The pool's file system had no room for the last segment that was to be made. */
  get isOutOfSpace(): boolean {
    return this.outOfSpace;
  }

  get neededBytes(): number {
    return this.heldBytes - this.spentBytes + (this.isGrowing ? this.epoch.segmentBytes : 0);
  }

  get spentBytes(): number {
    return sum(this.spent, (segment) => segment.sizeBytes);
  }

  /** No segment will be ready until one is given back or the pool recovers. */
  get isExhausted(): boolean {
    return this.ready.length + this.spent.length === 0 && (this.failures > 0 || !this.mayGrow);
  }

  /** Starts to keep spare segments ready. */
  prime(): void {
    if (this.isPrimed) return;
    this.isPrimed = true;
    this.task.wake();
  }

  /** Sets the space that the log may take. */
  grant({ mostBytes, keepBytes }: Grant): void {
    const [couldGrow, before] = [this.mayGrow, this.configuredBytes];
    this.configuredBytes = grantedCapacity(mostBytes, this.epoch.segmentBytes);
    this.keepBytes = keepBytes;
    if (this.mayGrow !== couldGrow || this.spent.some((segment) => !this.isReusable(segment))) this.task.wake();
    if (this.configuredBytes > before) this.onChange();
  }

  /** Takes the next segment, if it is ready. Its name is durable. */
  take(): Segment | undefined {
    const [segment] = this.ready;
    if (!segment && this.spares === 0) this.task.wake();
    this.isAwaited = !segment;
    if (!segment || segment === this.filling) return undefined;
    this.ready.shift();
    this.unwritten.delete(segment);
    this.task.wake();
    return segment;
  }

  /** Called for each record, since the size of records decides whether new segments are filled. */
  noteRecord(bytes: number): void {
    const wasBulk = this.isBulk;
    this.typicalRecordBytes += (bytes - this.typicalRecordBytes) / 8;
    if (wasBulk && !this.isBulk) this.task.wake();
    this.recordedBytes += bytes;
    if (this.recordedBytes >= BUSY_PART * this.epoch.segmentBytes) this.prime();
  }

  /** Takes back a segment that lies behind the stored checkpoint and that nobody reads. */
  giveBack(segment: Segment): void {
    assert(!segment.isPinned, 'nobody reads a segment that is recycled');
    this.spent.push(segment);
    this.task.wake();
  }

  /** Gives files that wait to be recycled back to the file system, and returns their size. The spares stay. */
  shed(bytes = Infinity): number {
    let shedBytes = 0;
    for (const segment of this.spent) {
      if (shedBytes >= bytes) break;
      segment.retired = true;
      shedBytes += segment.sizeBytes;
    }
    this.task.wake();
    return shedBytes;
  }

  stop(): Promise<void> {
    return this.task.stop();
  }

  /** Leaves the files, so that a handover need not wait. They are removed with a drained log or at the next start. */
  async close(): Promise<void> {
    await this.stop();
    for (const segment of [...this.ready, ...this.spent]) await segment.file.close().catch(ignore);
  }

  private get spares(): number {
    return this.isPrimed ? SPARES : Number(this.isAwaited);
  }

  private get isBulk(): boolean {
    return this.typicalRecordBytes >= BULK_RECORD_BYTES;
  }

  private get mayGrow(): boolean {
    return this.heldBytes + this.epoch.segmentBytes <= this.configuredBytes;
  }

  private async step(): Promise<RestMs> {
    let restMs: RestMs = 0;
    const unwanted = this.spent.findIndex((segment) => !this.isReusable(segment));
    if (unwanted >= 0) {
      await this.discard(this.spent.splice(unwanted, 1)[0]!);
      this.onChange();
    } else if (this.ready.length < this.spares && (this.spent.length > 0 || this.mayGrow)) {
      const used = this.spent.shift();
      this.ready.push(await (used ? this.recycle(used) : this.create()));
      this.nextNumber++;
      this.onChange();
    } else if (this.unwritten.size > 0 && this.isPrimed && !this.isBulk) {
      await this.fillSpare([...this.unwritten][0]!);
    } else {
      if (this.outOfSpace && (await this.hasRoomForSegment())) this.outOfSpace = false;
      restMs = this.outOfSpace ? LOOK_FOR_SPACE_MS : undefined;
    }
    this.failures = 0;
    this.isDirectoryGone = false;
    return restMs;
  }

  /** A full pool is an expected state, and a spent segment may be used at once, so failures are not left to the task. */
  private fail(error: unknown): RestMs {
    if (isBug(error)) throw error;
    const fields = { directory: this.log.directory, cause: errorMessage(error) };
    if (!isOutOfSpace(error)) {
      if (this.failures === 0) this.env.logger.error(fields, 'cannot prepare a segment in the pool; retrying');
    } else if (!this.outOfSpace) {
      this.outOfSpace = true;
      this.env.logger.warn(fields, "the pool's file system is full; staging goes on in the space that it already has");
    }
    this.failures++;
    this.isDirectoryGone = errorCode(error) === 'ENOENT';
    this.onChange();
    return this.spent.length > 0 ? 0 : backoffMs(this.failures);
  }

  /** An older epoch's file is never reused: its owner's last write may still be on its way. */
  private isReusable(segment: Segment): boolean {
    const mostBytes =
      this.ready.length < this.spares ? this.configuredBytes : Math.min(this.keepBytes, this.configuredBytes);
    return segment.epoch.number === this.epoch.number && !segment.retired && this.heldBytes <= mostBytes;
  }

  private async recycle(used: Segment): Promise<Segment> {
    const segment = new Segment(used.file, this.log, this.epoch, this.nextNumber);
    try {
      await this.env.files.rename(used.path, segment.path);
      await this.env.files.syncDirectory(epochDirectory(this.log, this.epoch));
      return segment;
    } catch (error) {
      await this.discard(used);
      await this.env.files.remove(segment.path).catch(ignore);
      throw error;
    }
  }

  private async create(): Promise<Segment> {
    const { files } = this.env;
    await this.beforeGrowing?.(this.epoch.segmentBytes);
    if (!(await this.hasRoomForSegment())) throw new IoError('ENOSPC', 'no room for another segment');
    const path = segmentPath(this.log, this.epoch, this.nextNumber);
    let file: PoolFile | undefined;
    let isUnwritten: boolean;
    this.isGrowing = true;
    try {
      file = await files.open(path, 'create');
      isUnwritten = (await file.allocate(this.epoch.segmentBytes)) && (this.isBulk || !this.isPrimed);
      if (!isUnwritten) await this.fill(path);
      await files.syncDirectory(epochDirectory(this.log, this.epoch));
    } catch (error) {
      await file?.close().catch(ignore);
      await files.remove(path).catch(ignore);
      throw error;
    } finally {
      this.isGrowing = false;
    }
    this.heldBytes += this.epoch.segmentBytes;
    this.outOfSpace = false;
    const segment = new Segment(file, this.log, this.epoch, this.nextNumber);
    if (isUnwritten) this.unwritten.add(segment);
    return segment;
  }

  /** The pieces are synced together, because each sync commits the file system's journal, which holds up the log's own writes. */
  private async fill(path: string): Promise<void> {
    const { records, leastBytes, mostBytes } = FILL_PIECE;
    const pieceBytes = clamp(roundDown(records * this.typicalRecordBytes, leastBytes), leastBytes, mostBytes);
    const file = await this.env.files.open(path, 'fill');
    try {
      for (const [position, bytes] of pieces(0, this.epoch.segmentBytes, pieceBytes))
        await file.write(ZEROES.subarray(0, bytes), position);
      await file.sync();
    } finally {
      await file.close();
    }
  }

  /** Filling is only for speed, so the spare is used even if this fails. */
  private async fillSpare(segment: Segment): Promise<void> {
    this.unwritten.delete(segment);
    this.filling = segment;
    await this.fill(segment.path)
      .catch(ignoreUnlessBug)
      .finally(() => (this.filling = undefined));
    this.onChange();
  }

  /** A file that cannot be removed now is swept up at the next start. */
  private async discard(segment: Segment): Promise<void> {
    await segment.file.close().catch(ignore);
    await this.env.files.remove(segment.path).catch(ignore);
    this.heldBytes -= segment.sizeBytes;
  }

  private async hasRoomForSegment(): Promise<boolean> {
    return (await this.env.files.freeBytes(this.log.directory)) >= this.epoch.segmentBytes + FREE_MARGIN_BYTES;
  }
}
