/**
 * A disk's difference files, which form a chain from its oldest snapshot to its image. Each snapshot's file holds the
 * old contents of the blocks that were overwritten between that snapshot and the next. So a snapshot finds a block in
 * the first file that has it, from its own onwards, and otherwise in the image.
 *
 * For example, block 7 is overwritten after snapshots A and B were taken. Its old contents go to B's file only. A reads
 * them from there, which is why deleting B has to merge them into A's file. Until that merge is complete, the file of a
 * deleted snapshot counts as part of the file before it.
 */
import type { ClusterEntry } from '../catalog/catalog.js';
import { isBefore, type Snapshot } from '../catalog/snapshots.js';
import type { ImageDriver } from '../datastore/image-driver.js';
import type { ReadableDevice } from '../io/block-device.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { Lease } from '../log/lease.js';
import { sum } from '../rate/share.js';
import { errorCode, errorMessage, IoError, isBug, isOutOfSpace } from '../util/errors.js';
import { ignoreUnlessNewer } from '../util/format.js';
import { RangeSet, type Range } from '../util/range-set.js';
import { MiB, roundDown, roundUp } from '../util/units.js';
import type { DifferenceFile } from './difference-file.js';
import { DifferenceFiles } from './difference-files.js';
import { endOf, readPieces } from './pieces.js';
import { SavedView } from './saved-view.js';

const MOST_BYTES_PER_STEP = 8 * MiB;
const MOST_RANGES_PER_STEP = 4096;
const MOST_TRIMS_PER_STEP = 256;

export interface SaveStep {
  readonly isDone: boolean;
  readonly writtenBytes: number;
}

/** Copies the blocks that a deleted snapshot's file has, and the next older snapshot's file lacks, into that file. */
export interface Merge {
  readonly into: Snapshot;
  leftBytes: number;
  /** How much data in the deleted snapshot's file nothing reads, because an earlier file has the same blocks. */
  readonly supersededBytes: number;
  step(mostBytes: number): Promise<SaveStep>;
  /** Frees some of the superseded data, which works on a full datastore too. Returns whether all of it is free now. */
  freeSuperseded(): Promise<boolean>;
}

/** Widens a range to whole blocks, and cuts it off at the end of the disk. */
export function wholeBlocks({ offset, length }: Range, sizeBytes: number): Range {
  const start = Math.min(roundDown(offset, BLOCK_BYTES), sizeBytes);
  return { offset: start, length: Math.min(roundUp(offset + length, BLOCK_BYTES), sizeBytes) - start };
}

/** The message of a failure to write to a difference file, with advice if the datastore is full. */
export function explainSaveFailure(error: unknown): string {
  const fix = isOutOfSpace(error) ? '. The datastore is full: free some space, or delete the oldest snapshots' : '';
  return `${errorMessage(error)}${fix}`;
}

/** The caller of any asynchronous method must hold the image's lock. */
export class DifferenceChain {
  readonly files: DifferenceFiles;
  private readonly views = new Map<SavedView, Snapshot>();
  /** The snapshot that was last saved to, and the blocks that it has already, which must not be saved again. */
  private active: { id: string; saved: RangeSet } | undefined;

  /** @param list returns the snapshots as the catalog has them, the oldest first */
  constructor(
    images: ImageDriver,
    { record }: ClusterEntry,
    private readonly image: ReadableDevice,
    lease: Lease,
    private readonly list: () => readonly Snapshot[],
  ) {
    this.files = new DifferenceFiles(images, { datastore: record.shared.datastore, diskId: record.id }, lease);
  }

