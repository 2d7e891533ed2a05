import { isDeepStrictEqual } from 'node:util';
import { CatalogConflictError, type ClusterEntry } from '../catalog/catalog.js';
import { datastoresOf, pageMapOf } from '../catalog/page-map.js';
import type { RecordWriter } from '../catalog/record-writer.js';
import type { Owner, SharedState } from '../catalog/record.js';
import { Copies } from '../copy/copies.js';
import type { HottestPages } from '../copy/image-moves.js';
import type { Image } from '../datastore/file-device.js';
import type { DestageHook } from '../destage/hook.js';
import { applyShare, flowOf, type Flow, type FlowShare, type PacedDisk } from '../rate/flow.js';
import type { Load } from '../rate/governor.js';
import { NO_RATE } from '../rate/share.js';
import { DiskReplicas } from '../replica/disk-replicas.js';
import type { ReplicatedLog } from '../replica/replicated-log.js';
import type { Replication } from '../replica/replication.js';
import { Snapshots } from '../snapshot/snapshots.js';
import { GroupMember } from '../staging/consistency-group.js';
import type { Scrubbed } from '../staging/scrub.js';
import type { DiskPolicy, StagedDisk } from '../staging/staged-disk.js';
import { finishesWithin } from '../util/clock.js';
import { assert, ignore, UsageError } from '../util/errors.js';
import { formatSize } from '../util/units.js';
import type { DiskControl } from './control.js';
import { findStorage } from './find-storage.js';
import type { EngineNeeds } from './needs.js';
import { OpenDisk, type DiskScope } from './open-disk.js';
import { checkImageCanGrow, growImage } from './resize.js';
import { Rest } from './rest.js';
import { SettingsStore } from './settings-store.js';
import { fieldsFor, fieldsToUndo, policyOf, type SettingsChange, type StoredChange } from './settings.js';
import { SpanRates } from './span-rates.js';
import type { VmGroups } from './vm-groups.js';

/** Requests wait while a disk changes hands, so closing does not wait longer than this for a datastore that hangs. */
const CLOSE_LIMIT_MS = 200;

/** What the engine has gathered for a disk by the time that its log is open. */
interface LeasedParts {
  readonly scope: DiskScope;
  readonly record: RecordWriter<ClusterEntry>;
  readonly image: Image;
  readonly counts: { moves: number };
  /** The pool that the log was opened in. For a replicated log, this is the first of its pools. */
  readonly pool: { readonly path: string; readonly capacity: number };
  readonly replication: Replication;
  readonly replicated: ReplicatedLog | undefined;
  /** Missing under `forebay recover`, which drains a VM's disks one at a time. */
  readonly vmGroups: VmGroups | undefined;
}

/** A cluster's disk that is open on this host. It joins the staged disk to its snapshots, copies and replicas. */
export class LeasedDisk extends OpenDisk implements DiskControl {
  readonly entry: ClusterEntry;
  readonly datastores: readonly string[];
  readonly hooks: readonly DestageHook[];
  readonly replicas: DiskReplicas;
  settings: SharedState;
  /** Whom the catalog names as the owner once the epoch is closed. */
  nextOwner: Owner | null = null;
  private readonly store: SettingsStore;
  private readonly snapshotParts: Snapshots;
  private readonly copyParts: Copies;
  private readonly span: SpanRates | undefined;
  private readonly member: GroupMember;
  private readonly rest: Rest;
  /** What the last call of `flows` described. */
  private paced: readonly PacedDisk[] = [];

