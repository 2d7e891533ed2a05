/**
 * Keeps the catalog up to date with what becomes of a disk's snapshots: that one has been destaged, how large its
 * difference file has grown, and whether its group was committed or called off.
 */
import { changeSnapshots, isAttached, type History, type Snapshot } from '../catalog/snapshots.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import type { DiskContext } from './background-work.js';
import type { DifferenceChain } from './difference-chain.js';
import { decideGroup, readDecision } from './group-decisions.js';

/** A group is called off if the agent that leads it has not committed it within this time. */
const UNDECIDED_LIMIT_MS = 10_000;
const LOOK_EVERY_MS = 500;

interface Needs extends DiskContext {
  readonly chain: DifferenceChain;
}

export class SnapshotStates {
  readonly task: BackgroundTask;
  /** By the id of the group. */
  private readonly pendingSinceMs = new Map<string, number>();
  private hasMeasured = false;

  constructor(private readonly needs: Needs) {
    // A group that an earlier owner left pending is overdue at once. If each owner waited anew, a disk whose owner
    // keeps changing would never be destaged past an undecided split.
    for (const it of needs.history.current.snapshots) if (it.isPending) this.pendingSinceMs.set(it.group!, -Infinity);
    this.task = needs.work.tasks.add('update the list of snapshots', () => this.step());
    needs.work.tasks.add('open the difference files', () => this.measure());
  }

  /**
   * Returns the history with each snapshot's present state and size. A snapshot that was taken for a split is marked as
   * deleted once no mirror needs it. The one with the disk's own id stays: this disk was split off there.
   */
  refreshed(history: History): History {
    const { chain, disk, entry } = this.needs;
    const isNeeded = ({ id, isPending }: Snapshot): boolean =>
      isPending === true || id === entry.record.id || history.mirrors.some((it) => it.base === id || it.until === id);
    return changeSnapshots(history, (it) => ({
      ...(it.sequence <= disk.log.checkpointSequence && { state: 'destaged' }),
      ...(!it.isDeleting && { usedBytes: chain.files.peek(it)?.durableBytes ?? it.usedBytes }),
      ...(it.splits && !isNeeded(it) && { isDeleting: true }),
    }));
  }

  /** Stores a group's decision. If it commits a split, the mirror gets no record after the snapshot from now on. */
  settle(group: string, isCommitted: boolean): Promise<void> {
    return this.needs.history.change((history) => {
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

  async settleIfCommitted(group: string): Promise<void> {
    if (await readDecision(this.needs.storage, group)) await this.settle(group, true);
  }

  private async step(): Promise<RestMs> {
    const { history } = this.needs;
    await history.change((now) => (isWorthStoring(now, this.refreshed(now)) ? this.refreshed(now) : now));
    const groups = history.current.snapshots.flatMap((it) => (it.isPending ? it.group! : []));
    for (const group of this.pendingSinceMs.keys()) if (!groups.includes(group)) this.pendingSinceMs.delete(group);
    for (const group of groups) await this.resolve(group);
    return groups.length > 0 ? LOOK_EVERY_MS : undefined;
  }

  private async resolve(group: string): Promise<void> {
    const { env, storage } = this.needs;
    const sinceMs = this.pendingSinceMs.get(group) ?? env.clock.nowMs();
    this.pendingSinceMs.set(group, sinceMs);
    const isOverdue = env.clock.nowMs() - sinceMs >= UNDECIDED_LIMIT_MS;
    const isCommitted = await (isOverdue ? decideGroup(storage, group, false) : readDecision(storage, group));
    if (isCommitted !== undefined) await this.settle(group, isCommitted);
  }

  /**
   * Runs once after the disk is opened. The last owner may have saved more in the difference files than the catalog
   * says, so this opens the file that is being saved to, and those that the catalog lists as empty, to learn their
   * sizes.
   */
  private async measure(): Promise<RestMs> {
    const { chain, disk, history } = this.needs;
    if (this.hasMeasured) return undefined;
    if (history.current.snapshots.length > 0) {
      await disk.destager.underLock(() => chain.preserve(disk.log.checkpointSequence, []));
      await disk.destager.underLock(() => chain.measureUnlisted());
    }
    this.task.wake();
    this.hasMeasured = true;
    return undefined;
  }
}

/** Each version of a record leaves a file name in the catalog for good. So a size alone is stored when it doubles. */
function isWorthStoring(stored: History, fresh: History): boolean {
  return fresh.snapshots.some(({ state, isDeleting, usedBytes }, at) => {
    const old = stored.snapshots[at]!;
    return state !== old.state || isDeleting !== old.isDeleting || usedBytes > 2 * old.usedBytes;
  });
}
