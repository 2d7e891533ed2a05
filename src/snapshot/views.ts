/**
 * Reads a disk's snapshots, and finds the blocks in which two of them differ. A snapshot is read through three layers:
 * its records that are still in the log, then the difference files, then the image. The index of the upper two is built
 * at the first read, and is kept for a while.
 */
import { isBefore, type Snapshot } from '../catalog/snapshots.js';
import { appendExtent, checkRange, DATA, HOLE, type Extent, type ReadableDevice } from '../io/block-device.js';
import { Overlay } from '../log/overlay.js';
import { enter } from '../staging/backlog.js';
import { CallLimiter } from '../util/call-limiter.js';
import { ignore, IoError } from '../util/errors.js';
import { ExpiringCache } from '../util/expiring-cache.js';
import { ExtentMap } from '../util/extent-map.js';
import { RangeSet } from '../util/range-set.js';
import type { DiskContext } from './background-work.js';
import { wholeBlocks, type DifferenceChain } from './difference-chain.js';
import { ViewClosedError } from './saved-view.js';

const READS_IN_FLIGHT = 64;

interface View {
  readonly device: Pick<ReadableDevice, 'read' | 'extents'>;
  readonly isClosed: boolean;
  close(): void;
}

interface Needs extends DiskContext {
  readonly chain: DifferenceChain;
}

export class SnapshotViews {
  private readonly limiter: CallLimiter;
  private readonly views: ExpiringCache<View>;
  private readonly differences: ExpiringCache<RangeSet>;

  constructor(private readonly needs: Needs) {
    const { config, env } = needs;
    this.limiter = new CallLimiter(env.clock, 'the datastore', READS_IN_FLIGHT, config.ioTimeoutMs);
    this.views = new ExpiringCache(env.clock, (view) => view.close());
    this.differences = new ExpiringCache(env.clock, ignore);
  }

  /** Whether the snapshot has been read lately. */
  isInUse(id: string): boolean {
    return this.views.has(id);
  }

  device(id: string): ReadableDevice {
    const { sizeBytes } = this.find(id);
    const look = <T>(offset: number, length: number, work: (view: View['device']) => Promise<T>): Promise<T> =>
      this.answer([id], sizeBytes, offset, length, () => this.inView(id, work));
    return {
      sizeBytes,
      read: (offset, length) =>
        look(offset, length, async (view) => (length === 0 ? Buffer.alloc(0) : view.read(offset, length))),
      extents: (offset, length, limit) => look(offset, length, (view) => view.extents(offset, length, limit)),
    };
  }

  /** A dirty bitmap, as a device that has only extents. Its holes are where the two snapshots are equal. */
  bitmap(id: string, otherId: string): ReadableDevice {
    const { sizeBytes } = this.find(id);
    return {
      sizeBytes,
      read: () => Promise.reject(new IoError('EINVAL', 'a bitmap has no data')),
      extents: (offset, length, limit) =>
        this.answer([id, otherId], sizeBytes, offset, length, async () =>
          asExtents(await this.between(id, otherId), offset, length, limit),
        ),
    };
  }

  /** The blocks that were written between two snapshots, in either order. */
  between(id: string, otherId: string): Promise<RangeSet> {
    const { snapshots } = this.needs.history.current;
    const [older, newer] = [this.find(id), this.find(otherId)].sort(
      (a, b) => snapshots.indexOf(a) - snapshots.indexOf(b),
    );
    return this.differences.get(`${older!.id}-${newer!.id}`, () => this.compare(older!, newer));
  }

  /** The blocks that were written since a snapshot. */
  since(id: string): Promise<RangeSet> {
    return this.compare(this.find(id));
  }

  close(): void {
    this.limiter.close();
    this.views.clear();
    this.differences.clear();
  }

  private find(id: string): Snapshot {
    const found = this.needs.history.snapshot(id);
    if (found) return found;
    throw new IoError('EIO', `a snapshot of disk ${this.needs.entry.name} was deleted while it was in use`);
  }

