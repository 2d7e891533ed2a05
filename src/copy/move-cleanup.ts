/**
 * Frees what a move leaves behind, whether it was completed or cancelled. The history lists whole files as `stale`. It
 * says `hasVacatedPages` if the files that stay may still hold pages that the page map now puts elsewhere.
 */
import { pageMapOf, stretchesOf, unspanned, type Part } from '../catalog/page-map.js';
import type { History } from '../catalog/snapshots.js';
import { SpannedImage } from '../datastore/spanned-image.js';
import type { DiskContext } from '../snapshot/background-work.js';
import { ignore } from '../util/errors.js';
import { allEnded } from '../util/parallel.js';
import { RangeSet } from '../util/range-set.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import { CopyImage } from './copy-image.js';
import type { MoveSwitch } from './move-switch.js';

/** Steps are small, because destaging waits for each. */
const RANGES_PER_STEP = 16;

interface Needs extends DiskContext {
  /** After the switch this owner still reads the old image, so the clean-up waits until the disk has been reopened. */
  readonly moveSwitch: Pick<MoveSwitch, 'hasSwitched'>;
}

export class MoveCleanup {
  // These are separate tasks, so that a file on a datastore that is gone for good holds up no later move.
  readonly removingFiles: BackgroundTask;
  readonly freeingPages: BackgroundTask;
  /** The datastores that this owner has added to `doubted`. It may take only these off that list again. */
  private readonly ownDoubts = new Set<string>();
  private vacated: { part: number; offset: number; length: number }[] | undefined;

  constructor(private readonly needs: Needs) {
    this.removingFiles = needs.work.tasks.add('remove the files that a move has left', () => this.removeFiles());
    this.freeingPages = needs.work.tasks.add('free the pages that a move has left', () => this.freePages());
  }

  private async removeFiles(): Promise<RestMs> {
    const { config, history, moveSwitch } = this.needs;
    const { stale = [] } = history.current;
    if (stale.length === 0 || moveSwitch.hasSwitched) return undefined;
    await this.announce(stale);
    const removed = new Set<string>();
    const remove = async (file: Part): Promise<void> => {
      // A datastore that has left the configuration keeps its files.
      if (Object.hasOwn(config.datastores, file.datastore)) await new CopyImage(this.needs, unspanned(file)).remove();
      removed.add(file.image);
    };
    const removing = allEnded(stale.map(remove));
    await removing.catch(ignore);
    if (removed.size > 0) await history.change((now) => this.without(now, removed));
    await removing;
    return 0;
  }

  /**
   * A file is removed by its name, which no fencing can stop: the removal of a paused owner may land at any later time.
   * So the datastore is listed as `doubted` first, and a later move to it gives its file another name.
   */
  private announce(stale: readonly Part[]): Promise<void> {
    return this.needs.history.change((now) => {
      const { doubted = [] } = now;
      const added = new Set(stale.map(({ datastore }) => datastore).filter((it) => !doubted.includes(it)));
      for (const datastore of added) this.ownDoubts.add(datastore);
      return added.size > 0 ? { ...now, doubted: [...doubted, ...added] } : now;
    });
  }

  private without(history: History, removed: ReadonlySet<string>): History {
    const stale = history.stale?.filter(({ image }) => !removed.has(image));
    const doubted = history.doubted?.filter(
      (it) => !this.ownDoubts.has(it) || stale?.some(({ datastore }) => datastore === it),
    );
    return { ...history, stale, doubted: doubted?.length ? doubted : undefined };
  }

  /** No move begins while `hasVacatedPages` is set, so nothing can be filling the pages that this frees. */
  private async freePages(): Promise<RestMs> {
    const { disk, history, moveSwitch } = this.needs;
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
    const { disk, entry } = this.needs;
    const pageMap = pageMapOf(entry.record);
    const stretches = [...stretchesOf(pageMap, 0, disk.sizeBytes)];
    return pageMap.parts.flatMap((_, part) =>
      new RangeSet(stretches.filter((it) => it.part !== part)).find().map((range) => ({ part, ...range })),
    );
  }
}
