/** Takes a snapshot in two steps: it marks a position in the log, which destaging may not pass, and stores it. */
import { z } from 'zod';
import type { SharedState } from '../catalog/record.js';
import { isAttached, MOST_SNAPSHOTS } from '../catalog/snapshots.js';
import type { History, MirrorCopy, Snapshot } from '../catalog/snapshots.js';
import { finishesWithin, sleep } from '../util/clock.js';
import { ignore } from '../util/errors.js';
import { formatSize, MiB } from '../util/units.js';
import { differenceFileBytes } from './difference-file.js';
import { refusal } from '../util/refusal.js';
import type { SnapshotManager } from './manager.js';
import { Past } from './past.js';
import type { Position } from './past.js';
import { differencePath } from './difference-paths.js';

export const snapshotRequestSchema = z.object({
  /** The snapshot's, or with `isSplit` that of the mirror copy to split there. */
  name: z.string(),
  isSplit: z.boolean().optional(),
  schedule: z.string().optional(),
  atMs: z.number().optional(),
  /** A snapshot that is part of one is pending until the group is decided. */
  group: z.string().optional(),
});
export type SnapshotRequest = z.infer<typeof snapshotRequestSchema>;

/** Held writes are answered after this, whatever has become of the others in the group. */
const HOLD_LIMIT_MS = 1500;
/** Destaging waits at a mark, so one that nobody stores is dropped. */
const MARK_LAPSES_MS = 5000;
const LEAST_FREE_BYTES = 8 * MiB;
/** A snapshot needs nothing of the datastore at first, so one that is silent does not stop it. */
const DATASTORE_LIMIT_MS = 500;

interface Mark extends Position {
  timeMs: number;
  /** Ends its hold and its timer. */
  release: () => void;
}

export class SnapshotCreation {
  private readonly marks = new Map<string, Mark>();
  private readonly gates = new Set<Mark>();
  private readonly past: Past;

  constructor(private readonly keeper: SnapshotManager) {
    this.past = new Past(keeper);
  }

  get firstGate(): number {
    return Math.min(...[...this.gates].map((mark) => mark.sequence));
  }

  /** The earliest moment that can still be had. */
  get reachMs(): number {
    return this.past.reachMs;
  }

  /** Refuses what `mark` or `store` would, as far as that can be known before. */
  async prepare(wish: SnapshotRequest): Promise<void> {
    const { history, host } = this.keeper;
    this.check(history.current, wish);
    if (wish.atMs !== undefined) this.past.check(wish.atMs);
    const mirror = wish.isSplit ? this.toSplit(history.current, wish.name) : undefined;
    if (mirror && (await host.storage.findDisk(mirror.disk)))
      throw refusal(`the copy would become disk ${mirror.disk}, which exists`, 'Remove that disk first');
    await this.checkDatastore();
  }

  /** Marks the present at once, or finds a past moment. A group's present holds writes until it is stored. */
  async mark(id: string, { atMs, group }: SnapshotRequest): Promise<void> {
    const { disk, host } = this.keeper;
    const { clock } = host.env;
    if (atMs !== undefined) {
      this.past.check(atMs);
      if (atMs >= clock.wallMs()) await sleep(clock, atMs + 1 - clock.wallMs());
      this.past.check(atMs);
    }
    this.checkNotRestoring(this.keeper.history.current);
    const { writtenMs } = disk.parts.backlog;
    const mark: Mark = {
      sequence: disk.log.nextSequence,
      timeMs: atMs ?? disk.log.dateMs,
      writtenMs: writtenMs && disk.log.timeline.timeOf(disk.log.nextSequence - 1, writtenMs),
      release: ignore,
    };
    this.gates.add(mark);
    if (atMs !== undefined) {
      await this.past.find(mark, atMs).catch((error: unknown) => {
        this.lift(mark);
        throw error;
      });
    }
    const isHolding = group !== undefined && atMs === undefined;
    this.forget(id);
    this.marks.set(id, mark);
    const cancel = (mark.release = clock.after(isHolding ? HOLD_LIMIT_MS : MARK_LAPSES_MS, () => this.forget(id)));
    if (isHolding) disk.holdAnswers(new Promise((resolve) => (mark.release = () => (cancel(), resolve()))));
  }

  /** @param also changes the history in the same step */
  async store(
    id: string,
    wish: SnapshotRequest,
    also = (history: History): History => history,
    alongside?: (shared: SharedState) => Partial<SharedState>,
  ): Promise<Snapshot> {
    const { books, disk, history, name } = this.keeper;
    const mark = this.marks.get(id);
    if (!mark) throw refusal(`disk ${name} had to let its writes go on before all disks were cut`, 'Try again');
    this.marks.delete(id);
    mark.release();
    const snapshotId = this.keeper.host.env.randomId();
    const storing = async (): Promise<void> => {
      // No other host could read the records before it.
      if (disk.log.isLocal) await disk.destager.drain(mark.sequence);
      await history.change((now) => also(books.refreshed(this.add(now, snapshotId, mark, wish))), alongside);
    };
    await storing().finally(() => this.lift(mark));
    const stored = history.snapshot(snapshotId);
    if (stored) return stored;
    throw refusal(`the snapshot of disk ${name} was called off`, 'Try again');
  }

