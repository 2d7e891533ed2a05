/**
 * A disk and one copy of it, whether that is a mirror, a clone or a move. The pair's task takes the copy through the
 * states that the history stores:
 *
 *     copying -> current -> splitting -> split        and from the first two: deleting
 *
 * While it is `copying`, the task fills it from front to back between destage rounds. From the start, every round is
 * also repeated on it, so the part that is filled stays equal to the image. `until` names the snapshot at which it is
 * to stop following the disk and become a disk itself. A move ends at `current`, where `MoveSwitch` takes over.
 */
import { comparePageMaps, pageMapOf, stretchesOf, unspanned, type PageMap } from '../catalog/page-map.js';
import {
  changeMirror,
  FROM_THE_START,
  isAttached,
  isBefore,
  withoutMirror,
  type History,
  type MirrorCopy,
  type Snapshot,
} from '../catalog/snapshots.js';
import type { Image } from '../datastore/file-device.js';
import type { Transfer } from '../destage/transfer.js';
import { THROTTLED_REST_MS } from '../rate/throttle.js';
import type { DiskContext } from '../snapshot/background-work.js';
import type { SnapshotViews } from '../snapshot/views.js';
import { SpaceGate } from '../storage/space-gate.js';
import { timedOut } from '../util/call-limiter.js';
import { finishesWithin } from '../util/clock.js';
import { assert, errorMessage, ForebayError, isBug } from '../util/errors.js';
import { RangeSet } from '../util/range-set.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import { CopyImage } from './copy-image.js';
import { PageCopier, STORE_PROGRESS_EVERY_MS } from './page-copier.js';
import { RateShares } from './rate-shares.js';
import { registerCopy } from './register-copy.js';

/** While its guest is writing, a move rests this many times as long as each step took. */
const RESTS_PER_STEP = 7;
const LONGEST_REST_MS = 1000;

export interface PairNeeds extends DiskContext {
  readonly views: Pick<SnapshotViews, 'device' | 'since'>;
}

/** One pass of the copier. It is replaced when the copy has to start again, or gets a snapshot to read from. */
interface Run {
  readonly copier: PageCopier;
  /** The snapshot that the copier reads. Without one it reads the image. */
  readonly until: string | undefined;
  storedAtMs: number;
}

export class MirrorPair {
  readonly task: BackgroundTask;
  private readonly image: CopyImage;
  private readonly spaceGate: SpaceGate;
  /** `arriving` maps the copy's pages. A move copies only those that change files, and `leaving` maps their source. */
  private readonly pageMaps: { arriving: PageMap; leaving?: PageMap };
  private run: Run | undefined;
  /** Rounds have their own share of the rate, because a copier always has work and would otherwise starve them. */
  private shares: { copying: RateShares; rounds: RateShares } | undefined;
  private failingSinceMs: number | undefined;
  private isStartingAgain = false;

  constructor(
    private readonly needs: PairNeeds,
    private readonly id: string,
  ) {
    const { move, name } = this.mirror;
    this.pageMaps = move ? comparePageMaps(pageMapOf(needs.entry.record), move) : { arriving: unspanned(this.mirror) };
    this.image = new CopyImage(needs, this.pageMaps.arriving, this.mirror);
    this.spaceGate = new SpaceGate(needs);
    this.task = needs.work.tasks.add(move ? 'move the image' : `keep mirror ${name}`, () => this.step());
  }

  get copiedBytes(): number {
    return this.run?.copier.copiedBytes ?? this.mirror.copiedBytes;
  }

  private get mirror(): MirrorCopy {
    const mirror = this.needs.history.mirror(this.id);
    assert(mirror !== undefined, 'a copy is in the history for as long as it is worked on');
    return mirror;
  }

  /** How long destaging waits for a failing copy. The guest may be waiting too, and its requests must not time out. */
  private get patienceMs(): number {
    return this.needs.config.ioTimeoutMs / 2;
  }

  private get throttles(): NonNullable<MirrorPair['shares']> {
    const { arriving, leaving } = this.pageMaps;
    return (this.shares ??= {
      copying: new RateShares(this.needs.work, leaving ? [arriving, leaving] : [arriving]),
      rounds: new RateShares(this.needs.work, [arriving]),
    });
  }

