/** How an owner knows that it still is one, and how a successor ends that. `docs/architecture.md` has the protocol. */
import { join } from 'node:path';
import { withAligned, ZEROES } from '../io/buffers.js';
import { Condition, sleep } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { ignore, IoError, unlessMissing } from '../util/errors.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { Files, PoolFile } from '../io/files.js';
import { timedOut } from '../util/call-limiter.js';
import { FrameKind, makeStamp, openFrame, sealFrame } from './frame.js';
import { epochDirectory } from './layout.js';
import type { Epoch, StoredLog } from './layout.js';
import { eachReplica, ReplicatedFile } from './replicated-files.js';
import { LogDamagedError } from './recovery.js';

const LEASE_MS = 3000;
const RENEW_EVERY_MS = 1000;
/** For clocks that run at slightly different speeds. */
const MARGIN_MS = 250;
/** How long a successor waits before it reads the log. */
export const FENCING_MS = LEASE_MS + MARGIN_MS;
const RETRY_MS = 100;
/** What NFS answers for a file that was deleted, which Node has no name for. */
const ESTALE = -116;

export interface Lease {
  readonly isHeld: boolean;
  /** Resolves once the lease is held. Fails if the epoch was fenced, or if the pool stays silent for the limit. */
  held(limitMs?: number): Promise<void>;
  /** For an owner that has learnt from the catalog that it is being replaced. */
  forfeit(): void;
  /** @param isFencing also fences the epoch, and fails if it cannot */
  close(isFencing?: boolean): Promise<void>;
}

/** For a disk whose owner holds its lock in the catalog, which nobody can take away. */
export const ENDLESS_LEASE: Lease = {
  isHeld: true,
  held: () => Promise.resolve(),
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

/** One look, for a host that works for the epoch's owner and answers nobody. */
export async function isUnfenced(files: Files, log: StoredLog, epoch: Epoch): Promise<boolean> {
  const file = await files.open(fencePath(log, epoch), 'read');
  return withAligned(BLOCK_BYTES, async (block) => {
    await file.read(block, 0);
    return openFrame(block, 0, FrameKind.fence, makeStamp(log.diskId, epoch, 0)) !== undefined;
  }).finally(() => file.close());
}

export interface LeaseTerms {
  readonly timeoutMs: number;
  readonly isLocal?: boolean;
  /** Called before any call fails for it. */
  readonly onFenced: () => void;
}

/** Runs from the start of the last read that found the epoch's fence file untouched. */
export class FenceLease implements Lease {
  private cleanAt = { nowMs: -Infinity, wallMs: -Infinity };
  private state: 'open' | 'fenced' | 'closed' = 'open';
  private readonly wanted: Condition;
  private readonly checked: Condition;
  private readonly running: Promise<void>;

  private constructor(
    private readonly env: Environment,
    private readonly file: PoolFile,
    private readonly stamp: Buffer,
    private readonly terms: LeaseTerms,
  ) {
    this.wanted = new Condition(env.clock);
    this.checked = new Condition(env.clock);
    this.running = this.run();
  }

  /** The caller syncs the file's directory. */
  static async create(env: Environment, log: StoredLog, epoch: Epoch, terms: LeaseTerms): Promise<FenceLease> {
    const file = await env.files.open(fencePath(log, epoch), 'create');
    const stamp = makeStamp(log.diskId, epoch, 0);
    try {
      await withAligned(BLOCK_BYTES, (block) => {
        sealFrame(block.fill(0), FrameKind.fence, stamp, 0);
        return file.write(block, 0);
      });
    } catch (error) {
      await file.close();
      throw error;
    }
    return new FenceLease(env, file, stamp, terms);
  }

  /** Both clocks must agree: the monotonic one stands still while a host is suspended. */
  get isHeld(): boolean {
    const { clock } = this.env;
    const { nowMs, wallMs } = this.cleanAt;
    return this.state === 'open' && clock.nowMs() - nowMs < LEASE_MS && Math.abs(clock.wallMs() - wallMs) < LEASE_MS;
  }

  async held(limitMs = this.terms.timeoutMs): Promise<void> {
    // Counted in waits and not by the clock, so that a process that wakes from a long pause looks before it gives up.
    for (let waitedMs = 0; !this.isHeld; waitedMs += RETRY_MS) {
      if (this.state !== 'open') throw new IoError('EIO', `the disk was ${this.state}`);
      if (waitedMs >= limitMs) throw timedOut('the pool', limitMs);
      this.wanted.notify();
      await this.checked.wait(RETRY_MS);
    }
  }

  forfeit(): void {
    if (this.state !== 'open') return;
    this.state = 'fenced';
    this.terms.onFenced();
  }

  async close(isFencing = false): Promise<void> {
    if (this.state === 'open') this.state = 'closed';
    this.wanted.notify();
    await this.running;
    await (isFencing ? overwriteFence(this.file) : this.file.close());
  }

  private async run(): Promise<void> {
    const { clock } = this.env;
    while (this.state === 'open') {
      const startedAt = { nowMs: clock.nowMs(), wallMs: clock.wallMs() };
      const isClean = await this.read();
      if (this.state !== 'open') break;
      if (isClean) this.cleanAt = startedAt;
      if (isClean) this.checked.notify();
      // All of a host's disks renew on the same beat, so that their reads go out in one batch.
      await this.wanted.wait(RENEW_EVERY_MS - (Math.ceil(clock.nowMs() + 1) % RENEW_EVERY_MS));
    }
    this.checked.notify();
  }

  /** Gives whether the lease is renewed. A successor may reach only one copy of the file, so all must be clean. */
  private read(): Promise<boolean> {
    let leftCopies = this.file instanceof ReplicatedFile ? this.file.copies.length : 1;
    const check = (file: PoolFile): Promise<void> =>
      withAligned(BLOCK_BYTES, async (block) => {
        await file.read(block, 0);
        // At once, since another copy may never answer.
        if (!openFrame(block, 0, FrameKind.fence, this.stamp)) this.forfeit();
      }).catch((error: unknown) => {
        // A file that is gone from one copy only is more likely a wiped pool, and the catalog decides.
        if ((error as { errno?: number }).errno === ESTALE && --leftCopies === 0) this.forfeit();
        throw error;
      });
    return eachReplica(this.file, check).then(
      () => this.state === 'open',
      () => false,
    );
  }
}