  private answer<T>(
    ids: readonly string[],
    sizeBytes: number,
    offset: number,
    length: number,
    work: () => Promise<T>,
  ): Promise<T> {
    return this.needs.disk.answer(offset, length, async () => {
      checkRange({ sizeBytes }, offset, length);
      const result = await this.limiter.run(work);
      // Checked after the read: nothing is saved for a deleted snapshot, so the read may have seen newer data.
      for (const id of ids) this.find(id);
      return result;
    });
  }

  private async inView<T>(id: string, work: (view: View['device']) => Promise<T>): Promise<T> {
    for (;;) {
      const opening = this.views.get(id, () => this.open(id));
      const view = await opening;
      try {
        if (!view.isClosed) return await work(view.device);
      } catch (error) {
        if (!(error instanceof ViewClosedError)) throw error;
      }
      this.views.drop(id, opening);
    }
  }

  /** Takes the image's lock anew for each file. Otherwise many files on a slow datastore would hold up destaging. */
  private async openFiles(first: Snapshot, end?: Snapshot): Promise<void> {
    const { chain, disk, history } = this.needs;
    const { files } = chain;
    const { snapshots } = history.current;
    const indexOf = ({ id }: Snapshot): number => snapshots.indexOf(this.find(id));
    for (const { id } of snapshots.slice(indexOf(first), end && indexOf(end)).filter((it) => files.isUnknown(it))) {
      await disk.destager.underLock(async () => {
        const snapshot = history.snapshot(id);
        if (snapshot) await files.find(snapshot);
      });
    }
  }

  private async open(id: string): Promise<View> {
    const { chain, disk } = this.needs;
    const { backlog } = disk.parts;
    await this.openFiles(this.find(id));
    const saved = await disk.destager.underLock(() => chain.openView(this.find(id)));
    const index = new ExtentMap();
    const close = (): void => {
      chain.closeView(saved);
      backlog.pastIndexes.delete(index);
    };
    try {
      const { state, sequence } = this.find(id);
      if (state === 'staged') {
        // The backlog takes each record out of this index once that record has been destaged.
        backlog.pastIndexes.add(index);
        await disk.log.visitDirty(sequence, (segment, record) => {
          if (record.sequence >= backlog.releasedSequence) enter(index, segment, record);
        });
      }
    } catch (error) {
      close();
      throw error;
    }
    return {
      device: new Overlay(index, saved, disk.logReads.read),
      get isClosed() {
        return saved.isClosed;
      },
      close,
    };
  }

  /** Reads the log before the files, so that a record which is destaged meanwhile is found in the one or the other. */
  private async compare(older: Snapshot, newer?: Snapshot): Promise<RangeSet> {
    const { chain, disk } = this.needs;
    const { sizeBytes } = newer ?? disk;
    const changed = new RangeSet();
    const grownBytes = sizeBytes - older.sizeBytes;
    if (grownBytes > 0) changed.add(wholeBlocks({ offset: older.sizeBytes, length: grownBytes }, sizeBytes));
    if (newer?.state !== 'destaged') {
      await disk.log.visitDirty(newer?.sequence ?? disk.log.nextSequence, (_, { sequence, entries }) => {
        if (isBefore(older, sequence)) for (const entry of entries) changed.add(wholeBlocks(entry, sizeBytes));
      });
    }
    await this.openFiles(older, newer);
    const saved = await disk.destager.underLock(() => chain.files.read(() => chain.changedBetween(older, newer)));
    for (const { id } of newer ? [older, newer] : [older]) this.find(id);
    for (const range of saved.find(0, sizeBytes)) changed.add(range);
    return changed;
  }
}

function asExtents(changed: RangeSet, offset: number, length: number, limit: number): Extent[] {
  const extents: Extent[] = [];
  let at = offset;
  for (const range of changed.find(offset, length, limit)) {
    appendExtent(extents, range.offset - at, HOLE);
    appendExtent(extents, range.length, DATA);
    at = range.offset + range.length;
  }
  // The rest is a hole only if the search did not end at its limit.
  if (changed.find(at, offset + length - at, 1).length === 0) appendExtent(extents, offset + length - at, HOLE);
  return extents.slice(0, limit);
}