  constructor(
    private readonly needs: EngineNeeds,
    private readonly parts: LeasedParts,
    staged: StagedDisk,
  ) {
    super(parts.scope, staged, parts.pool.path);
    const { env } = this;
    const { record, replicated } = parts;
    const entry = (this.entry = record.first);
    const settings = (): SharedState => this.settings;
    this.settings = entry.record.shared;
    this.datastores = datastoresOf(pageMapOf(entry.record));
    this.rest = new Rest(env.clock, staged.log.lease, () => this.mayRest);
    this.store = new SettingsStore(env, record, staged.log.lease, (shared) => this.apply(shared));
    replicated?.opened(staged);
    const { config, storage, images } = needs;
    const hottestPages: HottestPages = (datastore, isForHeat) => this.span?.hottest(datastore, isForHeat) ?? [];
    this.snapshotParts = new Snapshots({ env, config, storage, images, disk: staged, settings }, record);
    const { history, work } = this.snapshotParts.context;
    const wake = (staged.onUse = work.onNewFlow = () => this.rest.wake());
    history.onChange(wake);
    this.copyParts = new Copies(this.snapshotParts, parts.counts, hottestPages);
    this.member = new GroupMember(staged);
    this.span = this.settings.span && new SpanRates(env.clock, needs.storage, this.settings.span);
    this.hooks = [this.snapshotParts.hook, this.copyParts.hook, this.member, ...(this.span ? [this.span] : [])];
    parts.vmGroups?.follow(this.name, this.member, this.settings.vm);
    // Nothing goes to the datastore until the plan has said how much may.
    staged.allow(NO_RATE, { mostBytes: parts.pool.capacity, keepBytes: 0 });
    this.replicas = new DiskReplicas(parts.replication, {
      env,
      entry,
      disk: staged,
      replicated,
      settings,
      changeSettings: (decide) => this.store.change(decide),
      reapplySettings: () => this.apply(this.settings),
    });
  }

  get latest(): ClusterEntry {
    return this.parts.replicated?.entry ?? this.entry;
  }

  get policy(): DiskPolicy {
    return policyOf(this.needs, this.settings);
  }

  get datastore(): string {
    return this.entry.record.shared.datastore;
  }

  get pools(): readonly string[] {
    return this.latest.record.shared.pools;
  }

  get waitsFor(): string[] {
    return this.parts.vmGroups?.missingFor(this.member) ?? [];
  }

  get isDestagingStopped(): boolean {
    return this.staged.destager.stopped;
  }

  get stalledMs(): number {
    return this.staged.log.isDrained ? 0 : this.env.clock.nowMs() - this.staged.destager.progressAtMs;
  }

  get isResting(): boolean {
    return this.rest.isResting;
  }

  /**
   * A replicated log never rests, because the reads of its fence files are how a failed pool is noticed in time. Nor does
   * a spanned disk, whose share of the plan is like no other disk's.
   */
  private get mayRest(): boolean {
    const { parts, snapshotParts, span, staged } = this;
    return staged.isIdle && snapshotParts.context.work.paced.size === 0 && !parts.replicated && !span;
  }

  get snapshots(): DiskControl['snapshots'] {
    return this.snapshotParts.control;
  }

  get copies(): DiskControl['copies'] {
    return this.copyParts.control;
  }

  /**
   * The last steps of opening, after which the disk may be used.
   * @param judged the entry from which the host concluded that it may have the disk
   */
  async finishOpening(judged: ClusterEntry): Promise<void> {
    await this.snapshotParts.storeMovedPositions();
    const latest = await this.needs.storage.readDisk(this.name);
    // While this host waited out the last owner's lease, the guest may have moved to another host and written there.
    // The requests that are waiting here would then overwrite newer data.
    if (latest.record.shared.writer.term !== judged.record.shared.writer.term)
      throw new CatalogConflictError(`the guest of disk ${this.name} moved while the disk was being opened`);
    this.scope.refuseIfHalted();
    this.store.follow(latest);
  }

  /** Starts the background work on snapshots and copies. */
  start(): void {
    this.snapshotParts.start();
  }

  /** Like `start`, but only for a drain with no agent. There is then no plan, so the datastore's own limit applies. */
  startOffline(): void {
    this.staged.allow({ ...NO_RATE, limitBytesPerSecond: this.needs.storage.datastore(this.datastore).maxRate });
    // Destaging waits at the split of a mirror until it is known whether that split was committed.
    this.snapshotParts.startDeciding();
  }

