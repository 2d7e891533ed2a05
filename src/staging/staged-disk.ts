import type { PoolCache } from '../cache/pool-cache.js';
import type { Mode } from '../catalog/record.js';
import { CallCounts } from '../datastore/call-counts.js';
import type { Image } from '../datastore/file-device.js';
import type { Delegator } from '../destage/delegated-round.js';
import { Destager, type DestageSettings } from '../destage/destager.js';
import type { DestageHook } from '../destage/hook.js';
import { Journal, type JournalListing, type JournalPlace } from '../destage/journal.js';
import type { DestageOrder } from '../destage/round.js';
import { checkRange, type BlockDevice, type Extent } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import { BLOCK_BYTES } from '../io/files.js';
import { IoPriority, type Traffic } from '../log/io-priority.js';
import { capacityFor } from '../log/layout.js';
import { diskClosed, type Log } from '../log/log.js';
import { Overlay } from '../log/overlay.js';
import type { EntryKind } from '../log/record.js';
import type { RecordListener } from '../log/recovery.js';
import { LogWriter } from '../log/writer.js';
import { SHRINKING_FULLNESS } from '../rate/admission.js';
import type { Load } from '../rate/governor.js';
import type { Priority } from '../rate/priority.js';
import type { Allowance, Grant } from '../rate/share.js';
import { CallLimiter } from '../util/call-limiter.js';
import { finishesWithin } from '../util/clock.js';
import { ignore, IoError, isBug } from '../util/errors.js';
import type { Backlog } from './backlog.js';
import { Caching } from './caching.js';
import { LogReads } from './log-reads.js';
import { scrubLog, type Scrubbed } from './scrub.js';
import { SeekLimit } from './seek-limit.js';
import { statusOf, type DiskStatus } from './status.js';
import { WriteThrough } from './write-through.js';

/** How long a failed request waits to learn whether this host still owns the disk. */
const LEASE_CHECK_LIMIT_MS = 1000;
const JOURNAL_LIMIT_MS = 1000;
const POOL_READS_IN_FLIGHT = 32;

/** What can be changed while a disk runs. */
export interface DiskPolicy {
  readonly order: DestageOrder;
  readonly mode: Mode;
  /** The disk is changing to write-through, and may still have a backlog from write-back. */
  readonly isSwitching?: boolean;
  readonly priority: Priority;
  /** How long records are held back from destaging while there is room. */
  readonly rewindMs?: number;
}

export interface DiskSettings extends DestageSettings, Partial<Omit<DiskPolicy, 'order'>> {
  /** These two are shared by all the disks that this process has open in one pool. */
  readonly cache?: PoolCache;
  readonly traffic?: Traffic;
  /** Gives the hooks into destaging, in the order in which they are asked. It is called once, before any round. */
  readonly hooks?: (disk: StagedDisk) => readonly DestageHook[];
  readonly delegator?: Delegator;
  readonly journal?: JournalPlace;
}

interface DiskParts {
  readonly image: Image;
  readonly backlog: Backlog;
  readonly settings: DiskSettings;
  readonly listing: JournalListing;
  readonly openLog: (onCommit: RecordListener) => Log;
  /** Called with the closed log, to store in the catalog where it ends. */
  readonly onClosed: (log: Log) => Promise<void>;
}

/** An image with a log in front of it. A change is acknowledged once it is durable in the log. */
export class StagedDisk implements BlockDevice {
  readonly sizeBytes: number;
  readonly concurrency = 128;
  readonly log: Log;
  readonly writer: LogWriter;
  readonly destager: Destager;
  readonly seekLimit: SeekLimit;
  readonly logReads: LogReads;
  readonly caching: Caching;
  readonly datastoreCalls: CallCounts;
  /** How many problems all scrubs have found, and the first problem of the last scrub. */
  scrubbed = { problems: 0, problem: undefined as string | undefined };
  /** Called at each flush. The consistency group that the disk is in sets this. */
  onFlush: (() => void) | undefined;
  /** Called as each request begins, and at each commit, since a write that has timed out may still be committed. */
  onUse: (() => void) | undefined;
  private requestsUnderWay = 0;
  private readonly reads: Overlay;
  private readonly journal: Journal | undefined;
  /** Changes that are logged wait for these before they are answered. */
  private readonly holds = new Set<Promise<void>>();
  private readonly poolLimiter: CallLimiter;
  private readonly ioPriority: IoPriority;
  private readonly closed = new AbortController();
  private writeThrough: WriteThrough | undefined;
  private closing: Promise<void> | undefined;
  private abandonedBecause: string | undefined;