  forget(id: string): void {
    const mark = this.marks.get(id);
    if (!mark) return;
    this.marks.delete(id);
    mark.release();
    this.lift(mark);
  }

  close(): void {
    for (const id of this.marks.keys()) this.forget(id);
  }

  private lift(mark: Mark): void {
    this.gates.delete(mark);
    this.keeper.disk.destager.hurry();
  }

  private async checkDatastore(): Promise<void> {
    const { disk, host, name, moveSwitch } = this.keeper;
    const { directory } = moveSwitch;
    const fileBytes = differenceFileBytes(disk.sizeBytes);
    const found = { freeBytes: Infinity, isHeld: true };
    const asking = Promise.allSettled([
      host.env.files.freeBytes(directory).then((bytes) => (found.freeBytes = bytes)),
      host.platform.holdsFile?.(directory, fileBytes).then((isHeld) => (found.isHeld = isHeld)),
    ]);
    await finishesWithin(host.env.clock, DATASTORE_LIMIT_MS, asking);
    if (!found.isHeld) {
      throw refusal(
        `a snapshot of disk ${name} needs a sparse file of ${formatSize(fileBytes)}, 0.8% more than the disk, and ${directory} cannot hold one`,
        'Move the disk to a datastore that takes larger files, up to 8 PiB',
      );
    }
    if (found.freeBytes >= LEAST_FREE_BYTES) return;
    throw refusal(
      `the datastore of disk ${name} is full: ${directory} has ${formatSize(found.freeBytes)} free`,
      'Free some space, or delete the oldest snapshots',
    );
  }

  private checkNotRestoring({ restoring }: History): void {
    if (restoring) throw refusal(`disk ${this.keeper.name} is being restored`, 'Wait until that has ended');
  }

  private check(history: History, wish: SnapshotRequest): void {
    const { name } = this.keeper;
    const snapshots = history.snapshots.filter((it) => !it.isDeleting);
    const wanted = this.nameFor(history, wish);
    this.checkNotRestoring(history);
    if (snapshots.some((it) => it.name === wanted))
      throw refusal(`snapshot ${name}@${wanted} exists`, 'Choose another name');
    if (history.snapshots.length >= MOST_SNAPSHOTS)
      throw refusal(`disk ${name} has ${MOST_SNAPSHOTS} snapshots, which is the most`, 'Delete one first');
  }

  private nameFor(history: History, { name, isSplit }: SnapshotRequest): string {
    return isSplit ? `split-${name}-${this.toSplit(history, name).generation}` : name;
  }

  private toSplit({ mirrors }: History, name: string): MirrorCopy {
    const mirror = mirrors.find((it) => it.name === name);
    if (mirror && isAttached(mirror) && !mirror.until && !mirror.move) return mirror;
    const disk = this.keeper.name;
    throw mirror
      ? refusal(`mirror ${name} of disk ${disk} is split, or on its way out`, 'See forebay mirror list')
      : refusal(`disk ${disk} has no mirror named ${name}`, 'See forebay mirror list');
  }

  private add(history: History, id: string, { sequence, timeMs, writtenMs }: Mark, wish: SnapshotRequest): History {
    const { disk, entry, moveSwitch, settings } = this.keeper;
    this.check(history, wish);
    const { priority, labels = {}, createdMs } = settings();
    const name = this.nameFor(history, wish);
    // Only a snapshot of the past goes before one at the same position, and not if a wrong clock dated that one.
    const showsLater = (it: Snapshot): boolean =>
      wish.atMs !== undefined && timeMs < it.timeMs && it.timeMs <= disk.log.dateMs;
    const later = history.snapshots.find(
      (it) => it.state === 'staged' && (it.sequence > sequence || (it.sequence === sequence && showsLater(it))),
    );
    const snapshot: Snapshot = {
      id,
      name,
      generation: history.generation + 1,
      sequence,
      timeMs,
      state: 'staged',
      ...(wish.group && { group: wish.group, isPending: true }),
      path: differencePath(moveSwitch.directory, entry.name, { name, id }),
      usedBytes: 0,
      schedule: wish.schedule,
      splits: wish.isSplit ? this.toSplit(history, wish.name).id : undefined,
      // Nothing beyond a later generation's size is saved for it.
      sizeBytes: later?.sizeBytes ?? disk.sizeBytes,
      priority,
      labels,
      createdMs: createdMs ?? null,
      writtenMs: writtenMs ?? null,
    };
    const at = later ? history.snapshots.indexOf(later) : history.snapshots.length;
    return { ...history, generation: snapshot.generation, snapshots: history.snapshots.toSpliced(at, 0, snapshot) };
  }
}
