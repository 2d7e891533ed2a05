/** The copies of a mirrored log, and the decision to give one up. `docs/architecture.md` has the protocol. */
import type { Clock } from '../util/clock.js';
import { errorCode, errorMessage, ignore, IoError, isOutOfSpace } from '../util/errors.js';
import type { Files } from '../io/files.js';
import { ignoreUnlessNewer } from '../util/format.js';
import { formatDuration } from '../util/units.js';

export interface Replica {
  readonly pool: string;
  readonly files: Files;
  readonly directory: string;
  /** It lacks the epochs before this one. A whole copy has 0. */
  fromEpoch: number;
  /** Fails unless it is still there, and may be trusted. */
  check(): Promise<void>;
}

export interface FailoverSettings {
  /** A copy is given up after this many failed calls, or when one call takes this long. */
  readonly tries: number;
  readonly timeoutMs: number;
}

/** A call's age is counted in looks at it, so that a pause of this process is not held against a pool. */
const LOOKS_PER_TIMEOUT = 8;
/** Retries come far more often, so failures that are this far apart have nothing to do with each other. */
const FORGET_FAILURES_MS = 10_000;

interface Call {
  readonly copy: Replica;
  looks: number;
  readonly reject: (error: Error) => void;
}

export class ReplicaSet<Member extends Replica = Replica> {
  /** Those that were given up, oldest first. */
  readonly lost: { copy: Member; cause: string }[] = [];
  /**
   * Takes a copy out of the catalog. It must be set while anything can be acknowledged. Until then nobody tries a failed
   * call again, so a copy is given up at its first failure, and only as far as this process is concerned.
   */
  delist?(copy: Member, cause: string): Promise<void>;
  private readonly calls = new Set<Call>();
  private readonly failures = new Map<Replica, { count: number; atMs: number }>();
  private readonly judging = new Map<Replica, Promise<void>>();
  private leaving: Replica | undefined;
  private isLooking = false;

  /** @param copies the caller may add to these while it has no file of the next epoch */
  constructor(
    private readonly clock: Clock,
    private readonly settings: FailoverSettings,
    public copies: readonly Member[],
  ) {}

  has(copy: Replica): boolean {
    return (this.copies as readonly Replica[]).includes(copy);
  }

  /** One call on a copy's storage. It fails as soon as the copy is given up, and may then still be running. */
  call<T>(copy: Replica, start: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (!this.has(copy)) return reject(givenUp(copy));
      const call = { copy, looks: 0, reject };
      this.calls.add(call);
      if (!this.isLooking) this.lookLater();
      start()
        .then(resolve, reject)
        .finally(() => this.calls.delete(call));
    });
  }

  /** Does the same to several copies at once. It succeeds if it did on all that have not been given up. */
  async each<T>(copies: readonly Member[], work: (copy: Member) => Promise<T>): Promise<T[]> {
    const outcomes = await Promise.allSettled(copies.map(work));
    // A copy that a newer version has written has not failed, and may hold what the others have lost.
    for (const outcome of outcomes) if (outcome.status === 'rejected') ignoreUnlessNewer(outcome.reason);
    const hasWorked = outcomes.some((outcome) => outcome.status === 'fulfilled');
    for (const [at, outcome] of outcomes.entries())
      if (hasWorked && outcome.status === 'rejected') await this.blame(copies[at]!, outcome.reason);
    const results: T[] = [];
    const errors: Error[] = [];
    outcomes.forEach((outcome, at) => {
      if (!this.has(copies[at]!)) return;
      if (outcome.status === 'fulfilled') results.push(outcome.value);
      else errors.push(outcome.reason as Error);
    });
    if (errors.length === 0 && results.length > 0) return results;
    // A file counts as missing only if no copy might have it.
    const other = errors.find((it) => errorCode(it) !== 'ENOENT');
    if (other ?? results.length > 0) throw other ?? new IoError('EIO', `a copy lacks a file: ${errors[0]!.message}`);
    throw errors[0] ?? new IoError('ENOENT', 'no copy has the file');
  }

  /** Leaves a copy out from now on. Another one must be whole. */
  drop(copy: Member, cause: string): void {
    this.copies = this.copies.filter((other) => other !== copy);
    this.lost.push({ copy, cause });
    for (const call of this.calls) {
      if (call.copy !== copy) continue;
      this.calls.delete(call);
      call.reject(givenUp(copy));
    }
  }

  /** Gives a copy up at once, provided that another one is whole and still there. */
  abandon(copy: Member, cause: string): Promise<void> {
    return this.judge(copy, cause, () => true);
  }

  /** Counts a failed call against a copy. A full pool has not failed: it holds writers back. */
  async blame(copy: Member, error: unknown): Promise<void> {
    if (isOutOfSpace(error) || !this.has(copy)) return;
    if (!this.delist) return this.abandon(copy, errorMessage(error));
    const [last, atMs] = [this.failures.get(copy), this.clock.nowMs()];
    const count = last && atMs - last.atMs < FORGET_FAILURES_MS ? last.count + 1 : 1;
    this.failures.set(copy, { count, atMs });
    if (count >= this.settings.tries) void this.abandon(copy, errorMessage(error));
  }

  private lookLater(): void {
    const { timeoutMs } = this.settings;
    this.isLooking = true;
    this.clock.after(timeoutMs / LOOKS_PER_TIMEOUT, () => {
      for (const call of this.calls) {
        if (call.looks++ < LOOKS_PER_TIMEOUT) continue;
        void this.judge(call.copy as Member, `it did not answer within ${formatDuration(timeoutMs)}`, () =>
          this.calls.has(call),
        );
      }
      this.isLooking = false;
      if (this.calls.size > 0) this.lookLater();
    });
  }

  private judge(copy: Member, cause: string, isStillSo: () => boolean): Promise<void> {
    const judging =
      this.judging.get(copy) ??
      this.giveUp(copy, cause, isStillSo)
        .catch(ignore)
        .finally(() => this.judging.delete(copy));
    this.judging.set(copy, judging);
    return judging;
  }

  private async giveUp(copy: Member, cause: string, isStillSo: () => boolean): Promise<void> {
    const whole = this.copies.filter((other) => other !== copy && other.fromEpoch === 0);
    if (whole.length === 0 || this.leaving) return;
    // If all are silent, this host is the one in trouble. And writes succeed on the open files of a pool that was wiped.
    const survivor = await Promise.any(whole.map((other) => other.check().then(() => other)));
    if (this.leaving || !this.has(copy) || !this.has(survivor) || !isStillSo()) return;
    // This stays set if the catalog refuses, since it may then have changed all the same.
    this.leaving = copy;
    if (this.delist) await this.delist(copy, cause);
    this.drop(copy, cause);
    this.leaving = undefined;
  }
}

function givenUp({ pool }: Replica): IoError {
  return new IoError('ENODEV', `the copy in pool ${pool} was given up`);
}
