/** Sets a disk back to a snapshot, by writing the blocks that differ through its log like a guest. */
import type { SharedState } from '../catalog/record.js';
import type { History, Snapshot } from '../catalog/snapshots.js';
import { HOLE } from '../io/block-device.js';
import type { ReadableDevice } from '../io/block-device.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import { ForebayError, IoError } from '../util/errors.js';
import { Throttle } from '../rate/throttle.js';
import { PageCopier, STORE_PROGRESS_EVERY_MS } from './page-copier.js';
import type { SnapshotManager } from '../snapshot/manager.js';

export class Restore {
  readonly task: BackgroundTask;
  private lockouts = 0;
  private run: { copier: PageCopier; storedAtMs: number } | undefined;
  /** Where the log ended when the restore began, and the monotonic time. */
  private began: { sequence: number; atMs: number };
  /** The positions between these hold a half-restored disk. The catalog has only dates, which a step of the clock spoils. */
  private spans: { fromSequence: number; untilSequence: number }[] = [];

  constructor(private readonly keeper: SnapshotManager) {
    // For a restore that an earlier owner began, and has written some of.
    this.began = { sequence: keeper.disk.log.nextSequence - 1, atMs: keeper.host.env.clock.nowMs() };
    this.task = keeper.addTask('restore a snapshot', () => this.step());
  }

  get copiedBytes(): number {
    return this.run?.copier.copiedBytes ?? 0;
  }

  /** A client must not see or change a disk that is half restored. */
  get isBarring(): boolean {
    return this.lockouts > 0 || this.keeper.history.current.restoring !== undefined;
  }

  /** Knows only of the restores that this owner has finished. */
  isHalfRestoredAt(sequence: number): boolean {
    return this.spans.some(({ fromSequence, untilSequence }) => fromSequence < sequence && sequence < untilSequence);
  }

  /** Keeps clients' requests off the disk while the work runs. Those that are under way end first. */
  async withoutClients<T>(work: () => Promise<T>): Promise<T> {
    if (this.isBarring) throw beingRestored(this.keeper.name);
    this.lockouts++;
    try {
      await this.keeper.disk.writer.idle();
      return await work();
    } finally {
      this.lockouts--;
    }
  }

  /** Without clients. Gives the snapshot that keeps the present state, unless that is not wanted. */
  async begin(to: Snapshot, isUndoable: boolean): Promise<Snapshot | undefined> {
    const { cuts, disk, history, host, name } = this.keeper;
    const also = (now: History): History => {
      if (!history.snapshot(to.id)) throw new ForebayError(`snapshot ${name}@${to.name} was deleted meanwhile.`);
      this.began = { sequence: disk.log.nextSequence, atMs: host.env.clock.nowMs() };
      return { ...now, restoring: { to: to.id, copiedBytes: 0, fromMs: disk.log.dateMs } };
    };
    // Ends the connections that have written, wherever they wait.
    const newTerm = ({ writer }: SharedState): Partial<SharedState> => ({
      writer: { ...writer, term: writer.term + 1 },
    });
    if (!isUndoable) return void (await history.change(also, newTerm));
    const [id, wish] = [host.env.randomId(), { name: `before-restore-${history.current.generation + 1}` }];
    await cuts.prepare(wish);
    await cuts.mark(id, wish);
    return cuts.store(id, wish, also, newTerm);
  }

  private async step(): Promise<RestMs> {
    const { cuts, disk, history, host, views } = this.keeper;
    const { clock } = host.env;
    const { restoring } = history.current;
    if (!restoring) return undefined;
    const { copier, storedAtMs } = (this.run ??= {
      storedAtMs: clock.nowMs(),
      copier: new PageCopier({
        source: padded(views.device(restoring.to), disk.sizeBytes),
        target: disk,
        fromBytes: restoring.copiedBytes,
        only: await views.since(restoring.to),
        // The log slows it, and destaging keeps to the datastore's rate.
        throttle: new Throttle(clock, Infinity),
      }),
    });
    if (copier.isDone) {
      // A write that timed out may still be on its way.
      await disk.writer.idle();
      this.spans = [...this.spans, { fromSequence: this.began.sequence, untilSequence: disk.log.nextSequence }].filter(
        ({ untilSequence }) => untilSequence > disk.log.issued.mark.sequence,
      );
      // The clock may have been put back meanwhile.
      const beganMs = Math.ceil(clock.wallMs() - (clock.nowMs() - this.began.atMs));
      const span = { fromMs: Math.min(restoring.fromMs ?? 0, beganMs), untilMs: disk.parts.backlog.writtenMs ?? 0 };
      await history.change((now) => {
        const restores = [...(now.restores ?? []), span].filter(({ untilMs }) => untilMs > cuts.reachMs);
        return { ...now, restoring: undefined, restores };
      });
      return (this.run = undefined);
    }
    await copier.step();
    if (clock.nowMs() - storedAtMs < STORE_PROGRESS_EVERY_MS) return 0;
    this.run.storedAtMs = clock.nowMs();
    await history.change((now) => ({ ...now, restoring: { ...restoring, copiedBytes: copier.copiedBytes } }));
    return 0;
  }
}

export function beingRestored(disk: string): IoError {
  return new IoError('EIO', `disk ${disk} is being restored from a snapshot. Try again when that has ended.`);
}

/** A disk does not shrink, so what it has gained since the snapshot becomes a hole. */
function padded(device: ReadableDevice, sizeBytes: number): ReadableDevice {
  const within = (offset: number, length: number): number => Math.min(length, device.sizeBytes - offset);
  return {
    sizeBytes,
    async read(offset, length) {
      const bytes = within(offset, length);
      const data = bytes > 0 ? await device.read(offset, bytes) : Buffer.alloc(0);
      return data.length === length ? data : Buffer.concat([data], length);
    },
    extents: async (offset, length, limit) =>
      offset < device.sizeBytes ? device.extents(offset, within(offset, length), limit) : [{ length, ...HOLE }],
  };
}
