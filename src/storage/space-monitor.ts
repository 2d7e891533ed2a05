import { randomFillSync } from 'node:crypto';
import { join } from 'node:path';
import { withAligned, ZEROES } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import { BLOCK_BYTES, type PoolFile, type Space } from '../io/files.js';
import { errorCode, errorMessage, ForebayError } from '../util/errors.js';
import { allEnded } from '../util/parallel.js';
import { KiB, MiB, pieces, roundDown } from '../util/units.js';

const LOOK_LIMIT_MS = 2500;
const SPACE_EXPIRES_MS = 15_000;
export const PROBE_LIMIT_MS = 10_000;

/** Where space cannot be reserved, a trial writes at most this much, because guests may be waiting for it. */
const MOST_WRITTEN_IN_TRIAL = 64 * KiB;

const PROBE_BYTES = 4 * MiB;
const WRITES_AT_ONCE = 4;
/** The fastest pass counts, because the first also allocates space and any may meet other traffic. */
const MOST_PASSES = 4;
const ENOUGH_MS = 500;
/** A probe takes at most this part of a pool, and of what is free. */
const LARGEST_PART = 1 / 16;

interface Trial {
  readonly ended: Promise<void>;
  /** Callers share the trial until then. A trial that hangs for good must not answer for later callers. */
  sharedUntilMs: number;
}

/**
 * Measures the free space and the speed of one directory. It keeps what it found, so that nobody who asks waits for
 * storage.
 */
export class SpaceMonitor {
  private found: { space: Space; atMs: number } | undefined;
  private failure: string | undefined;
  private readonly trials = new Map<number, Trial>();
  private readonly underWay = new Set<{ dueMs: number }>();

  constructor(
    private readonly env: Environment,
    private readonly path: string,
    private readonly probeName: string,
  ) {}

  get space(): Space | undefined {
    return this.found && this.env.clock.nowMs() - this.found.atMs < SPACE_EXPIRES_MS ? this.found.space : undefined;
  }

  /** Why the directory cannot be used now. */
  get problem(): string | undefined {
    return this.hang ?? this.failure;
  }

  get hang(): string | undefined {
    const nowMs = this.env.clock.nowMs();
    return [...this.underWay].some(({ dueMs }) => nowMs >= dueMs) ? `${this.path} does not answer.` : undefined;
  }

  async look(): Promise<void> {
    const { clock, files } = this.env;
    try {
      this.found = { space: await this.watch(LOOK_LIMIT_MS, () => files.space(this.path)), atMs: clock.nowMs() };
      this.failure = undefined;
    } catch (error) {
      this.failure = errorCode(error) === 'ENOENT' ? `${this.path} does not exist.` : `${errorMessage(error)}.`;
    }
  }

  /**
   * Fails unless a file of that size can be made. `look` cannot tell, because storage that is read-only, frozen or over a
   * quota still answers it. Callers that ask at once share one trial, since many trials would themselves fill the storage.
   */
  checkWritable(bytes = 0): Promise<void> {
    const fill = async (file: PoolFile): Promise<void> => {
      if (bytes === 0 || (await file.allocate(bytes))) return;
      await file.write(ZEROES.subarray(0, Math.min(bytes, MOST_WRITTEN_IN_TRIAL)), 0);
    };
    const nowMs = this.env.clock.nowMs();
    const last = this.trials.get(bytes);
    if (last && nowMs < last.sharedUntilMs) return last.ended;
    const trial: Trial = {
      sharedUntilMs: nowMs + PROBE_LIMIT_MS,
      ended: this.withFile(fill).finally(() => (trial.sharedUntilMs = -Infinity)),
    };
    this.trials.set(bytes, trial);
    return trial.ended;
  }

  /** Times durable writes to a temporary file, and returns bytes per second. */
  async probe(capacityBytes: number): Promise<number> {
    const bytes = roundDown(Math.min(PROBE_BYTES, capacityBytes * LARGEST_PART), WRITES_AT_ONCE * BLOCK_BYTES);
    if (bytes > (await this.env.files.freeBytes(this.path)) * LARGEST_PART) throw new ForebayError('it is nearly full');
    return this.withFile((file) => this.timeWrites(file, bytes));
  }

  private withFile<T>(use: (file: PoolFile) => Promise<T>): Promise<T> {
    const { files } = this.env;
    const path = join(this.path, this.probeName);
    return this.watch(PROBE_LIMIT_MS, async () => {
      // Opening would follow a link of that name, and empty its target.
      await files.remove(path);
      const file = await files.open(path, 'create');
      try {
        // The file is removed before it is used. An agent that is killed thus leaves at most an empty file, until its
        // next probe.
        await files.remove(path);
        return await use(file);
      } finally {
        await file.close();
      }
    });
  }

  private async watch<T>(limitMs: number, work: () => Promise<T>): Promise<T> {
    const call = { dueMs: this.env.clock.nowMs() + limitMs };
    this.underWay.add(call);
    try {
      return await work();
    } finally {
      this.underWay.delete(call);
    }
  }

  private timeWrites(file: PoolFile, bytes: number): Promise<number> {
    const { clock } = this.env;
    return withAligned(bytes, async (data) => {
      // Storage that compresses would be too quick with anything else.
      randomFillSync(data);
      const parts = [...pieces(0, bytes, bytes / WRITES_AT_ONCE)];
      const endMs = clock.nowMs() + ENOUGH_MS;
      let bestMs = Infinity;
      for (let pass = 0; pass < MOST_PASSES && (pass === 0 || clock.nowMs() < endMs); pass++) {
        const startMs = clock.nowMs();
        await allEnded(parts.map(([at, length]) => file.write(data.subarray(at, at + length), at)));
        bestMs = Math.min(bestMs, clock.nowMs() - startMs);
      }
      return Math.ceil((1000 * bytes) / Math.max(bestMs, 0.01));
    });
  }
}
