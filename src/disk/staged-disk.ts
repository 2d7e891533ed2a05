import { Destager } from '../destage/destager.js';
import type { DestageSettings } from '../destage/destager.js';
import type { DestageOrder } from '../destage/round.js';
import { checkRange } from '../io/block-device.js';
import type { BlockDevice, Extent } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import { ignore, IoError } from '../io/errors.js';
import type { Log } from '../log/log.js';
import type { EntryKind } from '../log/record.js';
import type { RecordListener } from '../log/recovery.js';
import { LogWriter } from '../log/writer.js';
import { THROTTLE_FULLNESS } from '../rate/admission.js';
import { URGENT_FULLNESS } from '../rate/governor.js';
import type { Load } from '../rate/governor.js';
import type { Allowance, Grant } from '../rate/share.js';
import type { Backlog } from './backlog.js';
import { ReadPath } from './read-path.js';

const VERDICT_LIMIT_MS = 1000;

export interface DiskStatus extends Load, Allowance {
  /** Since the disk was opened, with what it found staged then. */
  readonly writtenBytes: number;
  readonly destagedBytes: number;
  readonly logCapacityBytes: number;
  readonly throttled: boolean;
  readonly destageFailure: string | undefined;
  readonly cachedBytes: number;
  /** These count from when the disk was opened. A hit is read from the pool, and a miss from the datastore. */
  readonly readHitBytes: number;
  readonly readMissBytes: number;
  /** The time that writers have waited for room. */
  readonly throttledMs: number;
  /** Failed tries to destage, to write to the log and to use the cache, and staged ranges that failed their checksums. */
  readonly errors: {
    readonly destage: number;
    readonly pool: number;
    readonly cache: number;
    readonly checksum: number;
  };
}

export interface DiskParts {
  readonly image: BlockDevice;
  readonly backlog: Backlog;
  readonly settings: DestageSettings;
  readonly openLog: (onCommit: RecordListener) => Log;
  /** Called with the closed log, to record where it ends. */
  readonly onClosed: (log: Log) => Promise<void>;
}

/** An image with a log in front of it. A change is acknowledged once it is durable in the log. */
export class StagedDisk implements BlockDevice {
  readonly sizeBytes: number;
  readonly concurrency = 128;
  private readonly log: Log;
  private readonly writer: LogWriter;
  private readonly reads: ReadPath;
  private readonly destager: Destager;
  private closing: Promise<void> | undefined;

  constructor(
    private readonly env: Environment,
    private readonly parts: DiskParts,
  ) {
    const { image, backlog, settings } = parts;
    this.sizeBytes = image.sizeBytes;
    this.log = parts.openLog((segment, record) => {
      backlog.add(segment, record);
      this.destager.logGrew();
    });
    this.destager = new Destager(env, this.log, image, backlog.history, settings, (segment, records) =>
      backlog.release(segment, records),
    );
    this.writer = new LogWriter(env, this.log, this.destager, settings.ioTimeoutMs);
    this.reads = new ReadPath(env.clock, backlog.index, this.log, image, settings.ioTimeoutMs);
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
    return this.answer(0, 0, () => this.writer.barrier());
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
    const { history } = this.parts.backlog;
    const { governor } = this.destager;
    const nowMs = this.env.clock.nowMs();
    return {
      ...this.load(),
      ...governor.plan(nowMs),
      ...(governor.isFlatOut(nowMs) && { targetBytesPerSecond: governor.speedBytesPerSecond }),
      ...(this.log.fullness >= URGENT_FULLNESS && { reason: 'space' }),
      writtenBytes: history.writtenBytes,
      destagedBytes: history.destagedBytes,
      logCapacityBytes: this.log.supply.capacityBytes,
      throttled: this.log.fullness > THROTTLE_FULLNESS,
      destageFailure: this.destager.failure,
      cachedBytes: 0,
      readHitBytes: 0,
      readMissBytes: 0,
      throttledMs: 0,
      errors: { destage: 0, pool: 0, cache: 0, checksum: 0 },
    };
  }

  /** Gets the log ready for a first write. */
  prime(): void {
    this.log.supply.prime();
  }

  /** Sets the disk's part of its datastore's rate and of its pool's space. */
  allow(allowance: Allowance, grant?: Grant): void {
    this.destager.governor.allowance = allowance;
    if (grant) this.log.supply.grant(grant);
  }

  setOrder(order: DestageOrder): void {
    this.destager.setOrder(order);
  }

  get isDestagingStopped(): boolean {
    return this.destager.stopped;
  }

  /** Lets the round that is under way end, and starts no other. */
  stopDestaging(): Promise<void> {
    return this.destager.stop();
  }

  /** Fails the changes that still wait, and lets the one in flight end. Reads and destaging go on. */
  stopWriting(): Promise<void> {
    return this.writer.close();
  }

  /** Does not drain: what is staged stays in the pool for the next start. The image stays open. */
  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private change(kind: EntryKind, offset: number, length: number, data?: Buffer): Promise<void> {
    return this.answer(offset, length, () =>
      length === 0 ? undefined : this.writer.append(kind, offset, length, data),
    );
  }

  private async answer<T>(offset: number, length: number, work: () => Promise<T> | T): Promise<T> {
    checkRange(this, offset, length);
    if (this.closing) throw new IoError('EIO', 'the disk is closed');
    const { lease } = this.log;
    let result: T;
    try {
      result = await work();
    } catch (error) {
      // The cause may be a pause of this process, and a fenced owner must not answer even with an error.
      await lease.held(VERDICT_LIMIT_MS).catch(ignore);
      throw error;
    }
    // Checked after the I/O: a successor reads the log only once this lease is over.
    if (!lease.isHeld) await lease.held();
    return result;
  }

  private async shutDown(): Promise<void> {
    this.reads.close();
    await Promise.all([this.writer.close(), this.destager.stop()]);
    await this.log.close();
    await this.parts.onClosed(this.log);
  }
}
