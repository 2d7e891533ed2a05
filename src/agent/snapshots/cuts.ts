/** Takes a snapshot in two steps: it marks a position in the log, which destaging may not pass, and stores it. */
import { z } from 'zod';
import type { SharedState } from '../../catalog/record.js';
import { isAttached, MOST_SNAPSHOTS } from '../../catalog/snapshots.js';
import type { History, MirrorCopy, Snapshot } from '../../catalog/snapshots.js';
import { finishesWithin, sleep } from '../../io/clock.js';
import { ignore } from '../../io/errors.js';
import { formatSize, MiB } from '../../io/units.js';
import { differenceFileBytes } from '../../snapshot/difference-file.js';
import { refusal } from '../refusal.js';
import type { Keeper } from './keeper.js';
import { differencePath } from './side-images.js';

export const wishSchema = z.object({
  /** The snapshot's, or with `isSplit` that of the mirror copy to split there. */
  name: z.string(),
  isSplit: z.boolean().optional(),
  schedule: z.string().optional(),
  atMs: z.number().optional(),
  /** A snapshot that is part of one is pending until the group is decided. */
  group: z.string().optional(),
});
export type Wish = z.infer<typeof wishSchema>;

/** Held writes are answered after this, whatever has become of the others in the group. */
const HOLD_LIMIT_MS = 1500;
/** Destaging waits at a mark, so one that nobody stores is dropped. */
const MARK_LAPSES_MS = 5000;
/** Clocks differ, so a time this far ahead is waited for. */
const MOST_AHEAD_MS = 2000;
const LEAST_FREE_BYTES = 8 * MiB;
/** A snapshot needs nothing of the datastore at first, so one that is silent does not stop it. */
const DATASTORE_LIMIT_MS = 500;

interface Mark {
  sequence: number;
  timeMs: number;
  writtenMs: number | undefined;
  /** Ends its hold and its timer. */
  release: () => void;
}

export class Cuts {
  private readonly marks = new Map<string, Mark>();
  private readonly gates = new Set<Mark>();

  constructor(private readonly keeper: Keeper) {}

  get firstGate(): number {
    return Math.min(...[...this.gates].map((mark) => mark.sequence));
  }

  /** The earliest moment that can still be had. */
  get reachMs(): number {
    const { disk, entry } = this.keeper;
    return Math.max(disk.log.issued.mark.timeMs, entry.record.shared.createdMs ?? 0);
  }

  /** Refuses what `mark` or `store` would, as far as that can be known before. */
  async prepare(wish: Wish): Promise<void> {
    const { history, host } = this.keeper;
    this.check(history.current, wish);
    if (wish.atMs !== undefined) this.checkReach(wish.atMs);
    const mirror = wish.isSplit ? this.toSplit(history.current, wish.name) : undefined;
    if (mirror && (await host.storage.findDisk(mirror.disk)))
      throw refusal(`the copy would become disk ${mirror.disk}, which exists`, 'Remove that disk first');
    await this.checkDatastore();
  }

  /** Marks the present at once, or finds a past moment. A group's present holds writes until it is stored. */
  async mark(id: string, { atMs, group }: Wish): Promise<void> {
    const { disk, host } = this.keeper;
    const { clock } = host.env;
    if (atMs !== undefined) {
      this.checkReach(atMs);
      if (atMs >= clock.wallMs()) await sleep(clock, atMs + 1 - clock.wallMs());
      this.checkReach(atMs);
    }
    this.checkNotRestoring(this.keeper.history.current);
    const mark: Mark = {
      sequence: disk.log.nextSequence,
      timeMs: atMs ?? Math.max(clock.wallMs(), disk.log.end.timeMs),
      writtenMs: disk.parts.backlog.writtenMs,
      release: ignore,
    };
    this.gates.add(mark);
    if (atMs !== undefined) {
      await this.moveBack(mark).catch((error: unknown) => {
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
    wish: Wish,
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

  /** Destaging stands still while the log is searched. */
  private async moveBack(mark: Mark): Promise<void> {
    const { log } = this.keeper.disk;
    const end = mark.sequence;
    const issued = log.issued.mark;
    mark.sequence = issued.sequence;
    await log.visitDirty(end, (_, { sequence, timeMs }) => {
      if (timeMs > mark.timeMs) return false;
      mark.sequence = Math.max(sequence + 1, mark.sequence);
      mark.writtenMs = timeMs;
      return true;
    });
    if ((mark.writtenMs ?? 0) > mark.timeMs) mark.writtenMs = issued.sequence > 1 ? issued.timeMs : undefined;
  }

  private async checkDatastore(): Promise<void> {
    const { disk, host, name, relocation } = this.keeper;
    const { directory } = relocation;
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

  private checkReach(atMs: number): void {
    const { history, host, name } = this.keeper;
    const spelt = (timeMs: number): string => new Date(timeMs).toISOString();
    if (atMs > host.env.clock.wallMs() + MOST_AHEAD_MS)
      throw refusal(`${spelt(atMs)} has not come yet on host ${host.id}`, 'Name a time that has passed');
    const restore = history.current.restores?.find(({ fromMs, untilMs }) => fromMs <= atMs && atMs < untilMs);
    if (restore)
      throw refusal(
        `disk ${name} was being restored from ${spelt(restore.fromMs)} to ${spelt(restore.untilMs)}`,
        'Name a time before or after that',
      );
    if (atMs >= this.reachMs) return;
    throw refusal(
      `disk ${name} reaches back to ${spelt(this.reachMs)}, and not to ${spelt(atMs)}`,
      `Name that time or a later one. To keep more of the past: forebay disk set ${name} --rewind-window 30m`,
    );
  }

  private checkNotRestoring({ restoring }: History): void {
    if (restoring) throw refusal(`disk ${this.keeper.name} is being restored`, 'Wait until that has ended');
  }

  private check(history: History, wish: Wish): void {
    const { name } = this.keeper;
    const snapshots = history.snapshots.filter((it) => !it.isDeleting);
    const wanted = this.nameFor(history, wish);
    this.checkNotRestoring(history);
    if (snapshots.some((it) => it.name === wanted))
      throw refusal(`snapshot ${name}@${wanted} exists`, 'Choose another name');
    if (history.snapshots.length >= MOST_SNAPSHOTS)
      throw refusal(`disk ${name} has ${MOST_SNAPSHOTS} snapshots, which is the most`, 'Delete one first');
  }

  private nameFor(history: History, { name, isSplit }: Wish): string {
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

  private add(history: History, id: string, { sequence, timeMs, writtenMs }: Mark, wish: Wish): History {
    const { disk, entry, relocation, settings } = this.keeper;
    this.check(history, wish);
    const { priority, labels = {}, createdMs } = settings();
    const name = this.nameFor(history, wish);
    const later = history.snapshots.find(
      (it) => it.state === 'staged' && (it.sequence > sequence || (it.sequence === sequence && it.timeMs > timeMs)),
    );
    const snapshot: Snapshot = {
      id,
      name,
      generation: history.generation + 1,
      sequence,
      timeMs,
      state: 'staged',
      ...(wish.group && { group: wish.group, isPending: true }),
      path: differencePath(relocation.directory, entry.name, { name, id }),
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
