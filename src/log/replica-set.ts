/**
 * The replicas of a log, and the decision to give one up.
 *
 * A call on the log succeeds only if it succeeds on every replica that the catalog lists, because the next owner may
 * recover from any one of those. So a failing replica is first taken out of the catalog, and only then left out of
 * calls.
 */
import type { Files } from '../io/files.js';
import type { Clock } from '../util/clock.js';
import { errorCode, errorMessage, ignore, IoError, isOutOfSpace } from '../util/errors.js';
import { ignoreUnlessNewer } from '../util/format.js';
import { formatDuration } from '../util/units.js';

/** Failover, backfill and repair reach a replica only through this, so they do not depend on where it lives. */
export interface Replica {
  readonly pool: string;
  readonly files: Files;
  readonly directory: string;
  /** A new replica lacks the epochs before this one until it is backfilled. A whole replica has 0. */
  fromEpoch: number;
  /** Fails if the replica is gone, or has a tombstone. */
  check(): Promise<void>;
}

export interface FailoverSettings {
  /** A replica is given up after this many failed calls, or when one call takes this long. */
  readonly tries: number;
  readonly timeoutMs: number;
}

/** A call's age is counted in timer ticks. By the clock, every pool would look slow after this process was paused. */
const TICKS_PER_TIMEOUT = 8;
/** A failed call is retried much sooner than this, so failures that are this far apart are unrelated. */
const FORGET_FAILURES_MS = 10_000;

interface Call {
  readonly replica: Replica;
  ticks: number;
  readonly reject: (error: Error) => void;
}

export class ReplicaSet<Member extends Replica = Replica> {
  /** The replicas that were given up, oldest first. */
  readonly lost: { replica: Member; cause: string }[] = [];
  /**
   * Takes a replica out of the catalog. The owner must set this before it acknowledges anything. While it is unset, as
   * during recovery, nobody retries a failed call. A replica is then given up at its first failure, in memory only.
   */
  delist?(replica: Member, cause: string): Promise<void>;
  private readonly calls = new Set<Call>();
  private readonly failures = new Map<Replica, { count: number; atMs: number }>();
  private readonly judging = new Map<Replica, Promise<void>>();
  /** Only one replica is given up at a time, so that two cannot each be given up in favour of the other. */
  private leaving: Replica | undefined;
  private isTicking = false;

  /** @param members the caller may change these until it makes the first file of its epoch */
  constructor(
    private readonly clock: Clock,
    private readonly settings: FailoverSettings,
    public members: readonly Member[],
  ) {}

  has(replica: Replica): boolean {
    return (this.members as readonly Replica[]).includes(replica);
  }

