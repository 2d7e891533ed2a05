import type { Environment } from '../io/environment.js';
import { Condition } from '../util/clock.js';
import { assert, ignore, ignoreUnlessBug, IoError } from '../util/errors.js';
import { detach, repeat, type BackgroundTask } from '../util/task.js';
import { closeEpoch, reserveForNextEpoch, type OpenEpoch } from './epoch.js';
import { Issued, type IssuedMark } from './issued.js';
import { usableBytes, type Mark, type StoredLog } from './layout.js';
import type { Lease } from './lease.js';
import { OpenSegment } from './open-segment.js';
import { dateOf, endPosition, recordBytes, type LogRecord } from './record.js';
import { closeSegments, type RecordListener, type RecoveredLog } from './recovery.js';
import type { Segment } from './segment.js';
import { SegmentSupply } from './supply.js';
import { sweep } from './sweep.js';
import { nextCommitTime, Timeline, type CommitTime } from './timeline.js';

/** The head confirms a record this long after its commit. Until then, damage to it looks like a torn write. */
const CONFIRM_AFTER_MS = 100;
/**
 * How often the time is stored in the head, so that a reader can tell an idle log from one with a record in flight.
 * Each time costs every idle disk two durable writes.
 */
const KEEP_ALIVE_MS = 10_000;

/** From format level 2 on. A few are enough to keep a device busy, and each may hold megabytes. */
export const MOST_RECORDS_IN_FLIGHT = 4;

const hasRecords = (segment: Segment): boolean => segment.endSequence > 0;

/** A record, and the segment that holds it. */
export interface PlacedRecord {
  readonly segment: Segment;
  readonly record: LogRecord;
}

/** A record before it has a place in the log. */
export type RecordContent = CommitTime & Pick<LogRecord, 'barrier' | 'entries' | 'checksums'>;

export function diskClosed(): IoError {
  return new IoError('EIO', 'the disk is closed');
}

/**
 * A disk's log while this process owns it: the chain of live segments from the checkpoint to the last record.
 * One writer appends to it and one destager moves its checkpoint.
 */
export class Log {
  /** Notified when there may be more room. */
  readonly roomChanged: Condition;
  readonly supply: SegmentSupply;
  /** Resolves when the files that earlier owners left, and that the log does not need, are gone. */
  readonly swept: Promise<void>;
  readonly issued: Issued;
  readonly timeline: Timeline;
  /** Every record below this is durable, and part of the log. The records in flight come from here on. */
  nextSequence: number;
  /** Every record below this is durable in the image. */
  checkpointSequence: number;
  /** The first record of the last round that was delegated to another host. */
  delegatedSequence = 0;

  private readonly segments: Segment[];
  private readonly keepingAlive: BackgroundTask;
  private open: OpenSegment | undefined;
  private lastSegmentNumber = 0;
  /** The last segment that the stored head names. */
  private namedSegmentNumber = 0;
  private last: CommitTime;
  /** The times of the records that were begun and are not yet part of the log, oldest first. */
  private readonly committing: CommitTime[] = [];
  /** The records in flight, oldest first. All of them are in the open segment. */
  private readonly appends: { record: LogRecord; written: Promise<void> }[] = [];
  /** The date up to which the head can say that the log is complete. */
  private headDateMs: number;
  /** The log address at which the next segment will begin. */
  private nextBase: number;
  private checkpointAddress = 0;
  private cancelConfirm: (() => void) | undefined;
  private isHalted = false;

  constructor(
    private readonly env: Environment,
    stored: StoredLog,
    private readonly own: OpenEpoch,
    recovered: RecoveredLog & { issued: IssuedMark },
    capacityBytes: number,
    private readonly onCommit: RecordListener,
    readonly mostInFlight: number,
  ) {
    this.roomChanged = new Condition(env.clock);
    this.issued = new Issued(own.issued, own.epoch.number, recovered.issued);
    this.segments = [...recovered.segments];
    this.nextSequence = recovered.end.sequence;
    this.timeline = new Timeline(env.clock, recovered.end);
    this.last = { timeMs: recovered.end.timeMs };
    this.headDateMs = Math.min(recovered.end.timeMs, this.dateMs);
    this.checkpointSequence = recovered.checkpoint.sequence;
    this.nextBase = this.segments.reduce((sum, segment) => sum + segment.sizeBytes, 0);
    this.supply = new SegmentSupply(env, stored, own.epoch, capacityBytes, this.nextBase, () =>
      this.roomChanged.notify(),
    );
    const sweeping = sweep(env.files, stored, recovered.epochs, recovered.segments);
    const reserving = sweeping.then(() => reserveForNextEpoch(env.files, stored, own.epoch));
    this.swept = detach(env, "remove the log's unused files from the pool", reserving);
    this.keepingAlive = repeat(env, 'store the time in the log', KEEP_ALIVE_MS, () => this.keepAlive());
  }

