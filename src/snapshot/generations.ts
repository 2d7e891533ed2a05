/**
 * A disk's generations on its datastore, oldest first. Each one's file holds what the image had at its position, for the
 * blocks that were overwritten before the next one's. So a block of a generation is in the first file from its own on
 * that has it, and else in the image. The file of one that is being deleted counts as part of the one before it.
 */
import { isReached } from '../catalog/snapshots.js';
import type { Snapshot } from '../catalog/snapshots.js';
import type { ReadableDevice } from '../io/block-device.js';
import { errorCode, errorMessage, IoError, isOutOfSpace } from '../util/errors.js';
import { BLOCK_BYTES } from '../io/files.js';
import { ignoreUnlessNewer } from '../util/format.js';
import { MiB, roundDown, roundUp } from '../util/units.js';
import { RangeSet } from '../util/range-set.js';
import type { Range } from '../util/range-set.js';
import { sum } from '../rate/share.js';
import { endOf, readPieces } from '../copy/pieces.js';
import type { DifferenceFile } from './difference-file.js';
import type { DifferenceFiles } from './difference-files.js';
import { SavedView } from './saved-view.js';

const MOST_BYTES_PER_STEP = 8 * MiB;
const MOST_RANGES_PER_STEP = 4096;
const MOST_TRIMS_PER_STEP = 256;

export interface Step {
  readonly isDone: boolean;
  readonly writtenBytes: number;
}

/** Moves what a deleted generation has, and the one before it lacks, into that one's file. */
export interface Merge {
  readonly into: Snapshot;
  leftBytes: number;
  /** The data in the deleted generation's file that nothing reads, because an earlier file has the same blocks. */
  readonly supersededBytes: number;
  step(mostBytes: number): Promise<Step>;
  /** Gives some of that data's space back to the datastore, which needs none. Says whether all of it is freed now. */
  freeSuperseded(): Promise<boolean>;
}

export function wholeBlocks({ offset, length }: Range, sizeBytes: number): Range {
  const start = Math.min(roundDown(offset, BLOCK_BYTES), sizeBytes);
  return { offset: start, length: Math.min(roundUp(offset + length, BLOCK_BYTES), sizeBytes) - start };
}

/** For one in writing to a difference file. */
export function explainFailure(error: unknown): string {
  const fix = isOutOfSpace(error) ? '. The datastore is full: free some space, or delete the oldest snapshots' : '';
  return `${errorMessage(error)}${fix}`;
}

/** All that is asynchronous here needs the image's lock. */
export class Generations {
  private readonly views = new Map<SavedView, Snapshot>();
  /** What need not be saved again for the generation that was last saved to. */
  private active: { id: string; saved: RangeSet } | undefined;

  /** @param list gives them as the catalog has them */
  constructor(
    private readonly image: ReadableDevice,
    readonly files: DifferenceFiles,
    private readonly list: () => readonly Snapshot[],
  ) {}

  /** Durably saves some of what a record, or a round that begins with it, is about to overwrite. */
  async preserve(sequence: number, changed: readonly Range[]): Promise<Step> {
    const target = this.list().findLast((it) => !it.isDeleting && isReached(it, sequence));
    if (!target) return { isDone: true, writtenBytes: 0 };
    try {
      const saved = await this.savedFor(target);
      const blocks = new RangeSet(changed.map((range) => wholeBlocks(range, target.sizeBytes)));
      const missing = blocks.find().flatMap((range) => saved.missing(range));
      const done = missing.length > 0 ? await this.save(target, this.image, missing, MOST_BYTES_PER_STEP) : undefined;
      for (const file of this.runOf(target).flatMap((it) => this.files.peek(it) ?? [])) await this.commit(file);
      return { isDone: !done || done.end === endOf(missing), writtenBytes: done?.writtenBytes ?? 0 };
    } catch (error) {
      throw new IoError(
        errorCode(error) ?? 'EIO',
        `cannot save old data for snapshot ${target.name}: ${explainFailure(error)}`,
      );
    }
  }

  /** Learns the size of each file that may hold something without the catalog knowing, since only then is its loss noticed. */
  async measureUnlisted(): Promise<void> {
    for (const snapshot of this.list()) {
      if (snapshot.usedBytes === 0 && !snapshot.isDeleting) await this.settled(snapshot);
    }
  }

  /** The last generation before one that is being deleted that stays. */
  heirOf({ id }: Snapshot): Snapshot | undefined {
    const all = this.list();
    const at = all.findIndex((it) => it.id === id);
    return all.findLast((it, other) => other < at && !it.isDeleting);
  }

