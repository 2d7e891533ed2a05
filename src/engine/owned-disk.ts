import { CatalogConflictError } from '../catalog/catalog.js';
import type { DiskRecord, SharedState } from '../catalog/record.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import { datastoresOf, pageMapOf } from '../catalog/page-map.js';
import { changeOwnRecord, claimDisk } from '../staging/claim.js';
import type { DiskLocation } from '../staging/claim.js';
import { PreloadedLog } from '../staging/preloaded-log.js';
import { checkImage } from '../staging/image-check.js';
import { openDisk } from '../staging/open.js';
import type { Succession } from '../staging/open.js';
import type { DiskPolicy, StagedDisk } from '../staging/staged-disk.js';
import { finishesWithin } from '../util/clock.js';
import { ForebayError, ignore } from '../util/errors.js';
import type { Image } from '../datastore/file-device.js';
import { nominalCapacity } from '../log/layout.js';
import type { Priority } from '../rate/priority.js';
import { NO_RATE } from '../rate/share.js';
import type { Host } from '../host/host.js';
import { ImageGuard } from './image-guard.js';
import { isReplicated, LogReplicas } from '../replica/log-replicas.js';
import { ReplicatedLog } from '../replica/replicated-log.js';
import { startCopies } from '../replica/spares.js';
import { ReplicaMaintenance } from '../replica/maintenance.js';
import { SpanRates } from './span-rates.js';
import { SnapshotManager } from '../snapshot/manager.js';
import { findStagedLog } from '../replica/staged-log.js';
import type { ClusterEntry } from '../storage/storage.js';
import type { BlockDevice } from '../io/block-device.js';
import { applyShare, flowOf } from '../rate/flow.js';
import type { Flow, FlowShare, PacedDisk } from '../rate/flow.js';
import type { DiskControl, DrainProgress } from './control.js';
import { drainDisk } from './drain.js';
import type { VmGroups } from './vm-groups.js';

/** Requests wait while a tenure ends, and must not wait for a datastore that hangs. */
const CLOSE_LIMIT_MS = 200;

/** Writers wait for a third pool for at most this long, and then go on with the one copy that is left. */
const FAILOVER_LIMIT_MS = 1500;

/** The part of a log that was read ahead of a handover. */
export interface Preparation {
  readonly preloaded: PreloadedLog;
  /** What it was read through, if the log is mirrored. */
  readonly copies: LogReplicas | undefined;
  /** Closes its files, unless an opening has used it. */
  discard(): Promise<void>;
}

export interface OpenOptions {
  /** Called when another host has taken the disk. It may be called before `open` has returned. */
  readonly onFenced: () => void;
  /**
   * Called at once when a bug has stopped the disk. The caller drops its clients, awaits `close`, and may then open it
   * again. It may be called before `open` has returned.
   */
  readonly onBug: (error: unknown) => void;
  readonly prepared?: Preparation;
  /** Wraps each wait for an earlier owner, so that the caller can open other disks meanwhile. */
  readonly whileWaiting?: Succession['whileWaiting'];
}

export async function prepareForOwning(host: Host, entry: ClusterEntry): Promise<Preparation | undefined> {
  if (!mayHaveStagedWrites(entry.record)) return undefined;
  const { env, log, copies } = await findStagedLog(host, entry, 'own');
  const preloaded = await PreloadedLog.read(env, log, host.config.destage.windowMs);
  return { preloaded, copies, discard: () => preloaded.discard() };
}

/** Opens a disk's image, having made sure that this host has all that it takes to own the disk. */
export async function findForOwning(
  host: Host,
  entry: ClusterEntry,
  prepared?: LogReplicas,
): Promise<{ image: Image; copies: LogReplicas | undefined }> {
  // Side by side, so that a pool that hangs is waited for once. An outdated catalog comes first among the causes.
  const finding = isReplicated(entry.record) ? findCopies(host, entry, prepared) : checkOnlyPool(host, entry);
  finding.catch(ignore);
  await host.storage.guard.checkCurrent(entry);
  const copies = await finding;
  const image = await host.storage.openImage(entry);
  try {
    if (mayHaveStagedWrites(entry.record)) checkImage(host.storage.place(entry.name), entry.record, image);
    return { image, copies };
  } catch (error) {
    await image.close();
    throw error;
  }
}

async function findCopies(host: Host, entry: ClusterEntry, prepared: LogReplicas | undefined): Promise<LogReplicas> {
  if (!mayHaveStagedWrites(entry.record)) return startCopies(host, entry);
  return prepared?.take(entry) ? prepared : LogReplicas.find(host, entry, 'own');
}

