/** Frees what a move leaves behind, whether it ended or was cancelled: whole files, and pages of those that stay. */
import { pageMapOf, stretchesOf, unspanned } from '../catalog/page-map.js';
import type { Part } from '../catalog/page-map.js';
import type { History } from '../catalog/snapshots.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import { ignore } from '../util/errors.js';
import { allEnded } from '../util/parallel.js';
import { RangeSet } from '../util/range-set.js';
import { SpannedImage } from '../datastore/spanned-image.js';
import { CopyImage } from './copy-image.js';
import type { SnapshotManager } from '../snapshot/manager.js';

/** Destaging waits for each step. */
const RANGES_PER_STEP = 16;

export class MoveCleanup {
  readonly tasks: readonly BackgroundTask[];
  /** The datastores that are doubted only because of this owner. */
  private readonly begun = new Set<string>();
  private vacated: { part: number; offset: number; length: number }[] | undefined;

  constructor(private readonly keeper: SnapshotManager) {
    // Two, so that a datastore that is gone for good holds up no later move.
    this.tasks = [
      keeper.addTask('remove what a move has left', () => this.removeFiles()),
      keeper.addTask('free the pages that a move has left', () => this.freePages()),
    ];
  }

  private async removeFiles(): Promise<RestMs> {
    const { history, host, moveSwitch } = this.keeper;
    const { stale = [] } = history.current;
    if (stale.length === 0 || moveSwitch.hasSwitched) return undefined;
    await this.announce(stale);
    const removed = new Set<string>();
    const remove = async (file: Part): Promise<void> => {
      // A datastore that has left the configuration keeps its files.
      if (Object.hasOwn(host.config.datastores, file.datastore))
        await new CopyImage(this.keeper, unspanned(file)).remove();
      removed.add(file.image);
    };
    const removing = allEnded(stale.map(remove));
    await removing.catch(ignore);
    if (removed.size > 0) await history.change((now) => this.without(now, removed));
    await removing;
    return 0;
  }

  /** A removal goes by name, so that one from a host that has lost its lock still lands, however late. */
  private announce(stale: readonly Part[]): Promise<void> {
    return this.keeper.history.change((now) => {
      const { doubted = [] } = now;
      const added = new Set(stale.map(({ datastore }) => datastore).filter((it) => !doubted.includes(it)));
      for (const datastore of added) this.begun.add(datastore);
      return added.size > 0 ? { ...now, doubted: [...doubted, ...added] } : now;
    });
  }

  private without(history: History, removed: ReadonlySet<string>): History {
    const stale = history.stale?.filter(({ image }) => !removed.has(image));
    const doubted = history.doubted?.filter(
      (it) => !this.begun.has(it) || stale?.some(({ datastore }) => datastore === it),
    );
    return { ...history, stale, doubted: doubted?.length ? doubted : undefined };
  }

  /** No move begins before this has ended, so none can be filling these pages. */
  private async freePages(): Promise<RestMs> {
    const { disk, history, moveSwitch } = this.keeper;
    const { image } = disk.parts;
    if (!history.current.hasVacatedPages || moveSwitch.hasSwitched) return undefined;
    const vacated = (this.vacated ??= this.findVacated());
    if (vacated.length > 0 && image instanceof SpannedImage) {
      await disk.destager.underLock(async () => {
        const due = vacated.slice(0, RANGES_PER_STEP);
        await allEnded(due.map(({ part, offset, length }) => image.parts.get(part)!.trim(offset, length)));
      });
      vacated.splice(0, RANGES_PER_STEP);
      return 0;
    }
    await history.change((now) => ({ ...now, hasVacatedPages: undefined }));
    return (this.vacated = undefined);
  }

  private findVacated(): NonNullable<MoveCleanup['vacated']> {
    const { disk, entry } = this.keeper;
    const pageMap = pageMapOf(entry.record);
    const stretches = [...stretchesOf(pageMap, 0, disk.sizeBytes)];
    return pageMap.parts.flatMap((_, part) =>
      new RangeSet(stretches.filter((it) => it.part !== part)).find().map((range) => ({ part, ...range })),
    );
  }
}
