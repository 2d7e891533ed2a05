/** A disk and one copy of it. The copy is filled page by page, and gets every destage round that the image gets. */
import { comparePageMaps, pageMapOf, stretchesOf, unspanned } from '../catalog/page-map.js';
import type { PageMap } from '../catalog/page-map.js';
import { changeMirror, FROM_THE_START, isAttached, isReached } from '../catalog/snapshots.js';
import type { History, MirrorCopy, Snapshot } from '../catalog/snapshots.js';
import type { Transfer } from '../destage/transfer.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import type { Image } from '../datastore/file-device.js';
import { timedOut } from '../util/call-limiter.js';
import { RangeSet } from '../util/range-set.js';
import { THROTTLED_REST_MS } from '../rate/throttle.js';
import { PageCopier, STORE_PROGRESS_EVERY_MS } from './page-copier.js';
import { CopyImage } from './copy-image.js';
import { registerCopy } from './copy-disk.js';
import type { SnapshotManager } from '../snapshot/manager.js';
import { RateShares } from './rate-shares.js';
import { SpaceGate } from '../storage/space-gate.js';

/** While its guest is writing, a move rests this many times as long as each step took. */
const RESTS_PER_STEP = 7;
const LONGEST_REST_MS = 1000;

export class MirrorPair {
  readonly task: BackgroundTask;
  private readonly image: CopyImage;
  private readonly spaceGate: SpaceGate;
  /** Where the copy has its pages. For a move, only those that change files, and also where they come from. */
  private readonly routes: { arriving: PageMap; leaving?: PageMap };
  /** `until` is the snapshot that it reads, in place of the image. */
  private run: { copier: PageCopier; until: string | undefined; storedAtMs: number } | undefined;
  /** Two, or a copier that always has work would starve the rounds. */
  private shares: { copying: RateShares; rounds: RateShares } | undefined;
  private failingSinceMs: number | undefined;
  private isStartingAgain = false;

  constructor(
    private readonly keeper: SnapshotManager,
    private readonly id: string,
  ) {
    const { move, name } = this.mirror;
    this.routes = move ? comparePageMaps(pageMapOf(keeper.entry.record), move) : { arriving: unspanned(this.mirror) };
    this.image = new CopyImage(keeper, this.routes.arriving, this.mirror);
    this.spaceGate = new SpaceGate(keeper.host);
    this.task = keeper.addTask(move ? 'move the image' : `keep mirror ${name}`, () => this.step());
  }

  get copiedBytes(): number {
    return this.run?.copier.copiedBytes ?? this.mirror.copiedBytes;
  }

  private get mirror(): MirrorCopy {
    return this.keeper.history.mirror(this.id)!;
  }

  /** The source's guest waits for a copy that fails, but never so long that its requests time out. */
  private get patienceMs(): number {
    return this.keeper.host.config.ioTimeoutMs / 2;
  }

  private get throttles(): NonNullable<MirrorPair['shares']> {
    const { arriving, leaving } = this.routes;
    return (this.shares ??= {
      copying: new RateShares(this.keeper, leaving ? [arriving, leaving] : [arriving]),
      rounds: new RateShares(this.keeper, [arriving]),
    });
  }

  /** Whether a round has to wait for the rate of the copy's datastore. */
  isSavingUp(sequence: number): boolean {
    return this.needs(sequence) && this.throttles.rounds.isInDebt;
  }