  restIfIdle(): void {
    this.rest.beginIfIdle();
  }

  noteProgress(): void {
    this.staged.destager.noteProgress();
  }

  load(): Load {
    return this.staged.load();
  }

  flows(): Flow[] {
    const { datastore, pools, settings, span, staged } = this;
    this.paced = [
      { datastore, pools, grants: this.replicas.grants, priority: settings.priority, span, disk: staged },
      ...this.snapshotParts.context.work.paced,
    ];
    return this.paced.map(flowOf);
  }

  allow(shares: readonly FlowShare[]): void {
    assert(shares.length === this.paced.length, 'each flow of a disk gets one share');
    this.paced.forEach((paced, at) => applyShare(paced, shares[at]!));
  }

  scrub(): Promise<Scrubbed> {
    return this.staged.scrub();
  }

  confirmOwnership(): Promise<void> {
    return this.staged.answer(0, 0, ignore);
  }

  async changeSettings(change: SettingsChange): Promise<StoredChange> {
    const isSet = (now: SharedState): boolean => isDeepStrictEqual({ ...now, ...fieldsFor(change, now) }, now);
    const latest = await this.needs.storage.findDisk(this.name);
    // A disk that joins a VM sets each of the others twice, so it pays to skip the synced writes that change nothing.
    // The disk's own settings must agree too, because what the catalog shows may not be durable yet.
    if (this.parts.record.learn(latest) && isSet(latest.record.shared) && isSet(this.settings))
      return { change, before: this.settings, after: latest };
    let before = this.settings;
    const after = await this.store.change((now) => fieldsFor(change, (before = now)));
    return { change, before, after };
  }

  async undoSettings(stored: StoredChange): Promise<void> {
    await this.store.change((now) => fieldsToUndo(stored, now));
  }

  async finishSwitch(): Promise<void> {
    await this.staged.untilWrittenThrough();
    // By the time that this is stored, a newer command may have begun another switch.
    await this.store.change(() => (this.staged.isWrittenThrough ? { isSwitching: false } : {}));
  }

  async checkResize(sizeBytes: number): Promise<number> {
    const { name, needs, staged } = this;
    if (sizeBytes < staged.sizeBytes) {
      throw new UsageError(
        `disk ${name} has ${formatSize(staged.sizeBytes)}, and a disk can only grow. Nothing was changed.`,
      );
    }
    // A resize closes the disk. If some storage is down, it could not be opened again, so that is tried first.
    const { image } = await findStorage(this.parts.replication, await needs.storage.readDisk(name));
    await image.close();
    await checkImageCanGrow(needs, this.entry, image, this.snapshots.history, sizeBytes);
    return image.sizeBytes;
  }

  growImage(fromBytes: number, toBytes: number): Promise<void> {
    return growImage(this.needs, this.entry, this.staged, fromBytes, toBytes);
  }

  stopDestaging(): Promise<void> {
    return this.staged.destager.stop();
  }

  override close(nextHost: string | null = null): Promise<void> {
    this.nextOwner = nextHost === null ? null : { host: nextHost, pid: 0 };
    return super.close();
  }

  override halt(): void {
    this.snapshotParts.stop();
    super.halt();
  }

  protected async release(closingLog: Promise<void>): Promise<void> {
    this.parts.vmGroups?.follow(this.name, this.member, undefined);
    this.store.stop();
    this.replicas.stop();
    await closingLog.finally(() => {
      const closing = Promise.all([this.snapshotParts.close(), this.copyParts.close()]).then(() =>
        this.parts.image.close(),
      );
      return finishesWithin(this.env.clock, CLOSE_LIMIT_MS, closing);
    });
  }

  private apply(shared: SharedState): void {
    this.settings = { ...shared, pools: [...this.pools] };
    if (this.isClosed) return;
    this.rest.wake();
    this.staged.follow(this.policy);
    this.parts.vmGroups?.follow(this.name, this.member, shared.vm);
  }
}