  get segmentBytes(): number {
    return this.own.epoch.segmentBytes;
  }

  get epochKey(): string {
    return this.own.epoch.key;
  }

  get lease(): Lease {
    return this.own.lease;
  }

  /** Whether the log is in a pool that no other host reaches. */
  get isLocal(): boolean {
    return this.own.epoch.isLocal ?? false;
  }

  get recordsInFlight(): number {
    return this.appends.length;
  }

  get isDrained(): boolean {
    return this.checkpointSequence === this.nextSequence;
  }

  /** The log's space between the checkpoint and its end. */
  get usedBytes(): number {
    return (this.open ? this.open.segment.base + this.open.committedPosition : this.nextBase) - this.checkpointAddress;
  }

  /** The size of its live segments. */
  get heldBytes(): number {
    return this.nextBase - (this.segments[0]?.base ?? this.nextBase);
  }

  get usableBytes(): number {
    return usableBytes(this.supply.capacityBytes, this.segmentBytes);
  }

  /** From 0 to 1, at which writers stop. */
  get fullness(): number {
    return !this.open && this.supply.isExhausted ? 1 : this.usedBytes / this.usableBytes;
  }

  /** Where the log ends now. */
  get end(): Mark {
    return {
      epoch: this.own.epoch.number,
      segment: this.lastSegmentNumber,
      sequence: this.nextSequence,
      timeMs: this.last.timeMs,
    };
  }

  /** The date that a record would get now. */
  get dateMs(): number {
    return dateOf(nextCommitTime(this.last, this.env.clock.wallMs()));
  }

  /** The room for the next record, its description in the summary included. */
  get roomBytes(): number {
    const { open } = this;
    return open && !open.segment.retired && this.namedSegmentNumber === this.lastSegmentNumber ? open.roomBytes : 0;
  }

  /** Moves on to a new segment if the open one has less room than this. Returns false while no spare is ready. */
  async makeRoom(bytes: number): Promise<boolean> {
    // Recovery relies on this: the head that names a new segment also confirms all that counts in the earlier ones.
    assert(this.appends.length === 0, 'the log moves to another segment only with no record in flight');
    if (this.open && this.open.roomBytes < bytes) {
      const { segment } = this.open;
      // A summary only saves time, so the log goes on without one.
      await this.open.seal().catch((error: unknown) => {
        ignoreUnlessBug(error);
        segment.retired = true;
      });
      this.open = undefined;
    }
    if (!this.open) {
      const segment = this.supply.take();
      if (!segment) return false;
      assert(segment.number === this.lastSegmentNumber + 1, "an epoch's segments are numbered without a gap");
      segment.base = this.nextBase;
      this.nextBase += segment.sizeBytes;
      this.lastSegmentNumber = segment.number;
      this.segments.push(segment);
      this.open = new OpenSegment(segment);
    }
    if (!this.lease.isHeld) await this.lease.held();
    // The head names a segment before it is used, so that recovery knows when one is missing.
    await this.storeHead();
    this.namedSegmentNumber = this.lastSegmentNumber;
    return true;
  }

  /** Gives the commit time for a new record. It never goes back, whatever the wall clock does. */
  beginCommit(notBeforeMs = 0): CommitTime {
    const { committing } = this;
    const time = nextCommitTime(committing.at(-1) ?? this.last, this.timeline.readClock(), notBeforeMs);
    this.timeline.noteCommit(this.nextSequence + committing.length, time, this.checkpointSequence);
    committing.push(time);
    return time;
  }

