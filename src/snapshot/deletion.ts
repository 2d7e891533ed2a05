/**
 * Deletes snapshots in the background, the oldest first. The next older snapshot may read some blocks from the deleted
 * one's difference file, so those are first merged into its own file. Only then is the deleted file removed.
 *
 * A merge takes space before it frees any. So on a full datastore a deletion first frees the blocks that need no merge,
 * and then lets the other deletions go ahead while it waits for space.
 */
import { changeSnapshots, type History, type Snapshot } from '../catalog/snapshots.js';
import { THROTTLED_REST_MS, type Throttle } from '../rate/throttle.js';
import { SpaceGate } from '../storage/space-gate.js';
import { ForebayError, isBug, isOutOfSpace } from '../util/errors.js';
import { refusal } from '../util/refusal.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import { KiB } from '../util/units.js';
import type { DiskContext, RateShare } from './background-work.js';
import { explainSaveFailure, type DifferenceChain, type Merge } from './difference-chain.js';
import type { SnapshotStates } from './states.js';

/** Steps are small on a full datastore, because a step that does not fit keeps the space that it took, for no gain. */
const STEP_BYTES_WHEN_FULL = 256 * KiB;

interface Needs extends DiskContext {
  readonly chain: Pick<DifferenceChain, 'mergeTargetOf' | 'planMerge' | 'removeFile'>;
  readonly states: Pick<SnapshotStates, 'refreshed'>;
}

export class SnapshotDeletion {
  readonly task: BackgroundTask;
  private readonly spaceGate: SpaceGate;
  private merging: { id: string; merge: Merge } | undefined;
  /** For each snapshot whose merge has run out of space: how much of its file has been freed ahead of the rest. */
  private readonly freedBytes = new Map<string, number>();
  private share: RateShare | undefined;

  constructor(private readonly needs: Needs) {
    this.spaceGate = new SpaceGate(needs);
    this.task = needs.work.tasks.add('delete a snapshot', () => this.step());
  }

  /** Marks the snapshot as deleted. It stays in the history until its space is free. */
  begin({ id, name }: Pick<Snapshot, 'id' | 'name'>): Promise<void> {
    const { entry, history } = this.needs;
    return history.change((now) => {
      const user = findUser(now, id);
      if (user) throw refusal(`snapshot ${entry.name}@${name} is needed by ${user}`, 'Wait until that has ended');
      const mirrors = now.mirrors.map((it) => (it.base === id ? { ...it, base: undefined } : it));
      return changeSnapshots({ ...now, mirrors }, (it) => it.id === id && { isDeleting: true });
    });
  }

  private async step(): Promise<RestMs> {
    const { disk, entry, history, work } = this.needs;
    const all = history.current.snapshots.filter((it) => it.isDeleting);
    if (all.length === 0) {
      this.share?.release();
      return (this.share = undefined);
    }
    const { throttle } = (this.share ??= work.shareRate(entry.record.shared.datastore));
    if (throttle.isInDebt) return THROTTLED_REST_MS;
    const isUnderWay = ({ id }: Snapshot): boolean => id === this.merging?.id;
    let failure: ForebayError | undefined;
    for (const deleted of [...all.filter(isUnderWay), ...all.filter((it) => !isUnderWay(it))]) {
      try {
        if (await disk.destager.underLock(() => this.merge(deleted, throttle))) await this.remove(deleted);
        return 0;
      } catch (error) {
        if (isBug(error)) throw error;
        throttle.leftBytes = 0;
        failure = new ForebayError(`cannot free the space of snapshot ${deleted.name}: ${explainSaveFailure(error)}`);
        if (!isOutOfSpace(error)) break;
        if (this.freedBytes.has(deleted.id)) continue;
        // The next step begins by freeing the blocks that need no merge.
        this.freedBytes.set(deleted.id, 0);
        return 0;
      }
    }
    throw failure!;
  }

  /** Does one step of a merge, under the image's lock. Returns whether the merge is complete. */
  private async merge(deleted: Snapshot, throttle: Throttle): Promise<boolean> {
    const { chain } = this.needs;
    const known = this.merging;
    this.merging = undefined;
    const isKnown = known?.id === deleted.id && known.merge.into.id === chain.mergeTargetOf(deleted)?.id;
    const merge = isKnown ? known.merge : await chain.planMerge(deleted);
    const isDone = !merge || (await this.advance(deleted, merge, throttle));
    throttle.leftBytes = isDone ? 0 : merge.leftBytes;
    if (!isDone) this.merging = { id: deleted.id, merge };
    return isDone;
  }

  private async advance(deleted: Snapshot, merge: Merge, throttle: Throttle): Promise<boolean> {
    const freedBytes = this.freedBytes.get(deleted.id);
    if (freedBytes !== undefined && freedBytes !== merge.supersededBytes) {
      if (await merge.freeSuperseded()) this.freedBytes.set(deleted.id, merge.supersededBytes);
      return false;
    }
    if (freedBytes !== undefined && merge.leftBytes > 0) await this.spaceGate.pass([{ image: merge.into.path }]);
    const mostBytes = Math.min(throttle.stepBytes, freedBytes === undefined ? Infinity : STEP_BYTES_WHEN_FULL);
    const { isDone, writtenBytes } = await merge.step(mostBytes);
    throttle.spend(writtenBytes);
    return isDone;
  }

  private async remove(deleted: Snapshot): Promise<void> {
    const { chain, disk, history, states } = this.needs;
    const isIt = (it: Snapshot): boolean => it.id === deleted.id;
    // The size goes to 0 first, because a missing file counts as lost if the catalog says that it holds something.
    if (deleted.usedBytes > 0)
      await history.change((now) => changeSnapshots(states.refreshed(now), (it) => isIt(it) && { usedBytes: 0 }));
    await disk.destager.underLock(() => chain.removeFile(deleted));
    await history.change((now) => ({ ...now, snapshots: now.snapshots.filter((it) => !isIt(it)) }));
    this.freedBytes.delete(deleted.id);
  }
}

/** Describes the work that still needs a snapshot, if there is any. */
function findUser({ restoring, mirrors }: History, id: string): string | undefined {
  if (restoring?.to === id) return 'a restore';
  const mirror = mirrors.find((it) => it.until === id || (it.base === id && it.state === 'copying'));
  return mirror && `the copying to ${mirror.disk}`;
}
