import { ZEROES } from '../io/buffers.js';
import { backoffMs, Condition } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, ignore, IoError, isOutOfSpace } from '../util/errors.js';
import type { PoolFile } from '../io/files.js';
import { KiB, MiB, pieces } from '../util/units.js';
import { sum } from '../rate/share.js';
import type { Grant } from '../rate/share.js';
import { epochDirectory, FIRST_SEGMENT, grantedCapacity, segmentPath } from './layout.js';
import type { Epoch, StoredLog } from './layout.js';
import { Segment } from './segment.js';

export const SPARES = 2;
/** Left free on the pool's file system, for directories, the catalog and the next epoch. */
const FREE_MARGIN_BYTES = MiB;
/** With records this large, writing a file twice costs more than the file system's bookkeeping does. */
const BULK_RECORD_BYTES = 256 * KiB;
/** A record may have to wait in the device for one piece of a file that is being filled. */
const FILL_BYTES = 512 * KiB;
const LOOK_FOR_SPACE_MS = 1000;
/** A log gets spares once it has written this part of its first segment. */
const BUSY_PART = 1 / 32;

/** What a cache that shares the pool knows of a log. */
export interface LogFiles {
  /** The size of the segment files that it has a use for, and of those that only wait to be recycled. */
  readonly neededBytes: number;
  readonly spentBytes: number;
  shed(bytes: number): number;
}

/**
 * Keeps the next segments ready, within the log's capacity. A file is written in full once and then recycled, because
 * a synchronous write is several times faster when the file system has nothing to allocate or record.
 *
 * A host may have a thousand disks that hardly write, and spares for all of them would be many GiB at every start. So
 * until a log is primed, it gets a segment only when a write waits for one, and that file is only allocated.
 */
export class SegmentSupply implements LogFiles {
  /** Has whatever else uses the pool make room for a new segment. */
  beforeGrowing: ((bytes: number) => Promise<unknown>) | undefined;
  private readonly ready: Segment[] = [];
  private readonly spent: Segment[] = [];
  private readonly wake: Condition;
  private readonly running: Promise<void>;
  private nextNumber = FIRST_SEGMENT;
  private outOfSpace = false;
  private failures = 0;
  private isGrowing = false;
  private typicalRecordBytes = 0;
  /** The spares that have space but were never written, and the one that is being written now. */
  private readonly unwritten = new Set<Segment>();
  private filling: Segment | undefined;
  private isPrimed = false;
  private isAwaited = false;
  private recordedBytes = 0;
  private keepBytes = Infinity;
  private closed = false;

  /** @param heldBytes the size of all the segment files that the log has */
  constructor(
    private readonly env: Environment,
    private readonly log: StoredLog,
    private readonly epoch: Epoch,
    private configuredBytes: number,
    private heldBytes: number,
    private readonly onChange: () => void,
  ) {
    this.wake = new Condition(env.clock);
    this.running = this.run();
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
    this.wake.notify();
  }

  /** Sets the space that the log may take. */
  grant({ mostBytes, keepBytes }: Grant): void {
    const [couldGrow, before] = [this.mayGrow, this.configuredBytes];
    this.configuredBytes = grantedCapacity(mostBytes, this.epoch.segmentBytes);
    this.keepBytes = keepBytes;
    if (this.mayGrow !== couldGrow || this.spent.some((segment) => !this.isReusable(segment))) this.wake.notify();
    if (this.configuredBytes > before) this.onChange();
  }

  /** The next segment in order. Its name is durable. */
  take(): Segment | undefined {
    const [segment] = this.ready;
    if (!segment && this.spares === 0) this.wake.notify();
    this.isAwaited = !segment;
    if (!segment || segment === this.filling) return undefined;
    this.ready.shift();
    this.unwritten.delete(segment);
    this.wake.notify();
    return segment;
  }

  /** Told of each record, since their size decides how new segments are best prepared. */
  noteRecord(bytes: number): void {
    const wasBulk = this.isBulk;
    this.typicalRecordBytes += (bytes - this.typicalRecordBytes) / 8;
    if (wasBulk && !this.isBulk) this.wake.notify();
    this.recordedBytes += bytes;
    if (this.recordedBytes >= BUSY_PART * this.epoch.segmentBytes) this.prime();
  }

  /** Takes back a segment that lies behind the stored checkpoint and that nobody reads. */
  giveBack(segment: Segment): void {
    this.spent.push(segment);
    this.wake.notify();
  }

  /** Gives files that wait to be recycled back to the file system, and returns their size. The spares stay. */
  shed(bytes = Infinity): number {
    let shedBytes = 0;
    for (const segment of this.spent) {
      if (shedBytes >= bytes) break;
      segment.retired = true;
      shedBytes += segment.sizeBytes;
    }
    this.wake.notify();
    return shedBytes;
  }

  async close(): Promise<void> {
    this.closed = true;
    this.wake.notify();
    await this.running;
    // The files go with the log if that is drained, and else at the next start. A handover need not wait for that.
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

  private async run(): Promise<void> {
    while (!this.closed) {
      try {
        await this.step();
        this.failures = 0;
      } catch (error) {
        this.report(error);
        this.failures++;
        this.onChange();
        if (this.spent.length === 0 && !this.closed) await this.wake.wait(backoffMs(this.failures));
      }
    }
  }

  private async step(): Promise<void> {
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
      await this.wake.wait(this.outOfSpace ? LOOK_FOR_SPACE_MS : undefined);
      if (this.outOfSpace && (await this.hasRoomForSegment())) this.outOfSpace = false;
    }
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
      isUnwritten = (this.isBulk || !this.isPrimed) && (await file.allocate(this.epoch.segmentBytes));
      if (!isUnwritten) await this.fill(file);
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

  private async fill(file: PoolFile): Promise<void> {
    for (const [position, bytes] of pieces(0, this.epoch.segmentBytes, FILL_BYTES)) {
      await file.write(ZEROES.subarray(0, bytes), position);
    }
  }

  /** Only for speed, so the spare stays one even if this fails. */
  private async fillSpare(segment: Segment): Promise<void> {
    this.unwritten.delete(segment);
    this.filling = segment;
    await this.fill(segment.file).catch(ignore);
    this.filling = undefined;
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

  private report(error: unknown): void {
    const fields = { directory: this.log.directory, cause: errorMessage(error) };
    if (!isOutOfSpace(error)) {
      if (this.failures === 0) this.env.logger.error(fields, 'cannot prepare a segment in the pool; retrying');
    } else if (!this.outOfSpace) {
      this.outOfSpace = true;
      this.env.logger.warn(fields, "the pool's file system is full; staging goes on in the space that it already has");
    }
  }
}
