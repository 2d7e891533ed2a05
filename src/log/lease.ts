/**
 * Fencing: how an owner knows that it still owns its log, and how a successor ends that.
 *
 * Each epoch has a fence file. The owner reads it every second, and its lease runs for `LEASE_MS` from the start of the
 * last read that found the file untouched. While the disk rests, the owner reads the file only as often as it takes to
 * keep the lease. A successor overwrites the file and waits one lease out. After that the old owner cannot hold its
 * lease, and so answers no request, however long it was paused.
 */
import { join } from 'node:path';
import { withAligned, ZEROES } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import { BLOCK_BYTES, type Files, type PoolFile } from '../io/files.js';
import { timedOut } from '../util/call-limiter.js';
import { Condition, sleep } from '../util/clock.js';
import { closeOnFailure, ignore, IoError, isBug, unlessMissing } from '../util/errors.js';
import { BackgroundTask } from '../util/task.js';
import { FrameKind, makeStamp, openFrame, sealFrame } from './frame.js';
import { epochDirectory, type Epoch, type StoredLog } from './layout.js';
import { LogDamagedError } from './recovery.js';
import { eachReplica, replicasOf } from './replicated-files.js';

const LEASE_MS = 3000;
/** A resting disk keeps its lease too, so that its next request does not have to wait for a read. */
const RENEW_EVERY_MS = { awake: 1000, resting: 2500 };
/** Allows for clocks that run at slightly different speeds. */
const MARGIN_MS = 250;
/** How long a successor waits before it reads the log. */
export const FENCING_MS = LEASE_MS + MARGIN_MS;
const RETRY_MS = 100;
/** The errno that NFS gives for a file that was deleted. Node has no name for it. */
const ESTALE = -116;

export interface Lease {
  readonly isHeld: boolean;
  /** Resolves once the lease is held. Fails if the epoch was fenced, or if the pool stays silent for the limit. */
  held(limitMs?: number): Promise<void>;
  /** A resting disk's lease is renewed less often. It lasts as long as any other. */
  setResting(isResting: boolean): void;
  /** Ends the lease now, as when the owner has learnt from the catalog that it is being replaced. */
  forfeit(): void;
  /** @param isFencing also fences the epoch, and fails if it cannot */
  close(isFencing?: boolean): Promise<void>;
}

/** The lease of a disk that is held by a file lock, as under `forebay serve`. Nobody can take such a disk over. */
export const ENDLESS_LEASE: Lease = {
  isHeld: true,
  held: () => Promise.resolve(),
  setResting: ignore,
  forfeit: ignore,
  close: () => Promise.resolve(),
};

export function fencePath(log: StoredLog, epoch: Epoch): string {
  return epoch.isLocal ? join(log.fenceDirectory!, `${epoch.key}.fence`) : join(epochDirectory(log, epoch), 'fence');
}

/** Fences every epoch that is not closed, and returns when none of their owners can answer anything any more. */
export async function fenceEpochs(env: Environment, log: StoredLog, { mayBeMissing = false } = {}): Promise<void> {
  const open = log.epochs.filter((epoch) => !epoch.end);
  for (const epoch of open) {
    const file = await unlessMissing(env.files.open(fencePath(log, epoch), 'update'));
    if (file) await overwriteFence(file);
    else if (!mayBeMissing)
      throw new LogDamagedError({ path: fencePath(log, epoch), sequence: 0, problem: 'the fence file is missing' });
  }
  if (open.length > 0) await sleep(env.clock, FENCING_MS);
}

export async function overwriteFence(file: PoolFile): Promise<void> {
  try {
    await file.write(ZEROES.subarray(0, BLOCK_BYTES), 0);
  } finally {
    await file.close();
  }
}

/** Reads the fence file once. A delegated round holds the image's lock and answers no guest, so it needs no lease. */
export async function isUnfenced(files: Files, log: StoredLog, epoch: Epoch): Promise<boolean> {
  const file = await files.open(fencePath(log, epoch), 'read');
  return withAligned(BLOCK_BYTES, async (block) => {
    await file.read(block, 0);
    return openFrame(block, 0, FrameKind.fence, makeStamp(log.diskId, epoch, 0)) !== undefined;
  }).finally(() => file.close());
}

export interface LeaseOptions {
  readonly timeoutMs: number;
  readonly isLocal?: boolean;
  /** Called when the lease is lost, before any request fails because of that. */
  readonly onFenced: () => void;
}