  /** Whether a round has to wait for the rate of the copy's datastore. */
  isWaitingForRate(sequence: number): boolean {
    return this.needsRound(sequence) && this.throttles.rounds.isInDebt;
  }

  /**
   * Writes a round to the copy. A failure fails the round, which the destager retries. When patience runs out, the copy
   * is set to start again instead. The catalog has that before the checkpoint moves, so no owner takes the copy for
   * current.
   */
  async repeat(transfer: Transfer): Promise<void> {
    const { clock, logger } = this.needs.env;
    if (!this.needsRound(transfer.sequence)) return;
    const { mirror } = this;
    const { rounds } = this.throttles;
    const giveUpAtMs = (this.failingSinceMs ??= clock.nowMs()) + this.patienceMs;
    try {
      const repeating = this.image.use((target) => transfer.repeatOn(target));
      if (!(await finishesWithin(clock, this.patienceMs, repeating))) {
        transfer.abandon();
        throw timedOut(`datastore ${mirror.datastore}`, this.patienceMs);
      }
      for (const { kind, offset, length } of transfer.operations) if (kind === 'write') rounds.spend(length, offset);
    } catch (error) {
      if (isBug(error)) throw error;
      const what = mirror.move ? 'where the disk is moving to' : `${mirror.image}, the image of mirror ${mirror.name}`;
      const cause = `cannot write to ${what}: ${errorMessage(error)}`;
      if (clock.nowMs() < giveUpAtMs) throw new ForebayError(cause);
      logger.error({ cause }, 'a copy has missed some writes, and will be filled again from the start');
      await this.startAgain();
    }
    this.failingSinceMs = undefined;
  }

  /**
   * For work on the copy that holds up destaging, because the caller has the source's lock. Work that times out goes
   * on, but cannot overwrite newer data: the copy gets its next round only after that work has ended.
   */
  async useWithinLimit<T>(work: (target: Image) => Promise<T>): Promise<T> {
    const working = this.image.use(work);
    if (await finishesWithin(this.needs.env.clock, this.patienceMs, working)) return working;
    throw timedOut('a datastore', this.patienceMs);
  }

  close(): Promise<void> {
    void this.task.stop();
    this.releaseShares();
    return this.image.close();
  }

  /** A copy that has yet to be filled from the start needs no rounds, so its datastore can be down without harm. */
  private needsRound(sequence: number): boolean {
    const { state, isClone, isBlank, base, until } = this.mirror;
    const last = this.needs.history.snapshot(until);
    if (isClone || (last && isBefore(last, sequence))) return false;
    return state === 'current' || (state === 'copying' && (!!isBlank || !!base || this.copiedBytes > 0));
  }

  private async startAgain(): Promise<void> {
    const { history } = this.needs;
    this.run = undefined;
    this.isStartingAgain = true;
    await history.change((now) => {
      const latest = history.mirror(this.id);
      return latest && isAttached(latest) ? changeMirror(now, this.id, FROM_THE_START) : now;
    });
    this.isStartingAgain = false;
  }

  private async step(): Promise<RestMs> {
    const { history } = this.needs;
    const { mirror } = this;
    const until = history.snapshot(mirror.until);
    if (!isAttached(mirror)) this.releaseShares();
    if (mirror.state === 'copying') return this.copy(mirror);
    if (mirror.state === 'current' && until) await this.detach(until);
    else if (mirror.state === 'splitting') await registerCopy(this.needs, mirror, until);
    else if (mirror.state === 'deleting' && mirror.move) await history.change((now) => this.withoutMove(now));
    else if (mirror.state === 'deleting') {
      await this.image.remove();
      await history.change((now) => withoutMirror(now, this.id));
    }
    return undefined;
  }