async function checkOnlyPool(host: Host, entry: ClusterEntry): Promise<undefined> {
  const pool = host.storage.pool(entry.record.shared.pools[0]!);
  const isStaged = mayHaveStagedWrites(entry.record);
  if (isStaged && pool.isLocal) {
    throw new ForebayError(
      `disk ${entry.name} has writes staged from before pool "${pool.name}" was local in a cluster. Nothing was ` +
        'changed. Take "local" out of the configuration, run forebay recover --config on a host that has those ' +
        'writes, and then put it back.',
    );
  }
  if (isStaged) await findStagedLog(host, entry, 'own');
  await (pool.isLocal ? host.storage.clearOnce(pool) : host.storage.checkPool(pool));
}

/** What a disk's settings come to in this cluster. One that is short of a copy or a zone keeps nothing staged. */
export function policyOf(
  { config, placement, storage }: Host,
  { order, mode, isSwitching, priority, pools, copies, rewindMs, vm }: SharedState,
): DiskPolicy {
  const policy = { order: vm ? 'fifo' : (order ?? config.destage.order), mode, isSwitching, priority, rewindMs };
  if (copies === 1 && storage.pools.get(pools[0]!)?.isLocal)
    return { ...policy, mode: 'write-through', isSwitching: false };
  return placement.countZones(pools) < copies && mode === 'write-back'
    ? { ...policy, mode: 'write-through', isSwitching: true }
    : policy;
}

/** One stretch of this host's ownership of a disk: one epoch. */
export class OwnedDisk implements DiskControl {
  readonly control: DiskControl = this;
  readonly device: BlockDevice;
  private paced: readonly PacedDisk[] = [];
  /** The disk's settings as they are now. */
  shared: SharedState;
  /** Whether a copy of its log was given up after it began. */
  hasLostCopy = false;
  readonly maintenance: ReplicaMaintenance | undefined;
  readonly span: SpanRates | undefined;
  private closing: Promise<void> | undefined;
  private followedVersion = 0;

  private constructor(
    private readonly host: Host,
    readonly entry: ClusterEntry,
    readonly place: DiskLocation,
    readonly poolPath: string,
    readonly disk: StagedDisk,
    readonly keeper: SnapshotManager,
    readonly guard: ImageGuard,
    private readonly replicated: ReplicatedLog | undefined,
    private readonly closeImage: () => Promise<unknown>,
    private readonly next: { owner: DiskRecord['owner'] },
    private readonly vmGroups: VmGroups | undefined,
  ) {
    this.device = disk;
    this.shared = entry.record.shared;
    this.span = this.shared.span && new SpanRates(host, this.shared.span);
    if (this.span) disk.destager.hooks.add(this.span);
    if (!replicated) return;
    this.maintenance = new ReplicaMaintenance(host, replicated, disk);
    for (const pool of this.pools) disk.caching.takeRoomFrom(host.commons.get(pool)!.cache);
    replicated.onLoss = () => {
      const limitMs = Math.min(FAILOVER_LIMIT_MS, host.config.ioTimeoutMs / 2);
      this.hasLostCopy = true;
      disk.caching.drop();
      disk.writer.hold(limitMs);
      host.env.clock.after(limitMs, () => this.apply(this.shared));
    };
  }

  /** The entry with the log's pools as they are now. */
  get latest(): ClusterEntry {
    return this.replicated?.entry ?? this.entry;
  }

  get datastore(): string {
    return this.entry.record.shared.datastore;
  }

  get datastores(): string[] {
    return datastoresOf(pageMapOf(this.entry.record));
  }

  get priority(): Priority {
    return this.shared.priority;
  }

  get pools(): readonly string[] {
    return this.latest.record.shared.pools;
  }

  get name(): string {
    return this.entry.name;
  }

  get commandArguments(): string {
    return this.place.commandArguments;
  }

  get isDrained(): boolean {
    return this.disk.log.isDrained;
  }

  get isClosed(): boolean {
    return this.disk.isClosed;
  }

  get isDestagingStopped(): boolean {
    return this.disk.isDestagingStopped;
  }

  get settings(): SharedState {
    return this.shared;
  }

  get policy(): DiskPolicy {
    return policyOf(this.host, this.shared);
  }

  get waitsFor(): string[] {
    return this.vmGroups?.guestOf(this.disk)?.missing ?? [];
  }

  get snapshots(): DiskControl['snapshots'] {
    return this.keeper.snapshots;
  }

  get copies(): DiskControl['copies'] {
    return this.keeper.copies;
  }

  status(): ReturnType<DiskControl['status']> {
    return this.disk.status();
  }

  drain(onProgress: (progress: DrainProgress) => void = ignore): Promise<number> {
    return drainDisk(this.host.env.clock, this, onProgress);
  }

  flows(): Flow[] {
    this.paced = [this, ...this.keeper.paced];
    return this.paced.map(flowOf);
  }

  allow(shares: readonly FlowShare[]): void {
    this.paced.forEach((paced, at) => applyShare(paced, shares[at]!));
  }

  scrub(): ReturnType<DiskControl['scrub']> {
    return this.disk.scrub();
  }