  /**
   * Durably saves the blocks that a round is about to overwrite, in the file of the newest snapshot before that round.
   * It saves a limited amount, so it must be called again until it is done.
   * @param sequence the number of the round's first record
   */
  async preserve(sequence: number, changed: readonly Range[]): Promise<SaveStep> {
    const target = this.list().findLast((it) => !it.isDeleting && isBefore(it, sequence));
    if (!target) return { isDone: true, writtenBytes: 0 };
    try {
      const saved = await this.savedFor(target);
      const blocks = new RangeSet(changed.map((range) => wholeBlocks(range, target.sizeBytes)));
      const missing = blocks.find().flatMap((range) => saved.missing(range));
      const done = missing.length > 0 ? await this.save(target, this.image, missing, MOST_BYTES_PER_STEP) : undefined;
      for (const file of this.withDeletedAfter(target).flatMap((it) => this.files.peek(it) ?? []))
        await this.commit(file);
      return { isDone: !done || done.end === endOf(missing), writtenBytes: done?.writtenBytes ?? 0 };
    } catch (error) {
      if (isBug(error)) throw error;
      throw new IoError(
        errorCode(error) ?? 'EIO',
        `cannot save old data for snapshot ${target.name}: ${explainSaveFailure(error)}`,
      );
    }
  }

  /** Opens the files that the catalog lists as empty. The loss of a file is noticed only once its size is stored. */
  async measureUnlisted(): Promise<void> {
    for (const snapshot of this.list()) {
      if (snapshot.usedBytes === 0 && !snapshot.isDeleting) await this.committedFile(snapshot);
    }
  }

  /** The newest snapshot that is older than this one and is not being deleted. */
  mergeTargetOf({ id }: Snapshot): Snapshot | undefined {
    const all = this.list();
    const at = all.findIndex((it) => it.id === id);
    return all.findLast((it, other) => other < at && !it.isDeleting);
  }

  /** Returns `undefined` if there is nothing to merge, because the snapshot has no file or no older snapshot stays. */
  async planMerge(deleted: Snapshot): Promise<Merge | undefined> {
    const into = this.mergeTargetOf(deleted);
    // The oldest snapshot may be deleted even if its file is damaged, but not if a newer Forebay has written that file.
    const source = await (into ? this.files.find(deleted) : this.files.find(deleted).catch(ignoreUnlessNewer));
    if (!into || !source) return undefined;
    const earlier = this.from(into).slice(0, -this.from(deleted).length);
    // Commit the earlier files first, since a later owner must find their blocks once this file has freed its own.
    for (const snapshot of earlier) await this.committedFile(snapshot);
    const [kept, needed, superseded] = [await this.changedIn(earlier), new RangeSet(), new RangeSet()];
    const view = new SavedView(this.image, this.files, deleted.sizeBytes);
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
        for (const view of this.viewsOver(deleted)) this.closeView(view);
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

  /** Call this only once the snapshot's merge is complete and the catalog lists its file as empty. */
  async removeFile(deleted: Snapshot): Promise<void> {
    for (const view of this.viewsOver(deleted)) this.closeView(view);
    await this.files.remove(deleted);
  }

  /** Commits a snapshot's file, if it has one, and returns it. A later owner then finds all that is in it. */
  async committedFile(snapshot: Snapshot): Promise<DifferenceFile | undefined> {
    const file = await this.files.find(snapshot);
    if (file) await this.commit(file);
    return file;
  }

  /** Opens a snapshot without its records that are still in the log. The view follows later saves until closed. */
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

  /** The blocks that destaging has changed between two snapshots, or between one and the present. */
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
    if (this.active?.id !== target.id)
      this.active = { id: target.id, saved: await this.changedIn(this.withDeletedAfter(target)) };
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

  /** The open views that read from this snapshot's file. */
  private viewsOver(target: Snapshot): SavedView[] {
    return [...this.views].flatMap(([view, snapshot]) =>
      this.from(snapshot).some(({ id }) => id === target.id) ? view : [],
    );
  }

  /** A snapshot, and the deleted ones that directly follow it. Their files count as one. */
  private withDeletedAfter(target: Snapshot): Snapshot[] {
    const chain = this.from(target);
    const next = chain.findIndex((it, at) => at > 0 && !it.isDeleting);
    return next < 0 ? chain : chain.slice(0, next);
  }

  /** A snapshot and all newer ones. */
  private from({ id }: Snapshot): Snapshot[] {
    const all = this.list();
    const at = all.findIndex((it) => it.id === id);
    return at < 0 ? [] : all.slice(at);
  }
}