  private async copy(mirror: MirrorCopy): Promise<RestMs> {
    const { disk, env, history } = this.needs;
    const { clock } = env;
    const throttle = this.throttles.copying;
    throttle.expect(this.task.failure ? 0 : mirror.sizeBytes - this.copiedBytes);
    if (throttle.isInDebt) return THROTTLED_REST_MS;
    if (this.task.failure) await this.spaceGate.pass(this.pageMaps.arriving.parts, this.task.failure.message);
    // This opens the copy before the source's lock is taken, so that a datastore that hangs does not hold up destaging.
    await this.image.use(() => Promise.resolve());
    const { run } = this;
    if (!run || run.until !== mirror.until) return this.startRun(mirror, throttle);
    const { copier } = run;
    const tookMs = copier.isDone ? 0 : await this.copyStep(run);
    // The guest counts as writing if it wrote shortly before the step, since the step may have held up its next write.
    const isYielding = mirror.move && clock.nowMs() - disk.parts.backlog.writtenAtMs < 2 * tookMs;
    if (!copier.isDone && clock.nowMs() - run.storedAtMs < STORE_PROGRESS_EVERY_MS)
      return isYielding ? Math.min(tookMs * RESTS_PER_STEP, LONGEST_REST_MS) : 0;
    if (copier.isDone) await this.image.matchSource();
    run.storedAtMs = clock.nowMs();
    const progress: Partial<MirrorCopy> = {
      copiedBytes: copier.copiedBytes,
      ...(copier.isDone && { state: 'current', isBlank: undefined, base: undefined }),
    };
    await history.change((now) =>
      this.run === run && this.mirror.state === 'copying' ? changeMirror(now, this.id, progress) : now,
    );
    if (copier.isDone) throttle.expect(0);
    return 0;
  }

  private async startRun(mirror: MirrorCopy, throttle: RateShares): Promise<RestMs> {
    const { disk, views } = this.needs;
    const { base, until, isBlank } = mirror;
    const moving = mirror.move && new RangeSet(stretchesOf(this.pageMaps.arriving, 0, disk.sizeBytes));
    const only = base === undefined ? moving : await views.since(base);
    const target = await this.image.use((opened) => Promise.resolve(opened));
    if (this.mirror !== mirror || this.isStartingAgain) return THROTTLED_REST_MS;
    const source = until === undefined ? disk.parts.image : views.device(until);
    const copier = new PageCopier({ source, target, fromBytes: this.copiedBytes, only, isBlank, throttle });
    this.run = { copier, until, storedAtMs: this.needs.env.clock.nowMs() };
    return 0;
  }

  /** Copies one step. The image is read under its lock, between rounds. Returns how long that held up destaging. */
  private async copyStep(run: Run): Promise<number> {
    const { disk, env, views } = this.needs;
    const { copier } = run;
    if (run.until) {
      // The snapshot is opened before the copy is taken. Opening waits for the round that is under way, and that round
      // may be waiting for the copy, so the other order would deadlock.
      await views.device(run.until).read(0, 0);
      return this.image.use(() => copier.step()).then(() => 0);
    }
    return disk.destager.underLock(async () => {
      const startedMs = env.clock.nowMs();
      if (this.run !== run || this.mirror.until || this.mirror.state !== 'copying') return 0;
      await this.useWithinLimit(() => copier.step()).catch((error: unknown) => {
        if (copier.copiedBytes === 0) this.run = undefined;
        throw error;
      });
      return env.clock.nowMs() - startedMs;
    });
  }

  /** Takes a cancelled move off the list, and lists its files and pages for `MoveCleanup`. */
  private withoutMove(history: History): History {
    const { datastore, files = [], move } = this.mirror;
    const { parts } = pageMapOf(this.needs.entry.record);
    const made = move!.parts.filter(({ image }) => !parts.some((it) => it.image === image));
    return {
      ...withoutMirror(history, this.id),
      stale: [...(history.stale ?? []), ...made, ...files.map((image) => ({ datastore, image }))],
      hasVacatedPages: parts.length > 1,
    };
  }

  /** Waits until the copy has all of its snapshot, and stores that the source will never write to it again. */
  private async detach(until: Snapshot): Promise<void> {
    const { disk, history } = this.needs;
    if (until.state === 'staged' && !this.mirror.isClone) await disk.destager.drain(until.sequence);
    // Getting the lock shows that no earlier owner is still writing, and the flush shows that the file is still there.
    await this.image.use((target) => target.flush());
    await history.change((now) =>
      this.mirror.state === 'current' ? changeMirror(now, this.id, { state: 'splitting' }) : now,
    );
    if (this.mirror.state === 'splitting') await this.image.close();
  }

  private releaseShares(): void {
    for (const share of Object.values(this.shares ?? {})) share.release();
    this.shares = undefined;
  }
}