  /** A copy that misses a round is started again, and the catalog has that before the checkpoint moves. */
  async repeat(transfer: Transfer): Promise<void> {
    const { host, name } = this.keeper;
    const { clock, logger } = host.env;
    if (!this.needs(transfer.records[0]!.sequence)) return;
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
      const what = mirror.move ? 'where the disk is moving to' : `${mirror.image}, the image of mirror ${mirror.name}`;
      const cause = `cannot write to ${what}: ${errorMessage(error)}`;
      if (clock.nowMs() < giveUpAtMs) throw new ForebayError(cause);
      logger.error({ disk: name, cause }, 'a copy has fallen behind, and will be made again');
      await this.startAgain();
    }
    this.failingSinceMs = undefined;
  }

  /** For work on the copy under the source's lock. Work that is given up still comes before the next round in the copy. */
  async patiently<T>(work: (target: Image) => Promise<T>): Promise<T> {
    const working = this.image.use(work);
    if (await finishesWithin(this.keeper.host.env.clock, this.patienceMs, working)) return working;
    throw timedOut('a datastore', this.patienceMs);
  }

  close(): Promise<void> {
    this.keeper.removeTask(this.task);
    this.endShares();
    return this.image.close();
  }

  /** A copy that is to be filled from the start needs no rounds, so a datastore that is down holds nothing up. */
  private needs(sequence: number): boolean {
    const { state, isClone, isBlank, base, until } = this.mirror;
    const last = this.keeper.history.snapshot(until);
    if (isClone || (last && isReached(last, sequence))) return false;
    return state === 'current' || (state === 'copying' && (!!isBlank || !!base || this.copiedBytes > 0));
  }

  private async startAgain(): Promise<void> {
    const { history } = this.keeper;
    this.run = undefined;
    this.isStartingAgain = true;
    await history.change((now) => {
      const latest = history.mirror(this.id);
      return latest && isAttached(latest) ? changeMirror(now, this.id, FROM_THE_START) : now;
    });
    this.isStartingAgain = false;
  }

  private async step(): Promise<RestMs> {
    const { history } = this.keeper;
    const { mirror } = this;
    const until = history.snapshot(mirror.until);
    if (!isAttached(mirror)) this.endShares();
    if (mirror.state === 'copying') return this.copy(mirror);
    if (mirror.state === 'current' && until) await this.detach(until);
    else if (mirror.state === 'splitting') await registerCopy(this.keeper, mirror, until);
    else if (mirror.state === 'deleting' && mirror.move) await history.change((now) => this.withoutMove(now));
    else if (mirror.state === 'deleting') {
      await this.image.remove();
      await history.change((now) => ({ ...now, mirrors: now.mirrors.filter(({ id }) => id !== this.id) }));
    }
    return undefined;
  }

  private async copy(mirror: MirrorCopy): Promise<RestMs> {
    const { disk, history, host } = this.keeper;
    const { clock } = host.env;
    const throttle = this.throttles.copying;
    throttle.expect(this.task.failure ? 0 : mirror.sizeBytes - this.copiedBytes);
    if (throttle.isInDebt) return THROTTLED_REST_MS;
    if (this.task.failure) await this.spaceGate.pass(this.routes.arriving.parts, this.task.failure.message);
    // Outside the source's lock, where a datastore that hangs holds nothing up.
    await this.image.use(() => Promise.resolve());
    const { run } = this;
    if (!run || run.until !== mirror.until) return this.plan(mirror, throttle);
    const { copier } = run;
    const tookMs = copier.isDone ? 0 : await this.copyPage(run);
    // The step itself may have held up the guest's next write.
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

  private async plan(mirror: MirrorCopy, throttle: RateShares): Promise<RestMs> {
    const { disk, views } = this.keeper;
    const { base, until, isBlank } = mirror;
    const moving = mirror.move && new RangeSet(stretchesOf(this.routes.arriving, 0, disk.sizeBytes));
    const only = base === undefined ? moving : await views.since(base);
    const target = await this.image.use((opened) => Promise.resolve(opened));
    if (this.mirror !== mirror || this.isStartingAgain) return THROTTLED_REST_MS;
    const source = until === undefined ? disk.parts.image : views.device(until);
    const copier = new PageCopier({ source, target, fromBytes: this.copiedBytes, only, isBlank, throttle });
    this.run = { copier, until, storedAtMs: this.keeper.host.env.clock.nowMs() };
    return 0;
  }

  /** The image is read between rounds. Gives how long that held them up. */
  private async copyPage(run: NonNullable<MirrorPair['run']>): Promise<number> {
    const { disk, host, views } = this.keeper;
    const { copier } = run;
    if (run.until) {
      // Opening a snapshot waits for the round that is under way, which may be waiting for the copy.
      await views.device(run.until).read(0, 0);
      return this.image.use(() => copier.step()).then(() => 0);
    }
    return disk.destager.underLock(async () => {
      const startedMs = host.env.clock.nowMs();
      if (this.run !== run || this.mirror.until || this.mirror.state !== 'copying') return 0;
      await this.patiently(() => copier.step()).catch((error: unknown) => {
        if (copier.copiedBytes === 0) this.run = undefined;
        throw error;
      });
      return host.env.clock.nowMs() - startedMs;
    });
  }

  /** The files that were made for a move that is cancelled are left to be removed. */
  private withoutMove(history: History): History {
    const { datastore, files = [], move } = this.mirror;
    const { parts } = pageMapOf(this.keeper.entry.record);
    const made = move!.parts.filter(({ image }) => !parts.some((it) => it.image === image));
    return {
      ...history,
      mirrors: history.mirrors.filter(({ id }) => id !== this.id),
      stale: [...(history.stale ?? []), ...made, ...files.map((image) => ({ datastore, image }))],
      hasVacatedPages: parts.length > 1,
    };
  }

  private async detach(until: Snapshot): Promise<void> {
    const { disk, history } = this.keeper;
    if (until.state === 'staged' && !this.mirror.isClone) await disk.destager.drain(until.sequence);
    // The lock shows that no earlier owner is still writing, and the flush that the file is still there.
    await this.image.use((target) => target.flush());
    await history.change((now) =>
      this.mirror.state === 'current' ? changeMirror(now, this.id, { state: 'splitting' }) : now,
    );
    if (this.mirror.state === 'splitting') await this.image.close();
  }

  private endShares(): void {
    for (const share of Object.values(this.shares ?? {})) share.end();
    this.shares = undefined;
  }
}
