/** An owner's side of a disk's snapshots and mirror copies. `docs/architecture.md` says how the parts keep them right. */
import type { SharedState } from '../catalog/record.js';
import { pageMapOf } from '../catalog/page-map.js';
import { changeSnapshots, isAttached, NO_HISTORY } from '../catalog/snapshots.js';
import type { History, MirrorCopy } from '../catalog/snapshots.js';
import type { PacedDisk } from '../cluster/pacing.js';
import type { DestageHook } from '../destage/hook.js';
import type { Transfer } from '../destage/transfer.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { BackgroundTask } from '../util/task.js';
import type { RestMs } from '../util/task.js';
import { finishesWithin, Condition } from '../util/clock.js';
import { ForebayError } from '../util/errors.js';
import { BLOCK_BYTES } from '../io/files.js';
import { allEnded } from '../util/parallel.js';
import { roundDown } from '../util/units.js';
import type { LogRecord } from '../log/record.js';
import { Throttle } from '../rate/throttle.js';
import type { Generations, Step } from './generations.js';
import type { Host } from '../host/host.js';
import { MoveSwitch } from '../copy/move-switch.js';
import { MoveCleanup } from '../copy/move-cleanup.js';
import type { ClusterEntry } from '../storage/storage.js';
import { SnapshotStates } from './states.js';
import { SnapshotCreation } from './creation.js';
import { Deletion } from './deletion.js';
import { MirrorPair } from '../copy/mirror-pair.js';
import { Restore } from '../copy/restore.js';
import { openGenerations } from './difference-paths.js';
import { SpaceGate } from '../storage/space-gate.js';
import { StoredHistory } from './stored-history.js';
import { Views } from './views.js';
import { measureMove } from '../copy/image-moves.js';
import type { CopyControl } from '../copy/control.js';
import type { SnapshotControl } from './control.js';
import { withLogFields } from '../util/logger.js';

/** How long a command waits for background work that keeps failing. */
const PATIENCE_MS = 5000;
const PROGRESS_EVERY_MS = 200;

/** A part of a datastore's rate, until it is ended. */
export interface Share {
  readonly throttle: Throttle;
  end(): void;
}

export class SnapshotManager implements DestageHook {
  readonly name: string;
  readonly history: StoredHistory;
  readonly generations: Generations;
  readonly cuts = new SnapshotCreation(this);
  readonly views: Views;
  readonly books: SnapshotStates;
  readonly deletion: Deletion;
  readonly restoration: Restore;
  readonly moveSwitch: MoveSwitch;
  readonly moveCleanup: MoveCleanup;
  readonly pairs = new Map<string, MirrorPair>();
  /** Its work on datastores besides destaging. */
  readonly paced = new Set<PacedDisk>();
  readonly snapshots = snapshotControl(this);
  readonly copies = copyControl(this);
  progressAtMs = 0;
  private readonly tasks = new Set<BackgroundTask>();
  private readonly changed: Condition;
  private readonly spaceGate: SpaceGate;
  private isStarted = false;

  /** @param settings gives the disk's as they are now */
  constructor(
    readonly host: Host,
    readonly entry: ClusterEntry,
    readonly disk: StagedDisk,
    readonly settings: () => SharedState,
  ) {
    const { lease } = disk.log;
    this.name = entry.name;
    this.changed = new Condition(host.env.clock);
    this.spaceGate = new SpaceGate(host);
    this.history = new StoredHistory(host, entry, lease, fitted(entry.record.shared.history ?? NO_HISTORY, disk));
    this.generations = openGenerations(host, entry, disk.parts.image, lease, () => this.history.current.snapshots);
    this.views = new Views(this);
    this.books = new SnapshotStates(this);
    this.deletion = new Deletion(this);
    this.restoration = new Restore(this);
    this.moveSwitch = new MoveSwitch(this);
    this.moveCleanup = new MoveCleanup(this);
    this.history.onChange = () => this.follow();
    this.follow();
    disk.destager.hooks.add(this);
  }

  /** Why some of its background work does not get on. */
  get failure(): BackgroundTask['failure'] {
    return [...this.tasks].find((task) => task.failure)?.failure;
  }

  get needsRounds(): boolean {
    const { snapshots, mirrors } = this.history.current;
    return snapshots.length + mirrors.length > 0;
  }

  /** It does no more work, and a command should go to the next owner. */
  get isOver(): boolean {
    return this.history.isClosed || this.disk.isDestagingStopped;
  }

  /** Before any write: it takes the number of a record that the log has lost, and must stay out of the snapshots. */
  async storeMovedPositions(): Promise<void> {
    const stored = this.entry.record.shared.history?.snapshots ?? [];
    if (stored.some(({ state, sequence }) => state === 'staged' && sequence > this.disk.log.nextSequence))
      await this.history.change((now) => ({ ...now }));
  }

  /** Without this it does only what destaging needs. */
  start(): void {
    this.isStarted = true;
    for (const task of this.tasks) task.start();
  }

