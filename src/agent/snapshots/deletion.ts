/** Deletes snapshots, the oldest first. What an older generation still needs of one moves into that one's file. */
import { changeSnapshots } from '../../catalog/snapshots.js';
import type { History, Snapshot } from '../../catalog/snapshots.js';
import type { Chore, RestMs } from '../../io/chore.js';
import { ForebayError } from '../../io/errors.js';
import { THROTTLED_REST_MS } from '../../rate/throttle.js';
import type { Throttle } from '../../rate/throttle.js';
import { explainFailure } from '../../snapshot/generations.js';
import type { Merge } from '../../snapshot/generations.js';
import { refusal } from '../refusal.js';
import type { Keeper, Share } from './keeper.js';

export class Deletion {
  readonly chore: Chore;
  private merging: { doomed: string; merge: Merge | undefined } | undefined;
  private share: Share | undefined;

  constructor(private readonly keeper: Keeper) {
    this.chore = keeper.addChore('delete a snapshot', () => this.step());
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
    const { disk, entry, generations, history } = this.keeper;
    const oldest = (): Snapshot | undefined => history.current.snapshots.find((it) => it.isDeleting);
    const doomed = oldest();
    if (!doomed) {
      this.share?.end();
      return (this.share = undefined);
    }
    const { throttle } = (this.share ??= this.keeper.addThrottle(entry.record.shared.datastore));
    if (throttle.isInDebt) return THROTTLED_REST_MS;
    if (!(await disk.destager.underLock(async () => oldest()?.id === doomed.id && this.merge(doomed, throttle))))
      return 0;
    // A file that is gone while the catalog says that it holds something would count as lost.
    const isIt = (it: Snapshot): boolean => it.id === doomed.id;
    if (doomed.usedBytes > 0)
      await history.change((now) =>
        changeSnapshots(this.keeper.books.refreshed(now), (it) => isIt(it) && { usedBytes: 0 }),
      );
    await disk.destager.underLock(() => generations.removeFile(doomed));
    await history.change((now) => ({ ...now, snapshots: now.snapshots.filter((it) => !isIt(it)) }));
    return 0;
  }

  /** Gives whether the merge is complete. */
  private async merge(doomed: Snapshot, throttle: Throttle): Promise<boolean> {
    const { merging } = this;
    this.merging = undefined;
    try {
      const merge = merging?.doomed === doomed.id ? merging.merge : await this.keeper.generations.planMerge(doomed);
      const { isDone = true, writtenBytes = 0 } = (await merge?.step(throttle.stepBytes)) ?? {};
      throttle.spend(writtenBytes);
      throttle.leftBytes = isDone ? 0 : merge!.leftBytes;
      if (!isDone) this.merging = { doomed: doomed.id, merge };
      return isDone;
    } catch (error) {
      throttle.leftBytes = 0;
      throw new ForebayError(`cannot free the space of snapshot ${doomed.name}: ${explainFailure(error)}`);
    }
  }
}

function findUser({ restoring, mirrors }: History, id: string): string | undefined {
  if (restoring?.to === id) return 'a restore';
  const mirror = mirrors.find((it) => it.until === id || (it.base === id && it.state === 'copying'));
  return mirror && `the copying to ${mirror.disk}`;
}