  /** @param env the disk's own. Its `onBug` is told of a bug in any part of the disk, and should call `halt`. */
  constructor(
    private readonly env: Environment,
    readonly parts: DiskParts,
  ) {
    const { image, backlog, settings } = parts;
    this.sizeBytes = image.sizeBytes;
    this.log = parts.openLog((segment, record) => {
      backlog.add(segment, record);
      this.destager.logGrew();
      this.onUse?.();
    });
    const { cache, ioTimeoutMs, mode = 'write-back', order, priority = 'normal' } = settings;
    this.poolLimiter = new CallLimiter(env.clock, 'the pool', POOL_READS_IN_FLIGHT, ioTimeoutMs);
    this.datastoreCalls = new CallCounts(env.clock);
    this.caching = new Caching(env.clock, this.log, this.datastoreCalls.watch(image), cache, { priority, ioTimeoutMs });
    this.ioPriority = new IoPriority(env.clock, settings.traffic);
    const { log, ioPriority } = this;
    const hooks = (): readonly DestageHook[] => settings.hooks?.(this) ?? [];
    // Another host can carry out a round only if it can read the log and lock the image.
    const delegator = !log.isLocal && image.tryLockRound ? settings.delegator : undefined;
    const watch = (file: Image): Image => this.datastoreCalls.watch(file);
    const journal = (this.journal =
      settings.journal && new Journal(env, settings.journal, parts.listing, log.lease, watch));
    const destagerParts = {
      log,
      image: this.caching.image,
      uncachedImage: watch(image),
      backlog,
      ioPriority,
      hooks,
      delegator,
      journal,
    };
    this.destager = new Destager(env, destagerParts, settings);
    this.writer = new LogWriter(env, this.log, this.destager, this.ioPriority, ioTimeoutMs);
    this.seekLimit = new SeekLimit(env.clock, this, backlog.history);
    this.logReads = new LogReads(this.log, this.poolLimiter);
    this.reads = new Overlay(backlog.index, this.caching.image, this.logReads.read);
    // If the switch was completed before, every write must be in the image before its answer, even behind a backlog.
    if (mode === 'write-through') this.beginWriteThrough(settings.isSwitching ?? false);
    this.follow({ order, mode, priority, rewindMs: settings.rewindMs });
  }

  read(offset: number, length: number): Promise<Buffer> {
    return this.answer(offset, length, () => (length === 0 ? Buffer.alloc(0) : this.reads.read(offset, length)));
  }

  write(offset: number, data: Buffer): Promise<void> {
    return this.change('write', offset, data.length, data);
  }

  zero(offset: number, length: number): Promise<void> {
    return this.change('zero', offset, length);
  }

  trim(offset: number, length: number): Promise<void> {
    return this.change('trim', offset, length);
  }

  /** Whatever was acknowledged is durable already. A flush only decides the order in which it reaches the image. */
  flush(): Promise<void> {
    return this.answer(0, 0, () => {
      this.writer.barrier();
      this.onFlush?.();
    });
  }

  extents(offset: number, length: number, limit: number): Promise<Extent[]> {
    return this.answer(offset, length, () => this.reads.extents(offset, length, limit));
  }

  /** Resolves once all that was acknowledged before the call is durable in the image. */
  drain(): Promise<void> {
    return this.destager.drain();
  }

  load(): Load {
    return this.destager.governor.load(this.env.clock.nowMs());
  }

  status(): DiskStatus {
    return statusOf(this, this.parts.backlog, this.env.clock.nowMs());
  }

  /** Sets the disk's part of its datastore's rate and of its pool's space. */
  allow(allowance: Allowance, grant?: Grant): void {
    this.destager.governor.allowance = allowance;
    if (!grant) return;
    this.destager.governor.poolFullness = grant.poolFullness ?? 0;
    const { mostBytes, aimBytes = mostBytes, keepBytes } = grant;
    const shrinkingBytes = capacityFor(this.log.usedBytes / SHRINKING_FULLNESS, this.log.segmentBytes);
    this.log.supply.grant({ mostBytes: Math.min(Math.max(aimBytes, shrinkingBytes), mostBytes), keepBytes });
  }

  /** Applies a changed policy. */
  follow({ order, mode, priority, rewindMs = 0 }: DiskPolicy): void {
    this.destager.governor.rewindMs = rewindMs;
    if (mode === 'write-back') {
      this.writeThrough?.release();
      this.writeThrough = undefined;
    } else if (!this.writeThrough) {
      this.beginWriteThrough(true);
    }
    this.destager.setOrder(order, mode === 'write-through');
    this.ioPriority.priority = priority;
    this.caching.setPriority(priority);
  }