/** A lease that is renewed by reading the epoch's fence file. */
export class FenceLease implements Lease {
  private cleanAt = { nowMs: -Infinity, wallMs: -Infinity };
  private state: 'open' | 'fenced' | 'closed' = 'open';
  private isResting = false;
  private readonly checked: Condition;
  private readonly renewal: BackgroundTask;

  private constructor(
    private readonly env: Environment,
    private readonly file: PoolFile,
    private readonly stamp: Buffer,
    private readonly options: LeaseOptions,
  ) {
    this.checked = new Condition(env.clock);
    this.renewal = new BackgroundTask(env, "renew the log's lease", () => this.renew()).start();
  }

  /** The caller syncs the file's directory. */
  static async create(env: Environment, log: StoredLog, epoch: Epoch, options: LeaseOptions): Promise<FenceLease> {
    const file = await env.files.open(fencePath(log, epoch), 'create');
    const stamp = makeStamp(log.diskId, epoch, 0);
    const write = (block: Buffer): Promise<void> => {
      sealFrame(block.fill(0), FrameKind.fence, stamp, 0);
      return file.write(block, 0);
    };
    await closeOnFailure(file, () => withAligned(BLOCK_BYTES, write));
    return new FenceLease(env, file, stamp, options);
  }

  /** Both clocks must agree: the monotonic one stands still while a host is suspended. */
  get isHeld(): boolean {
    const { clock } = this.env;
    const { nowMs, wallMs } = this.cleanAt;
    return this.state === 'open' && clock.nowMs() - nowMs < LEASE_MS && Math.abs(clock.wallMs() - wallMs) < LEASE_MS;
  }

  async held(limitMs = this.options.timeoutMs): Promise<void> {
    // Count the waits and not the clock, so that a process that wakes from a long pause reads the file before it gives up.
    for (let waitedMs = 0; !this.isHeld; waitedMs += RETRY_MS) {
      if (this.state !== 'open') throw new IoError('EIO', `the disk was ${this.state}`);
      if (waitedMs >= limitMs) throw timedOut('the pool', limitMs);
      this.renewal.wake();
      await this.checked.wait(RETRY_MS);
    }
  }

  setResting(isResting: boolean): void {
    this.isResting = isResting;
    // Requests are coming, so the lease must not be left to run as close to its end as it does during a rest.
    if (!isResting) this.renewal.wake();
  }

  forfeit(): void {
    if (this.state !== 'open') return;
    this.state = 'fenced';
    void this.renewal.stop();
    this.options.onFenced();
    this.checked.notify();
  }

  async close(isFencing = false): Promise<void> {
    if (this.state === 'open') this.state = 'closed';
    await this.renewal.stop();
    this.checked.notify();
    await (isFencing ? overwriteFence(this.file) : this.file.close());
  }

  private async renew(): Promise<number> {
    const { clock } = this.env;
    const startedAt = { nowMs: clock.nowMs(), wallMs: clock.wallMs() };
    const isClean = await this.read();
    if (isClean) {
      this.cleanAt = startedAt;
      this.checked.notify();
    }
    const isQuick = isClean && clock.nowMs() - startedAt.nowMs < LEASE_MS - RENEW_EVERY_MS.resting;
    // After a read that failed or was slow, the long pause would let the lease lapse.
    const everyMs = this.isResting && isQuick ? RENEW_EVERY_MS.resting : RENEW_EVERY_MS.awake;
    // All of a host's disks renew on the same beat, so that their reads go out in one batch.
    return everyMs - (Math.ceil(clock.nowMs() + 1) % everyMs);
  }

  /** Gives whether the fence file is untouched. A successor may reach only one replica of it, so all are read. */
  private read(): Promise<boolean> {
    let leftReplicas = replicasOf(this.file).length;
    const check = (file: PoolFile): Promise<void> =>
      withAligned(BLOCK_BYTES, async (block) => {
        await file.read(block, 0);
        // Forfeit without waiting for the other replica, which may never answer.
        if (!openFrame(block, 0, FrameKind.fence, this.stamp)) this.forfeit();
      }).catch((error: unknown) => {
        // A successor deletes the files of the epochs that it has replaced. But a file that is gone from only one replica
        // more likely shows a wiped pool, and then the catalog decides who owns the disk.
        if ((error as { errno?: number }).errno === ESTALE && --leftReplicas === 0) this.forfeit();
        throw error;
      });
    return eachReplica(this.file, check).then(
      () => this.state === 'open',
      (error: unknown) => {
        if (isBug(error)) throw error;
        return false;
      },
    );
  }
}
