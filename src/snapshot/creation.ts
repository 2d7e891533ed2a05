/**
 * Takes a snapshot in two steps. `mark` notes a position in the log, in memory, and `store` adds it to the history in
 * the catalog. In between, the mark is a gate that destaging may not pass: otherwise the image would be overwritten
 * with nothing saved, because only the snapshots in the history get difference files.
 */
import { z } from 'zod';
import { isAttached, MOST_SNAPSHOTS, type History, type MirrorCopy, type Snapshot } from '../catalog/snapshots.js';
import { finishesWithin, sleep } from '../util/clock.js';
import { ignore } from '../util/errors.js';
import { refusal } from '../util/refusal.js';
import { formatSize, MiB } from '../util/units.js';
import type { DiskContext } from './background-work.js';
import { differenceFileBytes } from './difference-file.js';
import { differencePath } from './difference-paths.js';
import type { Past, Position } from './past.js';
import type { SnapshotStates } from './states.js';
import type { Alongside } from './stored-history.js';

export const snapshotRequestSchema = z.object({
  /** The snapshot's name. With `isSplit`, it is the name of the mirror that is to be split at the snapshot. */
  name: z.string(),
  isSplit: z.boolean().optional(),
  /** The schedule that takes the snapshot, and that will delete it. */
  schedule: z.string().optional(),
  /** The past time that the snapshot is to show. Without it, the snapshot shows the present. */
  atMs: z.number().optional(),
  /** The id of its group. A snapshot in a group is pending until the group has been decided. */
  group: z.string().optional(),
});
export type SnapshotRequest = z.infer<typeof snapshotRequestSchema>;

/** Writes that are held for a group are acknowledged after this, whatever has become of the group's other disks. */
const HOLD_LIMIT_MS = 1500;
/** Destaging waits at a mark, so a mark that nobody stores is dropped after this. */
const MARK_LAPSES_MS = 5000;
const LEAST_FREE_BYTES = 8 * MiB;
/** A new snapshot needs nothing of the datastore yet, so it is taken anyway if that is silent for this long. */
const DATASTORE_LIMIT_MS = 500;

interface Mark extends Position {
  timeMs: number;
  /** Cancels the mark's timer, and lets held writes be acknowledged. */
  release: () => void;
}

interface Needs extends DiskContext {
  readonly states: Pick<SnapshotStates, 'refreshed'>;
  readonly past: Pick<Past, 'check' | 'find'>;
}

export class SnapshotCreation {
  /** The marks that wait for `store`, by the id of their cut. */
  private readonly marks = new Map<string, Mark>();
  /** The marks that hold destaging back. Besides `marks`, these are the ones that are being searched for or stored. */
  private readonly gates = new Set<Mark>();

  /** @param directory where new snapshots get their difference files. A move changes it. */
  constructor(
    private readonly needs: Needs,
    public directory: string,
  ) {}

  /** The first record that may not be destaged yet, or `Infinity`. */
  get firstGate(): number {
    return Math.min(...[...this.gates].map((mark) => mark.sequence));
  }

  /** Refuses early what `mark` or `store` would, so that no write is held for a snapshot that cannot be taken. */
  async prepare(request: SnapshotRequest): Promise<void> {
    const { history, past, storage } = this.needs;
    this.check(history.current, request);
    if (request.atMs !== undefined) past.check(request.atMs);
    const mirror = request.isSplit ? this.mirrorToSplit(history.current, request.name) : undefined;
    if (mirror && (await storage.findDisk(mirror.disk)))
      throw refusal(`the copy would become disk ${mirror.disk}, which exists`, 'Remove that disk first');
    await this.checkDatastore();
  }

  /**
   * Marks the log's end, or with `atMs` the position that the log had at that time. If it marks the end for a group,
   * the disk acknowledges no later write until `store`.
   */
  async mark(cutId: string, { atMs, group }: SnapshotRequest): Promise<void> {
    const { disk, env, history, past } = this.needs;
    const { clock } = env;
    if (atMs !== undefined) {
      past.check(atMs);
      if (atMs >= clock.wallMs()) await sleep(clock, atMs + 1 - clock.wallMs());
      past.check(atMs);
    }
    this.checkNotRestoring(history.current);
    const { writtenMs } = disk.parts.backlog;
    const mark: Mark = {
      sequence: disk.log.nextSequence,
      timeMs: atMs ?? disk.log.dateMs,
      writtenMs: writtenMs && disk.log.timeline.timeOf(disk.log.nextSequence - 1, writtenMs),
      release: ignore,
    };
    this.gates.add(mark);
    if (atMs !== undefined) {
      await past.find(mark, atMs).catch((error: unknown) => {
        this.openGate(mark);
        throw error;
      });
    }
    const isHolding = group !== undefined && atMs === undefined;
    this.dropMark(cutId);
    this.marks.set(cutId, mark);
    const cancelTimer = clock.after(isHolding ? HOLD_LIMIT_MS : MARK_LAPSES_MS, () => this.dropMark(cutId));
    mark.release = cancelTimer;
    if (isHolding) disk.holdAnswers(new Promise((resolve) => (mark.release = () => (cancelTimer(), resolve()))));
  }