  stopWriting(): Promise<void> {
    return this.disk.stopWriting();
  }

  stopDestaging(): Promise<void> {
    return this.disk.stopDestaging();
  }

  close(nextHost: string | null = null): Promise<void> {
    return this.end(nextHost);
  }

  /**
   * Claims a disk, fences its earlier owners and recovers its log.
   * @param judged the entry from which the caller concluded that this host may have the disk
   */
  static async begin(
    host: Host,
    judged: ClusterEntry,
    onFenced: () => void,
    prepared?: Preparation,
    whileWaiting?: Succession['whileWaiting'],
    isOffline = false,
  ): Promise<OwnedDisk> {
    const vmGroups = isOffline ? undefined : host.ties;
    const { config, storage } = host;
    const place = storage.place(judged.name);
    let entry = judged;
    let image: Image | undefined;
    let owned: OwnedDisk | undefined;
    let keeper: SnapshotManager;
    try {
      const found = await findForOwning(host, judged, prepared?.copies);
      const { copies } = found;
      image = found.image;
      entry = (await claimDisk(place, judged, host.asOwner)) as ClusterEntry;
      const { shared: claimed } = entry.record;
      const replicated = copies && new ReplicatedLog(host, entry, copies);
      const pool = storage.pool(copies?.mirror.copies[0]!.pool ?? claimed.pools[0]!);
      const guard = new ImageGuard(host, entry, image);
      const next: OwnedDisk['next'] = { owner: null };
      const disk = await openDisk((copies ?? pool).env, place, image, {
        ...config.destage,
        // Whether it is short of a copy is known only once it is open.
        ...policyOf(host, { ...claimed, pools: [pool.name], copies: 1 }),
        ...host.commons.get(pool.name),
        ioTimeoutMs: config.ioTimeoutMs,
        cluster: config.cluster,
        owner: host.asOwner,
        imageName: entry.record.image,
        poolPath: pool.path,
        // Only sets the size of the segments. The plan sets the real capacity.
        capacityBytes: nominalCapacity(pool.capacity),
        lockImage: () => guard.lock(),
        onOpened: (opened) => {
          replicated?.opened(opened);
          keeper = new SnapshotManager(host, entry, opened, () => owned?.shared ?? claimed);
          vmGroups?.follow(entry.name, opened, claimed.vm);
        },
        succession: {
          claimed: entry,
          home: replicated,
          preloaded: prepared?.copies === copies ? prepared?.preloaded : undefined,
          isLocal: pool.isLocal,
          untilImageIsFree: () => guard.untilFree(),
          whileWaiting,
          onFenced,
          nextOwner: () => next.owner,
        },
      });
      // Nothing goes to the datastore before the plan says how much may.
      disk.allow(NO_RATE, { mostBytes: pool.capacity, keepBytes: 0 });
      void guard.settle();
      const opened = image;
      const closeImage = (): Promise<unknown> =>
        finishesWithin(
          host.env.clock,
          CLOSE_LIMIT_MS,
          keeper.close().then(() => opened.close()),
        );
      owned = new OwnedDisk(
        host,
        entry,
        place,
        pool.path,
        disk,
        keeper!,
        guard,
        replicated,
        closeImage,
        next,
        vmGroups,
      );
      if (!owned.pools.includes(pool.name)) disk.caching.drop();
      await owned.keeper.storeMovedPositions();
      const latest = await storage.readDisk(entry.name);
      // The last owner may have become the writer, and taken newer writes, while this host waited its lease out.
      if (latest.record.shared.writer.term !== judged.record.shared.writer.term)
        throw new CatalogConflictError(`the guest of disk ${entry.name} moved while that was being opened`);
      owned.follow(latest);
      return owned;
    } catch (error) {
      await (owned ? owned.end(null) : image?.close())?.catch(ignore);
      // Another host may be able to do what this one cannot.
      if (entry.record.owner?.host === host.id) await changeOwnRecord(place, entry, { owner: null }).catch(ignore);
      throw error;
    }
  }

  /** Commands run side by side, so an older record may come after a newer one. */
  follow({ version, record }: ClusterEntry): void {
    if (version < this.followedVersion) return;
    this.followedVersion = version;
    this.apply(record.shared);
  }

  /** Closes the epoch without draining, and leaves the disk to a host or to nobody. */
  end(nextHost: string | null): Promise<void> {
    this.next.owner = nextHost === null ? null : { host: nextHost, pid: 0 };
    this.closing ??= this.disk.close().finally(() => this.closeImage());
    this.vmGroups?.leave(this.disk);
    return this.closing;
  }

  private apply(shared: SharedState): void {
    this.shared = { ...shared, pools: [...this.pools] };
    if (this.closing) return;
    this.disk.follow(policyOf(this.host, this.shared));
    this.vmGroups?.follow(this.entry.name, this.disk, shared.vm);
  }
}