  /** Starts to write the next record, behind those in flight. Its payload is in place in `buffer`. */
  append(content: RecordContent, buffer: Buffer): void {
    const { open, appends } = this;
    const overlap = appends.length;
    assert(open !== undefined && buffer.length <= this.roomBytes, 'room was made for the record');
    assert(overlap < this.mostInFlight && !this.isHalted, 'a log takes few records at a time, and none after a halt');
    const endSequence = Math.max(this.checkpointSequence, this.segments.findLast(hasRecords)?.endSequence ?? 0);
    assert(this.nextSequence === endSequence, 'sequence numbers have no gap');
    assert(content.timeMs >= (appends.at(-1)?.record ?? this.last).timeMs, 'commit times never fall');
    const { timeMs, leadSeconds, barrier, entries, checksums } = content;
    const [sequence, { position }] = [this.nextSequence + overlap, open];
    const record = { sequence, timeMs, leadSeconds, barrier, overlap, position, entries, checksums };
    assert(endPosition(record) === position + buffer.length, 'a record is as long as its header says');
    const written = open.write(record, buffer);
    // The failure is reported when this record's turn comes. Until then, no more records go to the segment.
    written.catch(() => (open.segment.retired = true));
    appends.push({ record, written });
  }

  /**
   * Waits until the oldest record in flight is durable. A later one may be written sooner, but it must wait for its turn,
   * because recovery drops all that lies behind a torn record.
   *
   * After a failure nothing is in flight. That record and all behind it must be appended again, before any other.
   */
  async untilOldestWritten(): Promise<void> {
    try {
      await this.appends[0]!.written;
    } catch (error) {
      await this.abandonAppends();
      throw error;
    }
  }

  /** Makes the oldest record in flight part of the log, once it is written. */
  commitOldest(): void {
    const open = this.open!;
    const { record } = this.appends.shift()!;
    open.commit(record);
    this.supply.noteRecord(recordBytes(record));
    this.nextSequence++;
    this.last = this.committing.shift()!;
    this.headDateMs = dateOf(record);
    this.cancelConfirm ??= this.env.clock.after(CONFIRM_AFTER_MS, () => this.confirm());
    this.onCommit(open.segment, record);
  }

  /** Gives up the records in flight, and retires their segment. It waits for their writes, which use the file and the buffers. */
  async abandonAppends(): Promise<void> {
    if (this.appends.length === 0) return;
    this.open!.segment.retired = true;
    await Promise.allSettled(this.appends.map(({ written }) => written));
    this.appends.length = 0;
    this.open = undefined;
  }

  /** The live segment that holds a log address. */
  segmentAt(address: number): Segment {
    let low = 0;
    for (let high = this.segments.length - 1; low < high;) {
      const middle = (low + high + 1) >> 1;
      if (this.segments[middle]!.base <= address) low = middle;
      else high = middle - 1;
    }
    const segment = this.segments[low];
    assert(
      segment !== undefined && segment.base <= address && address < segment.base + segment.sizeBytes,
      'the index points into a live segment',
    );
    return segment;
  }

  /** The segment that holds the first record after the checkpoint. */
  oldestDirtySegment(): Segment | undefined {
    return this.segments.find((segment) => segment.endSequence > this.checkpointSequence);
  }

  /** The segments that the checkpoint has not freed, oldest first. */
  get liveSegments(): readonly Segment[] {
    return this.segments;
  }

  dirtySegments(): Segment[] {
    return this.segments.filter((segment) => segment.endSequence > this.checkpointSequence);
  }

  /** Visits the records that are dirty now and lie before `endSequence`, in order, until `visit` gives false. */
  async visitDirty(endSequence: number, visit: (segment: Segment, record: LogRecord) => boolean | void): Promise<void> {
    const segments = this.dirtySegments();
    let sequence = this.checkpointSequence;
    for (const segment of segments) segment.pin();
    try {
      for (const segment of segments) {
        if (sequence >= endSequence) return;
        for (const record of await (segment.descriptions
          ? segment.recordsFrom(sequence)
          : segment.readRecords(sequence))) {
          if (record.sequence !== sequence) break;
          if (sequence++ >= endSequence || visit(segment, record) === false) return;
        }
        if (sequence < Math.min(segment.endSequence, endSequence))
          throw new IoError('EIO', `record ${sequence} is unreadable in ${segment.path}`);
      }
    } finally {
      for (const segment of segments) segment.unpin();
    }
  }