  /** Answers no change that is logged from now on until `release` has resolved. */
  holdAnswers(release: Promise<void>): void {
    this.holds.add(release);
    void release.then(() => this.holds.delete(release));
  }

  /** No request is under way, nothing is staged, and the log has room. */
  get isIdle(): boolean {
    return this.requestsUnderWay === 0 && this.log.isDrained && this.log.fullness === 0;
  }

  get isWrittenThrough(): boolean {
    return this.writeThrough?.hasCaughtUp ?? false;
  }

  /** Resolves once a switch to write-through is complete. */
  async untilWrittenThrough(): Promise<void> {
    await this.writeThrough?.untilCaughtUp();
  }

  async scrub(): Promise<Scrubbed> {
    const found = await scrubLog(this.log, this.closed.signal).catch((error: unknown) => {
      this.env.onBug?.(error);
      throw error;
    });
    this.scrubbed = { problems: this.scrubbed.problems + found.problems, problem: found.problem };
    return found;
  }

  get isClosed(): boolean {
    return this.closed.signal.aborted;
  }

  /**
   * From now on every request fails with this cause, and closing stores nothing in the catalog. It is for a halt, and
   * for a disk whose file lock was lost and which another process has had meanwhile.
   */
  abandon(cause: string): void {
    this.abandonedBecause = cause;
  }

  /**
   * Stops the disk after a bug, as a kill would. From this call on it acknowledges nothing, and begins no record, round or
   * checkpoint. Requests that wait fail with EIO, and a cluster's router sends them again. The epoch stays open in the
   * catalog, so the next opening recovers it.
   * @returns a promise that never fails, and resolves once the writes in flight have ended and the files are closed
   */
  halt(): Promise<void> {
    this.abandon('the disk was halted because of an internal error');
    this.log.halt();
    return this.close().catch(ignore);
  }

  /** Closes without draining: what is staged stays in the pool for the next start. The image stays open. */
  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private beginWriteThrough(isSwitch: boolean): void {
    const { destager, log } = this;
    this.writeThrough = new WriteThrough(destager, log, isSwitch, this.closed.signal);
    this.writeThrough.untilCaughtUp().catch(ignore);
  }

  private change(kind: EntryKind, offset: number, length: number, data?: Buffer): Promise<void> {
    return this.answer(offset, length, () => {
      if (length === 0) return undefined;
      const logged = this.writer.append(kind, offset, length, data);
      // Look at the mode only once the change is logged, since it may change meanwhile.
      const settle = (): Promise<void> | undefined => this.writeThrough?.hold(data ? length : BLOCK_BYTES);
      return logged.then(() => (this.holds.size > 0 ? Promise.all(this.holds).then(settle) : settle()));
    });
  }

  /** Does work on a range, and gives its result only if this host still owns the disk afterwards. */
  async answer<T>(offset: number, length: number, work: () => Promise<T> | T): Promise<T> {
    checkRange(this, offset, length);
    if (this.closing) throw diskClosed();
    const { lease } = this.log;
    let result: T;
    this.onUse?.();
    this.requestsUnderWay++;
    try {
      result = await work();
    } catch (error) {
      if (isBug(error)) this.env.onBug?.(error);
      // The request may have timed out because this process was paused and then replaced. Checking the lease finds that
      // out and drops the clients, so that they retry with the new owner and never see this error.
      await lease.held(LEASE_CHECK_LIMIT_MS).catch(ignore);
      throw error;
    } finally {
      this.requestsUnderWay--;
    }
    // Check the lease after the I/O, not before: a successor starts reading the log as soon as the lease ends.
    if (!lease.isHeld) await lease.held();
    if (this.abandonedBecause !== undefined) throw new IoError('EIO', this.abandonedBecause);
    return result;
  }

  private async shutDown(): Promise<void> {
    this.closed.abort(diskClosed());
    this.poolLimiter.close();
    const stopping = Promise.all([this.writer.close(), this.destager.stop()]);
    await this.caching.stopReading();
    await stopping;
    this.caching.close();
    // A drained disk has no journal. Requests wait while a disk changes hands, so the datastore gets little time for this.
    const leaving = this.journal?.close(this.log.isDrained && this.abandonedBecause === undefined);
    await this.log.close();
    if (leaving) await finishesWithin(this.env.clock, JOURNAL_LIMIT_MS, leaving);
    if (this.abandonedBecause === undefined) await this.parts.onClosed(this.log);
  }
}
