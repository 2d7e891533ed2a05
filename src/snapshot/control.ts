import type { History, Snapshot } from '../catalog/snapshots.js';
import { readOnly, type BlockDevice } from '../io/block-device.js';
import { finishesWithin } from '../util/clock.js';
import { ForebayError, ignore } from '../util/errors.js';
import type { Range } from '../util/range-set.js';
import type { DiskContext } from './background-work.js';
import type { SnapshotCreation, SnapshotRequest } from './creation.js';
import type { SnapshotDeletion } from './deletion.js';
import type { DifferenceFiles } from './difference-files.js';
import type { Past } from './past.js';
import type { SnapshotStates } from './states.js';
import type { SnapshotViews } from './views.js';

interface Needs extends DiskContext {
  readonly files: Pick<DifferenceFiles, 'peek'>;
  readonly states: SnapshotStates;
  readonly past: Pick<Past, 'reachMs'>;
  readonly creation: SnapshotCreation;
  readonly views: SnapshotViews;
  readonly deletion: SnapshotDeletion;
}

/**
 * `control.snapshots`: what the layers above the engine can do with the snapshots of a disk that this host owns. It
 * takes and returns only plain data, except that `open` returns a device.
 */
export class SnapshotControl {
  constructor(private readonly needs: Needs) {}

  /** The disk's snapshots and copies as this owner last stored them. */
  get history(): History {
    return this.needs.history.current;
  }

  /** The earliest time of which a snapshot can still be taken. */
  get reachMs(): number {
    return this.needs.past.reachMs;
  }

  /** When this owner opened the disk, by the wall clock as it is now. */
  get openedMs(): number {
    return this.needs.disk.log.timeline.openedMs;
  }

  /** Why some background work on the disk's snapshots or copies keeps failing. */
  get failure(): string | undefined {
    return this.needs.work.tasks.failure?.message;
  }

  /** This owner does no more work on snapshots or copies, so a command should go to the next owner. */
  get isOver(): boolean {
    return this.needs.work.isOver;
  }

  /** The snapshots with their present sizes, which the catalog gets only now and then. */
  list(): Snapshot[] {
    const { files } = this.needs;
    return this.history.snapshots.map((it) => ({ ...it, usedBytes: files.peek(it)?.usedBytes ?? it.usedBytes }));
  }

  /** Fails if there is none. A snapshot exists once its group is committed, even if this owner is not told yet. */
  async find(name: string): Promise<Snapshot> {
    const { entry, states } = this.needs;
    const named = (): Snapshot[] => this.history.snapshots.filter((it) => it.name === name);
    const { isPending, group } = named().find((it) => !it.isDeleting) ?? {};
    if (isPending) await states.settleIfCommitted(group!);
    const found = named().find((it) => !it.isDeleting);
    if (found && !found.isPending) return found;
    const missing = `disk ${entry.name} has no snapshot named ${name}`;
    throw new ForebayError(
      named().some((it) => it.isDeleting)
        ? `${missing} any more. It is listed until its space is free.`
        : `${missing}. List the snapshots with: forebay snapshot list`,
    );
  }

  /** `prepare`, `mark`, `store` and `settle` are the steps of a cut, which `scheduler/snapshot-groups.ts` explains. */
  prepare(request: SnapshotRequest): Promise<void> {
    return this.needs.creation.prepare(request);
  }

  mark(cutId: string, request: SnapshotRequest): Promise<void> {
    return this.needs.creation.mark(cutId, request);
  }

  store(cutId: string, request: SnapshotRequest): Promise<Snapshot> {
    return this.needs.work.withinTimeout(this.needs.creation.store(cutId, request));
  }

  settle(cutId: string, isCommitted: boolean): Promise<void> {
    const { creation, states, work } = this.needs;
    creation.dropMark(cutId);
    return work.withinTimeout(states.settle(cutId, isCommitted));
  }

  /** The snapshot is gone once this resolves. Its space is freed in the background. */
  delete(snapshot: Pick<Snapshot, 'id' | 'name'>): Promise<void> {
    return this.needs.work.withinTimeout(this.needs.deletion.begin(snapshot));
  }

  /** Waits a limited time for a deleted snapshot's space, and returns whether that is free now. */
  async untilFreed(id: string, limitMs: number): Promise<boolean> {
    const { deletion, env, work } = this.needs;
    const isFreed = (): boolean => !this.history.snapshots.some((it) => it.id === id);
    await finishesWithin(env.clock, limitMs, work.until(isFreed, deletion.task)).catch(ignore);
    return isFreed();
  }

  /** Whether a client has read the snapshot in the last minute or two. */
  isInUse(id: string): boolean {
    return this.needs.views.isInUse(id);
  }

  /** The ranges that were written between two snapshots: at most `most` of them, from `offset` on. */
  async diff(id: string, otherId: string, offset: number, most: number): Promise<Range[]> {
    const { disk, views } = this.needs;
    return (await disk.answer(0, 0, () => views.between(id, otherId))).find(offset, Infinity, most);
  }

  /** Opens a snapshot for reading. With `otherId` it opens the dirty bitmap between the two, which has only extents. */
  open(id: string, otherId?: string): BlockDevice {
    const { views } = this.needs;
    return readOnly(otherId === undefined ? views.device(id) : views.bitmap(id, otherId));
  }
}