  /** Whether storing the checkpoint again would free a segment. */
  get hasSpentSegment(): boolean {
    return this.segments.length > 0 && this.isSpent(this.segments[0]!, this.checkpointSequence);
  }

  /** Stores that everything up to and including a record is durable in the image, and frees the space behind it. */
  async storeCheckpoint(through?: PlacedRecord): Promise<void> {
    const sequence = through ? through.record.sequence + 1 : this.checkpointSequence;
    assert(sequence >= this.checkpointSequence, 'the checkpoint never moves back');
    assert(sequence <= this.nextSequence, 'the checkpoint does not pass the end of the log');
    const first = this.segments.find((segment) => !this.isSpent(segment, sequence));
    const spentCount = first ? this.segments.indexOf(first) : this.segments.length;
    const address = Math.max(
      first?.base ?? this.nextBase,
      through ? through.segment.base + endPosition(through.record) : 0,
    );
    this.refuseIfHalted();
    const mark = {
      epoch: (first ?? this.own).epoch.number,
      segment: first?.number ?? this.lastSegmentNumber + 1,
      sequence,
      timeMs: this.last.timeMs,
    };
    // The next round needs only one durable slot. The other guards against damage, which matters once segments are recycled.
    await new Promise<void>((resolve, reject) => {
      this.own.checkpoint.store(mark, spentCount > 0 ? ignore : resolve).then(resolve, reject);
    });
    // Check the lease before recycling: a successor may have read the old checkpoint, and then needs these segments.
    await this.lease.held();
    this.checkpointSequence = sequence;
    this.checkpointAddress = Math.max(this.checkpointAddress, address);
    for (const segment of this.segments.splice(0, spentCount)) {
      segment.descriptions = undefined;
      segment.whenUnpinned(() => this.supply.giveBack(segment));
    }
    this.roomChanged.notify();
  }

  /** Stores nothing more, because after a bug the state in memory cannot be trusted. The writer must be closed with it. */
  halt(): void {
    this.isHalted = true;
    void this.supply.stop();
  }

  refuseIfHalted(): void {
    if (this.isHalted) throw diskClosed();
  }

  /** The writer and the destager must have stopped. */
  async close(): Promise<void> {
    this.cancelConfirm?.();
    await this.keepingAlive.stop();
    // The summary saves the next owner a scan.
    if (!this.isDrained && !this.isHalted) await this.open?.seal().catch(ignore);
    if (!this.isDrained && !this.isHalted) await this.issued.store(false).catch(ignore);
    await this.swept;
    await this.supply.close();
    await closeEpoch({ ...this.own, lease: undefined });
    await closeSegments(this.segments);
    // A helper that never answered may wake up later and find its round still due. A successor does not fence an epoch
    // that was closed, so this owner fences it itself.
    const mustFence = this.delegatedSequence >= this.checkpointSequence && !this.isHalted;
    await (mustFence ? this.lease.close(true) : this.lease.close().catch(ignore));
  }

  private isSpent(segment: Segment, checkpointSequence: number): boolean {
    return segment !== this.open?.segment && segment.endSequence <= checkpointSequence;
  }

  /**
   * Stores the time in the head of an idle log. A log that was never written is spared that: its head will name a segment
   * before any record gets a time, so a reader that finds no segment knows that no record is in flight.
   */
  private async keepAlive(): Promise<void> {
    const time = nextCommitTime(this.last, this.timeline.readClock());
    if (this.committing.length > 0 || !this.lease.isHeld || this.segments.length + this.lastSegmentNumber === 0) return;
    // While the commit time is ahead of the wall clock it stands still, so that the clock catches up.
    if (!time.leadSeconds) this.last = time;
    this.headDateMs = dateOf(time);
    await this.storeHead().catch(ignoreUnlessBug);
  }

  private storeHead(): Promise<void> {
    if (this.isHalted) return Promise.resolve();
    return this.own.head.store({ ...this.end, timeMs: this.headDateMs });
  }

  private confirm(): void {
    // A replaced owner must not confirm a record that its successor has not seen.
    this.cancelConfirm = this.lease.isHeld ? undefined : this.env.clock.after(CONFIRM_AFTER_MS, () => this.confirm());
    if (!this.cancelConfirm) void detach(this.env, 'confirm the end of the log', this.storeHead());
  }
}