  /** For any generation that is being deleted. With no older one that stays, there is nothing to do. */
  async planMerge(doomed: Snapshot): Promise<Merge | undefined> {
    const into = this.heirOf(doomed);
    // The oldest may be deleted though its file is damaged, but a newer version's is not for this one to remove.
    const source = await (into ? this.files.find(doomed) : this.files.find(doomed).catch(ignoreUnlessNewer));
    if (!into || !source) return undefined;
    const earlier = this.from(into).slice(0, -this.from(doomed).length);
    // A later owner must find their blocks too, before this file gives up its own.
    for (const snapshot of earlier) await this.settled(snapshot);
    const [kept, needed, superseded] = [await this.changedIn(earlier), new RangeSet(), new RangeSet()];
    const view = new SavedView(this.image, this.files, doomed.sizeBytes);
    await source.forEach((extent) => {
      view.fill(source, extent);
      for (const range of kept.missing(wholeBlocks(extent, into.sizeBytes))) needed.add(range);
      if (extent.kind !== 'write') return;
      for (const { offset, length } of kept.find(extent.offset, extent.length))
        superseded.add({ offset: extent.address + offset - extent.offset, length });
    });
    const unfreed = superseded.find();
    let offset = 0;
    const merge: Merge = {
      into,
      leftBytes: sum(needed.find(), (range) => range.length),
      supersededBytes: sum(unfreed, (range) => range.length),
      freeSuperseded: async () => {
        // A view that was opened before the merge began may still read those blocks from this file.
        for (const view of this.viewsOver(doomed)) this.closeView(view);
        const due = unfreed.splice(-MOST_TRIMS_PER_STEP);
        await this.files.change(source, () => source.free(due));
        return unfreed.length === 0;
      },
      step: async (mostBytes) => {
        const ranges = needed.find(offset, Infinity, MOST_RANGES_PER_STEP);
        const done = ranges.length > 0 ? await this.save(into, view, ranges, mostBytes) : undefined;
        offset = done?.end ?? offset;
        merge.leftBytes = Math.max(merge.leftBytes - (done?.writtenBytes ?? 0), 1);
        const file = this.files.peek(into);
        if (file) await this.commit(file);
        return { isDone: !done, writtenBytes: done?.writtenBytes ?? 0 };
      },
    };
    return merge;
  }

  /** Once its merge is complete and the catalog says so. */
  async removeFile(doomed: Snapshot): Promise<void> {
    for (const view of this.viewsOver(doomed)) this.closeView(view);
    await this.files.remove(doomed);
  }

  /** A generation's file, with nothing in it that a later owner would not find. */
  async settled(snapshot: Snapshot): Promise<DifferenceFile | undefined> {
    const file = await this.files.find(snapshot);
    if (file) await this.commit(file);
    return file;
  }

  /** A generation without what is still staged of it. The view is kept up to date until it is closed. */
  async openView(snapshot: Snapshot): Promise<SavedView> {
    const view = new SavedView(this.image, this.files, snapshot.sizeBytes);
    const chain = this.from(snapshot);
    const files: DifferenceFile[] = [];
    for (const later of chain) {
      const file = await this.files.find(later);
      if (file) files.push(file);
    }
    for (const file of files) await this.files.read(() => file.forEach((extent) => view.fill(file, extent)));
    this.views.set(view, snapshot);
    return view;
  }

  closeView(view: SavedView): void {
    view.isClosed = true;
    this.views.delete(view);
  }

  /** The blocks that destaging has changed from one generation to another, or to the present. */
  changedBetween(older: Snapshot, newer?: Snapshot): Promise<RangeSet> {
    const chain = this.from(older);
    return this.changedIn(newer ? chain.slice(0, chain.length - this.from(newer).length) : chain);
  }

  private async changedIn(snapshots: readonly Snapshot[]): Promise<RangeSet> {
    const changed = new RangeSet();
    for (const snapshot of snapshots) await (await this.files.find(snapshot))?.forEach((extent) => changed.add(extent));
    return changed;
  }

  private async savedFor(target: Snapshot): Promise<RangeSet> {
    if (this.active?.id !== target.id) this.active = { id: target.id, saved: await this.changedIn(this.runOf(target)) };
    return this.active.saved;
  }

  private async save(
    target: Snapshot,
    source: ReadableDevice,
    ranges: readonly Range[],
    mostBytes: number,
  ): Promise<{ end: number; writtenBytes: number }> {
    const file = await this.files.make(target);
    const pieces = await readPieces(source, ranges, mostBytes);
    await this.files.change(file, async () => {
      for (const extent of await file.append(pieces)) {
        if (this.active?.id === target.id) this.active.saved.add(extent);
        for (const view of this.viewsOver(target)) view.fill(file, extent);
      }
      await file.commit();
    });
    return { end: endOf(pieces), writtenBytes: sum(pieces, ({ data }) => data?.length ?? 0) };
  }

  private async commit(file: DifferenceFile): Promise<void> {
    if (file.isHeaderDue) await this.files.change(file, () => file.commit());
  }

  private viewsOver(target: Snapshot): SavedView[] {
    return [...this.views].flatMap(([view, snapshot]) =>
      this.from(snapshot).some(({ id }) => id === target.id) ? view : [],
    );
  }

  /** A generation, and those after it that are being deleted. */
  private runOf(target: Snapshot): Snapshot[] {
    const chain = this.from(target);
    const next = chain.findIndex((it, at) => at > 0 && !it.isDeleting);
    return next < 0 ? chain : chain.slice(0, next);
  }

  private from({ id }: Snapshot): Snapshot[] {
    const all = this.list();
    const at = all.findIndex((it) => it.id === id);
    return at < 0 ? [] : all.slice(at);
  }
}