  /** Makes one call on a replica. If the replica is given up, this fails at once, though the call may still run. */
  call<T>(replica: Replica, start: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (!this.has(replica)) return reject(givenUp(replica));
      const call = { replica, ticks: 0, reject };
      this.calls.add(call);
      if (!this.isTicking) this.scheduleTick();
      start()
        .then(resolve, reject)
        .finally(() => this.calls.delete(call));
    });
  }

  /** Does the same work on several replicas at once. It succeeds if the work did on each that has not been given up. */
  async each<T>(replicas: readonly Member[], work: (replica: Member) => Promise<T>): Promise<T[]> {
    const startedMs = this.clock.nowMs();
    const outcomes = await Promise.allSettled(replicas.map(work));
    // A replica in the format of a newer Forebay has not failed. It may hold what the others have lost, so refuse.
    for (const outcome of outcomes) if (outcome.status === 'rejected') ignoreUnlessNewer(outcome.reason);
    // If the call failed everywhere, no one replica is to blame.
    const hasWorked = outcomes.some((outcome) => outcome.status === 'fulfilled');
    for (const [at, outcome] of outcomes.entries())
      if (hasWorked && outcome.status === 'rejected') await this.blame(replicas[at]!, outcome.reason, startedMs);
    const results: T[] = [];
    const errors: Error[] = [];
    outcomes.forEach((outcome, at) => {
      if (!this.has(replicas[at]!)) return;
      if (outcome.status === 'fulfilled') results.push(outcome.value);
      else errors.push(outcome.reason as Error);
    });
    if (errors.length === 0 && results.length > 0) return results;
    // Callers act on ENOENT, so report it only if every replica says that the file is missing.
    const other = errors.find((it) => errorCode(it) !== 'ENOENT');
    if (other ?? results.length > 0) throw other ?? new IoError('EIO', `a replica lacks a file: ${errors[0]!.message}`);
    throw errors[0] ?? new IoError('ENOENT', 'no replica has the file');
  }

  /** Leaves a replica out of all calls from now on. The caller must have made sure that another one is whole. */
  drop(replica: Member, cause: string): void {
    this.members = this.members.filter((other) => other !== replica);
    this.lost.push({ replica, cause });
    for (const call of this.calls) {
      if (call.replica !== replica) continue;
      this.calls.delete(call);
      call.reject(givenUp(replica));
    }
  }

  /** Gives a replica up at once, provided that another one is whole and still there. */
  abandon(replica: Member, cause: string): Promise<void> {
    return this.judge(replica, cause, () => true);
  }

  /**
   * Counts a failed call against a replica. Lack of space does not count, because a full pool only slows writers. Calls that
   * were in flight together count once, or one hiccup under several records would use up all the tries.
   */
  async blame(replica: Member, error: unknown, startedMs = Infinity): Promise<void> {
    if (isOutOfSpace(error) || !this.has(replica)) return;
    if (!this.delist) return this.abandon(replica, errorMessage(error));
    const [last, atMs] = [this.failures.get(replica), this.clock.nowMs()];
    if (last && startedMs < last.atMs) return;
    const count = last && atMs - last.atMs < FORGET_FAILURES_MS ? last.count + 1 : 1;
    this.failures.set(replica, { count, atMs });
    if (count >= this.settings.tries) void this.abandon(replica, errorMessage(error));
  }

  private scheduleTick(): void {
    const { timeoutMs } = this.settings;
    this.isTicking = true;
    this.clock.after(timeoutMs / TICKS_PER_TIMEOUT, () => {
      for (const call of this.calls) {
        if (call.ticks++ < TICKS_PER_TIMEOUT) continue;
        void this.judge(call.replica as Member, `it did not answer within ${formatDuration(timeoutMs)}`, () =>
          this.calls.has(call),
        );
      }
      this.isTicking = false;
      if (this.calls.size > 0) this.scheduleTick();
    });
  }

  /** Runs one attempt at a time to give a replica up. If that fails, the replica stays and its calls go on failing. */
  private judge(replica: Member, cause: string, isStillFailing: () => boolean): Promise<void> {
    const judging =
      this.judging.get(replica) ??
      this.giveUp(replica, cause, isStillFailing)
        .catch(ignore)
        .finally(() => this.judging.delete(replica));
    this.judging.set(replica, judging);
    return judging;
  }

  private async giveUp(replica: Member, cause: string, isStillFailing: () => boolean): Promise<void> {
    const whole = this.members.filter((other) => other !== replica && other.fromEpoch === 0);
    if (whole.length === 0 || this.leaving) return;
    // Another replica must prove that it is still there. If none answers, the fault is probably this host's.
    // Writes prove nothing, because they also succeed on the open files of a pool that was wiped.
    const survivor = await Promise.any(whole.map((other) => other.check().then(() => other)));
    if (this.leaving || !this.has(replica) || !this.has(survivor) || !isStillFailing()) return;
    // If delisting fails, `leaving` stays set, because the catalog may have stored the change all the same.
    this.leaving = replica;
    if (this.delist) await this.delist(replica, cause);
    this.drop(replica, cause);
    this.leaving = undefined;
  }
}

function givenUp({ pool }: Replica): IoError {
  return new IoError('ENODEV', `the replica in pool ${pool} was given up`);
}
