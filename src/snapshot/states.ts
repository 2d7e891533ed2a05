/** Keeps the catalog up with what has become of a disk's snapshots. */
import { changeSnapshots, isAttached } from '../catalog/snapshots.js';
import type { History, Snapshot } from '../catalog/snapshots.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import { decideGroup, readDecision } from './group-decisions.js';
import type { SnapshotManager } from './manager.js';

/** A group whose initiator has not committed it by then is called off. */
const UNDECIDED_LIMIT_MS = 10_000;
const LOOK_EVERY_MS = 500;

export class SnapshotStates {
  readonly task: BackgroundTask;
  private readonly pendingSinceMs = new Map<string, number>();
  private hasMeasured = false;

  constructor(private readonly keeper: SnapshotManager) {
    // If each owner waited anew, a disk that keeps changing hands would never get past an undecided split.
    for (const it of keeper.history.current.snapshots) if (it.isPending) this.pendingSinceMs.set(it.group!, -Infinity);
    this.task = keeper.addTask('keep the list of snapshots', () => this.step());
    keeper.addTask('open the difference files', () => this.measure());
  }

  /** With the states and sizes of this moment, and without the snapshots that only a mirror copy needed. */
  refreshed(history: History): History {
    const { disk, entry, generations } = this.keeper;
    const isNeeded = ({ id, isPending }: Snapshot): boolean =>
      isPending === true || id === entry.record.id || history.mirrors.some((it) => it.base === id || it.until === id);
    return changeSnapshots(history, (it) => ({
      ...(it.sequence <= disk.log.checkpointSequence && { state: 'destaged' }),
      ...(!it.isDeleting && { usedBytes: generations.files.peek(it)?.durableBytes ?? it.usedBytes }),
      ...(it.splits && !isNeeded(it) && { isDeleting: true }),
    }));
  }

  settle(group: string, isCommitted: boolean): Promise<void> {
    return this.keeper.history.change((history) => {
      const pending = history.snapshots.find((it) => it.group === group && it.isPending);
      if (!pending) return history;
      const mirrors = history.mirrors.map((it) =>
        isCommitted && it.id === pending.splits && isAttached(it) && !pending.isDeleting
          ? { ...it, until: pending.id }
          : it,
      );
      const outcome = { isPending: undefined, ...(!isCommitted && { isDeleting: true }) };
      return this.refreshed(changeSnapshots({ ...history, mirrors }, (it) => it === pending && outcome));
    });
  }

  private async step(): Promise<RestMs> {
    const { history } = this.keeper;
    await history.change((now) => (isWorthStoring(now, this.refreshed(now)) ? this.refreshed(now) : now));
    const groups = history.current.snapshots.flatMap((it) => (it.isPending ? it.group! : []));
    for (const group of this.pendingSinceMs.keys()) if (!groups.includes(group)) this.pendingSinceMs.delete(group);
    for (const group of groups) await this.resolve(group);
    return groups.length > 0 ? LOOK_EVERY_MS : undefined;
  }

  private async resolve(group: string): Promise<void> {
    const { env, storage } = this.keeper.host;
    const sinceMs = this.pendingSinceMs.get(group) ?? env.clock.nowMs();
    this.pendingSinceMs.set(group, sinceMs);
    const isOverdue = env.clock.nowMs() - sinceMs >= UNDECIDED_LIMIT_MS;
    const isCommitted = await (isOverdue ? decideGroup(storage, group, false) : readDecision(storage, group));
    if (isCommitted !== undefined) await this.settle(group, isCommitted);
  }

  /** The last owner may have saved more than it stored, for the generation that it had reached and those that it passed. */
  private async measure(): Promise<RestMs> {
    const { disk, generations, history } = this.keeper;
    if (this.hasMeasured) return undefined;
    if (history.current.snapshots.length > 0) {
      await disk.destager.underLock(() => generations.preserve(disk.log.checkpointSequence, []));
      await disk.destager.underLock(() => generations.measureUnlisted());
    }
    this.task.wake();
    this.hasMeasured = true;
    return undefined;
  }
}

/** Each version leaves a name in the catalog for good, so a size that only creeps up waits for another change. */
function isWorthStoring(stored: History, fresh: History): boolean {
  return fresh.snapshots.some(({ state, isDeleting, usedBytes }, at) => {
    const old = stored.snapshots[at]!;
    return state !== old.state || isDeleting !== old.isDeleting || usedBytes > 2 * old.usedBytes;
  });
}