  /**
   * Stores a mark as a snapshot. Held writes are acknowledged at once, and destaging goes on once the catalog has it.
   * @param also makes a further change to the history, in the same compare-and-swap
   */
  async store(
    cutId: string,
    request: SnapshotRequest,
    also = (history: History): History => history,
    alongside?: Alongside,
  ): Promise<Snapshot> {
    const { disk, entry, env, history, states } = this.needs;
    const mark = this.marks.get(cutId);
    if (!mark)
      throw refusal(`disk ${entry.name} waited too long for the snapshot, and has gone on without`, 'Try again');
    this.marks.delete(cutId);
    mark.release();
    const id = env.randomId();
    const storing = async (): Promise<void> => {
      // No other host can read a log in a local pool, so the snapshot's records must be in the image before it exists.
      if (disk.log.isLocal) await disk.destager.drain(mark.sequence);
      await history.change((now) => also(states.refreshed(this.withSnapshot(now, id, mark, request))), alongside);
    };
    await storing().finally(() => this.openGate(mark));
    const stored = history.snapshot(id);
    if (stored) return stored;
    throw refusal(`the snapshot of disk ${entry.name} was called off`, 'Try again');
  }

  /** Does nothing if the mark has been stored or dropped already. */
  dropMark(cutId: string): void {
    const mark = this.marks.get(cutId);
    if (!mark) return;
    this.marks.delete(cutId);
    mark.release();
    this.openGate(mark);
  }

  close(): void {
    for (const cutId of this.marks.keys()) this.dropMark(cutId);
  }

  private openGate(mark: Mark): void {
    this.gates.delete(mark);
    this.needs.disk.destager.hurry();
  }

  private async checkDatastore(): Promise<void> {
    const { disk, entry, env, images } = this.needs;
    const { directory } = this;
    const fileBytes = differenceFileBytes(disk.sizeBytes);
    const found = { freeBytes: Infinity, holdsFile: true };
    const asking = Promise.allSettled([
      env.files.freeBytes(directory).then((bytes) => (found.freeBytes = bytes)),
      images.holdsFile?.(directory, fileBytes).then((holdsFile) => (found.holdsFile = holdsFile)),
    ]);
    await finishesWithin(env.clock, DATASTORE_LIMIT_MS, asking);
    if (!found.holdsFile) {
      throw refusal(
        `a snapshot of disk ${entry.name} needs a sparse file of ${formatSize(fileBytes)}, 0.8% more than the disk, and ${directory} cannot hold one`,
        'Move the disk to a datastore that takes larger files, up to 8 PiB',
      );
    }
    if (found.freeBytes >= LEAST_FREE_BYTES) return;
    throw refusal(
      `the datastore of disk ${entry.name} is full: ${directory} has ${formatSize(found.freeBytes)} free`,
      'Free some space, or delete the oldest snapshots',
    );
  }

  private checkNotRestoring({ restoring }: History): void {
    if (restoring) throw refusal(`disk ${this.needs.entry.name} is being restored`, 'Wait until that has ended');
  }

  private check(history: History, request: SnapshotRequest): void {
    const disk = this.needs.entry.name;
    const name = this.nameFor(history, request);
    this.checkNotRestoring(history);
    if (history.snapshots.some((it) => it.name === name && !it.isDeleting))
      throw refusal(`snapshot ${disk}@${name} exists`, 'Choose another name');
    if (history.snapshots.length >= MOST_SNAPSHOTS)
      throw refusal(`disk ${disk} has ${MOST_SNAPSHOTS} snapshots, and can have no more`, 'Delete one first');
  }

  private nameFor(history: History, { name, isSplit }: SnapshotRequest): string {
    return isSplit ? `split-${name}-${this.mirrorToSplit(history, name).generation}` : name;
  }

  private mirrorToSplit({ mirrors }: History, name: string): MirrorCopy {
    const mirror = mirrors.find((it) => it.name === name);
    if (mirror && isAttached(mirror) && !mirror.until && !mirror.move) return mirror;
    const disk = this.needs.entry.name;
    throw refusal(
      mirror
        ? `mirror ${name} of disk ${disk} is split already, or is being split or deleted`
        : `disk ${disk} has no mirror named ${name}`,
      'See forebay mirror list',
    );
  }

  /** The history lists snapshots in the order of their positions, so a snapshot of the past may go before others. */
  private withSnapshot(history: History, id: string, mark: Mark, request: SnapshotRequest): History {
    const { disk, entry, settings } = this.needs;
    const { sequence, timeMs, writtenMs } = mark;
    this.check(history, request);
    const { priority, labels = {}, createdMs } = settings();
    const name = this.nameFor(history, request);
    // Of two snapshots at one position, the new one goes last, unless it is of the past and shows an earlier time. The
    // other's time is not believed if it lies in the future, because then a wrong clock gave it.
    const showsLater = (it: Snapshot): boolean =>
      request.atMs !== undefined && timeMs < it.timeMs && it.timeMs <= disk.log.dateMs;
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
      ...(request.group && { group: request.group, isPending: true }),
      path: differencePath(this.directory, entry.name, { name, id }),
      usedBytes: 0,
      schedule: request.schedule,
      splits: request.isSplit ? this.mirrorToSplit(history, request.name).id : undefined,
      // This snapshot will read the later one's difference file, which saves nothing beyond that snapshot's size.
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
