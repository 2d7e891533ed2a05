/**
 * Deletes snapshots, the oldest first. What an older generation still needs of one moves into that one's file. That takes
 * space before it frees any. So on a full datastore a deletion first frees the data that need not move, and then lets the
 * other deletions go ahead while it waits for space.
 */
import { changeSnapshots } from '../catalog/snapshots.js';
import type { History, Snapshot } from '../catalog/snapshots.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import { ForebayError, isOutOfSpace } from '../util/errors.js';
import { KiB } from '../util/units.js';
import { THROTTLED_REST_MS } from '../rate/throttle.js';
import type { Throttle } from '../rate/throttle.js';
import { explainFailure } from './generations.js';
import type { Merge } from './generations.js';
import { refusal } from '../util/refusal.js';
import type { SnapshotManager, Share } from './manager.js';
import { SpaceGate } from '../storage/space-gate.js';

/** A step that does not fit keeps the space that it took, and gains nothing by it. */
const STEP_BYTES_WHEN_FULL = 256 * KiB;

export class Deletion {
  readonly task: BackgroundTask;
  private merging: { doomed: string; merge: Merge } | undefined;
  /** For each snapshot whose merge has run out of space: how much of its file has been freed ahead of the rest. */
  private readonly freedBytes = new Map<string, number>();
  private readonly spaceGate: SpaceGate;
  private share: Share | undefined;

  constructor(private readonly keeper: SnapshotManager) {
    this.spaceGate = new SpaceGate(keeper.host);
    this.task = keeper.addTask('delete a snapshot', () => this.step());
  }

  /** The snapshot is gone once this resolves, and its space once it is no longer listed. */
  begin({ id, name }: Snapshot): Promise<void> {
    const { history } = this.keeper;
    return history.change((now) => {
      const user = findUser(now, id);
      if (user) throw refusal(`snapshot ${this.keeper.name}@${name} is needed by ${user}`, 'Wait until that has ended');
      const mirrors = now.mirrors.map((it) => (it.base === id ? { ...it, base: undefined } : it));
      return changeSnapshots({ ...now, mirrors }, (it) => it.id === id && { isDeleting: true });
    });
  }

  private async step(): Promise<RestMs> {
    const { disk, entry, history } = this.keeper;
    const all = history.current.snapshots.filter((it) => it.isDeleting);
    if (all.length === 0) {
      this.share?.end();
      return (this.share = undefined);
    }
    const { throttle } = (this.share ??= this.keeper.addThrottle(entry.record.shared.datastore));
    if (throttle.isInDebt) return THROTTLED_REST_MS;
    const isUnderWay = ({ id }: Snapshot): boolean => id === this.merging?.doomed;
    let failure: ForebayError | undefined;
    for (const doomed of [...all.filter(isUnderWay), ...all.filter((it) => !isUnderWay(it))]) {
      try {
        if (await disk.destager.underLock(() => this.merge(doomed, throttle))) await this.remove(doomed);
        return 0;
      } catch (error) {
        throttle.leftBytes = 0;
        failure = new ForebayError(`cannot free the space of snapshot ${doomed.name}: ${explainFailure(error)}`);
        if (!isOutOfSpace(error)) break;
        if (this.freedBytes.has(doomed.id)) continue;
        // The next try begins by freeing what it can.
        this.freedBytes.set(doomed.id, 0);
        return 0;
      }
    }
    throw failure!;
  }

  /** Gives whether the merge is complete. */
  private async merge(doomed: Snapshot, throttle: Throttle): Promise<boolean> {
    const { generations } = this.keeper;
    const known = this.merging;
    this.merging = undefined;
    const isKnown = known?.doomed === doomed.id && known.merge.into.id === generations.heirOf(doomed)?.id;
    const merge = isKnown ? known.merge : await generations.planMerge(doomed);
    const isDone = !merge || (await this.advance(doomed, merge, throttle));
    throttle.leftBytes = isDone ? 0 : merge.leftBytes;
    if (!isDone) this.merging = { doomed: doomed.id, merge };
    return isDone;
  }

  private async advance(doomed: Snapshot, merge: Merge, throttle: Throttle): Promise<boolean> {
    const freedBytes = this.freedBytes.get(doomed.id);
    if (freedBytes !== undefined && freedBytes !== merge.supersededBytes) {
      if (await merge.freeSuperseded()) this.freedBytes.set(doomed.id, merge.supersededBytes);
      return false;
    }
    if (freedBytes !== undefined && merge.leftBytes > 0) await this.spaceGate.pass([{ image: merge.into.path }]);
    const mostBytes = Math.min(throttle.stepBytes, freedBytes === undefined ? Infinity : STEP_BYTES_WHEN_FULL);
    const { isDone, writtenBytes } = await merge.step(mostBytes);
    throttle.spend(writtenBytes);
    return isDone;
  }

  private async remove(doomed: Snapshot): Promise<void> {
    const { books, disk, generations, history } = this.keeper;
    const isIt = (it: Snapshot): boolean => it.id === doomed.id;
    // A file that is gone while the catalog says that it holds something would count as lost.
    if (doomed.usedBytes > 0)
      await history.change((now) => changeSnapshots(books.refreshed(now), (it) => isIt(it) && { usedBytes: 0 }));
    await disk.destager.underLock(() => generations.removeFile(doomed));
    await history.change((now) => ({ ...now, snapshots: now.snapshots.filter((it) => !isIt(it)) }));
    this.freedBytes.delete(doomed.id);
  }
}

function findUser({ restoring, mirrors }: History, id: string): string | undefined {
  if (restoring?.to === id) return 'a restore';
  const mirror = mirrors.find((it) => it.until === id || (it.base === id && it.state === 'copying'));
  return mirror && `the copying to ${mirror.disk}`;
}