  endOfRound({ sequence }: LogRecord): number {
    if (this.history.isClosed) return sequence;
    let end = this.cuts.firstGate;
    for (const it of this.history.current.snapshots) {
      // A copy must not get what follows its split, and whether there is one is not known yet.
      const isUndecidedSplit = it.isPending && it.splits !== undefined && !it.isDeleting;
      if (isUndecidedSplit) end = Math.min(end, it.state === 'staged' ? it.sequence : sequence);
      else if (it.state === 'staged' && it.sequence > sequence) end = Math.min(end, it.sequence);
    }
    if (![...this.pairs.values()].some((pair) => pair.isSavingUp(sequence))) return end;
    this.progressAtMs = this.host.env.clock.nowMs();
    return sequence;
  }

  async beforeRound({ records, operations }: Transfer): Promise<Step> {
    const { failure, isOutOfSpace } = this.disk.destager;
    if (isOutOfSpace) await this.spaceGate.pass(pageMapOf(this.entry.record).parts, failure);
    return this.generations.preserve(records[0]!.sequence, operations);
  }

  async afterRound(transfer: Transfer): Promise<void> {
    await allEnded([...this.pairs.values()].map((pair) => pair.repeat(transfer)));
  }

  advanced(): void {
    if (this.history.current.snapshots.length > 0) this.books.task.wake();
  }

  /** @param what ends the sentence "cannot ..." */
  addTask(what: string, step: () => Promise<RestMs>): BackgroundTask {
    const task = new BackgroundTask(withLogFields(this.host.env, { disk: this.name }), what, step);
    this.tasks.add(task);
    if (this.isStarted) queueMicrotask(() => task.start());
    return task;
  }

  removeTask(task: BackgroundTask): void {
    void task.stop();
    this.tasks.delete(task);
  }

  addThrottle(datastore: string): Share {
    const throttle = new Throttle(this.host.env.clock, this.host.storage.datastore(datastore).maxRate);
    const paced = { datastore, pools: [], disk: throttle };
    this.paced.add(paced);
    return { throttle, end: () => this.paced.delete(paced) };
  }

  /** Waits for background work, but not for long once that fails. */
  async until(isDone: () => boolean, task: Pick<BackgroundTask, 'failure'> | undefined): Promise<void> {
    const { clock } = this.host.env;
    const startedMs = clock.nowMs();
    while (!isDone()) {
      if (this.isOver) throw new ForebayError(`disk ${this.name} was closed meanwhile. Its next owner carries on.`);
      const { failure } = task ?? {};
      if (failure && clock.nowMs() - Math.max(failure.sinceMs, startedMs) >= PATIENCE_MS)
        throw new ForebayError(`${failure.message.replace(/\.$/, '')}. The agent keeps trying.`);
      await this.changed.wait(PROGRESS_EVERY_MS);
    }
  }

  /** For a command's change to the catalog, which is tried for ever. */
  async promptly<T>(storing: Promise<T>): Promise<T> {
    if (await finishesWithin(this.host.env.clock, this.host.config.ioTimeoutMs, storing)) return storing;
    throw new ForebayError('storage does not answer. The command may still be carried out once it does.');
  }

  /** Resolves once nothing more is asked of the disk's image. */
  async close(): Promise<void> {
    this.history.isClosed = true;
    for (const task of this.tasks) void task.stop();
    this.cuts.close();
    this.views.close();
    this.changed.notify();
    const parts = [this.generations.files, this.moveSwitch, ...this.pairs.values()];
    await Promise.allSettled(parts.map((it) => it.close()));
  }

  private follow(): void {
    for (const [id, pair] of this.pairs) {
      if (this.history.mirror(id)) continue;
      this.pairs.delete(id);
      void pair.close();
    }
    for (const { id } of this.history.current.mirrors)
      if (!this.pairs.has(id)) this.pairs.set(id, new MirrorPair(this, id));
    for (const task of this.tasks) task.wake();
    this.disk.destager.hurry();
    this.changed.notify();
  }
}

/** The disk may have grown since it was last open, and its log may have lost a last record to damage. */
function fitted(history: History, { log, sizeBytes }: StagedDisk): History {
  const grown = (mirror: MirrorCopy): MirrorCopy => {
    if (!isAttached(mirror) || mirror.until || mirror.sizeBytes >= sizeBytes) return mirror;
    const copiedBytes = roundDown(mirror.copiedBytes, BLOCK_BYTES);
    return { ...mirror, state: 'copying', sizeBytes, copiedBytes };
  };
  const cut = changeSnapshots(history, (it) => ({ sequence: Math.min(it.sequence, log.nextSequence) }));
  return { ...cut, mirrors: history.mirrors.map(grown) };
}

function snapshotControl(it: SnapshotManager): SnapshotControl {
  return {
    get history() {
      return it.history.current;
    },
    get reachMs() {
      return it.cuts.reachMs;
    },
    get failure() {
      return it.failure?.message;
    },
    get isOver() {
      return it.isOver;
    },
    list: () =>
      it.history.current.snapshots.map((one) => ({
        ...one,
        usedBytes: it.generations.files.peek(one)?.usedBytes ?? one.usedBytes,
      })),
  };
}

function copyControl(it: SnapshotManager): CopyControl {
  return {
    get hasSwitched() {
      return it.moveSwitch.hasSwitched;
    },
    get isRestoring() {
      return it.restoration.isBarring;
    },
    moveProgress: () => measureMove(it),
  };
}
