/**
 * Sets a disk back to a snapshot. It writes the blocks that differ through the disk's log, as a guest would, so
 * snapshots and mirrors see a restore as ordinary writes. No client is served meanwhile, since the disk is only half
 * restored.
 */
import type { SharedState } from '../catalog/record.js';
import type { History, Snapshot } from '../catalog/snapshots.js';
import { HOLE, type ReadableDevice } from '../io/block-device.js';
import { Throttle } from '../rate/throttle.js';
import type { DiskContext } from '../snapshot/background-work.js';
import type { SnapshotCreation } from '../snapshot/creation.js';
import type { Past } from '../snapshot/past.js';
import type { Alongside } from '../snapshot/stored-history.js';
import type { SnapshotViews } from '../snapshot/views.js';
import { assert, ForebayError, IoError } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import { PageCopier, STORE_PROGRESS_EVERY_MS } from './page-copier.js';

/** Whether a split copy that has stopped being a disk holds the same data as when it was split. */
export type Returned = NonNullable<SharedState['returned']>;

/** Raising the writer term ends every connection that has written to the disk, on whichever host it waits. */
const NEW_WRITER_TERM: Alongside = { settings: ({ writer }) => ({ writer: { ...writer, term: writer.term + 1 } }) };

interface Needs extends DiskContext {
  readonly creation: Pick<SnapshotCreation, 'prepare' | 'mark' | 'store'>;
  readonly past: Pick<Past, 'reachMs' | 'noteRestore'>;
  readonly views: Pick<SnapshotViews, 'device' | 'since'>;
}

export class Restore {
  private readonly task: BackgroundTask;
  private isBarred = false;
  private run: { copier: PageCopier; storedAtMs: number } | undefined;
  /** Where the log ended when the restore began, and when that was by the monotonic clock. */
  private began: { sequence: number; atMs: number };

  constructor(private readonly needs: Needs) {
    // These values serve for a restore that an earlier owner began, and has written a part of.
    this.began = { sequence: needs.disk.log.nextSequence - 1, atMs: needs.env.clock.nowMs() };
    this.task = needs.work.tasks.add('restore a snapshot', () => this.step());
  }

  get isBarringClients(): boolean {
    return this.isBarred || this.needs.history.current.restoring !== undefined;
  }

  /** Keeps clients off the disk from this call until `admitClients`. Resolves once earlier writes have ended. */
  async barClients(): Promise<void> {
    if (this.isBarringClients) throw beingRestored(this.needs.entry.name);
    this.isBarred = true;
    await this.needs.disk.writer.idle();
  }

  /** A restore that has begun meanwhile goes on barring them until it has ended. */
  admitClients(): void {
    this.isBarred = false;
  }

  /** Stores that the disk is being restored, together with a snapshot that undoes that. Returns the snapshot's name. */
  begin(to: Snapshot): Promise<string> {
    const { creation, env, history, work } = this.needs;
    const store = async (): Promise<string> => {
      await this.barClients();
      try {
        const [cutId, request] = [env.randomId(), { name: `before-restore-${history.current.generation + 1}` }];
        await creation.prepare(request);
        await creation.mark(cutId, request);
        return (await creation.store(cutId, request, (now) => this.withRestore(now, to), NEW_WRITER_TERM)).name;
      } finally {
        this.admitClients();
      }
    };
    return work.withinTimeout(store());
  }

  untilRestored(onProgress: ProgressListener): Promise<void> {
    const { disk, history, work } = this.needs;
    return work.until(() => {
      const doneBytes = this.run?.copier.copiedBytes ?? 0;
      if (history.current.restoring) onProgress({ doneBytes, totalBytes: disk.sizeBytes });
      return !history.current.restoring;
    }, this.task);
  }

  /**
   * For the resync of a disk that was split off another: sets it back to its snapshot of the split, if it still has
   * that. Returns `undefined`, with nothing changed, if the disk has writes or snapshots of its own that may not be
   * discarded.
   */
  async revertToSplit(mayDiscard: boolean, onProgress: ProgressListener): Promise<Returned | undefined> {
    const { entry, history, views } = this.needs;
    const { id } = entry.record;
    const split = history.snapshot(id);
    const isChanged = !split || (await views.since(id)).find(0, Infinity, 1).length > 0;
    if ((isChanged || hasOwnSnapshots(history.current, id)) && !mayDiscard) return undefined;
    if (split && isChanged) {
      await history.change((now) => this.withRestore(now, split), NEW_WRITER_TERM);
      await this.untilRestored(onProgress);
    }
    return split ? 'as split' : 'changed';
  }

  private withRestore(now: History, to: Snapshot): History {
    const { disk, entry, env, history } = this.needs;
    assert(this.isBarred, 'clients are barred before a restore begins');
    if (!history.snapshot(to.id)) throw new ForebayError(`snapshot ${entry.name}@${to.name} was deleted meanwhile.`);
    this.began = { sequence: disk.log.nextSequence, atMs: env.clock.nowMs() };
    return { ...now, restoring: { to: to.id, copiedBytes: 0, fromMs: disk.log.dateMs } };
  }

  private async step(): Promise<RestMs> {
    const { disk, env, history, past, views } = this.needs;
    const { clock } = env;
    const { restoring } = history.current;
    if (!restoring) return undefined;
    const { copier, storedAtMs } = (this.run ??= {
      storedAtMs: clock.nowMs(),
      copier: new PageCopier({
        source: padded(views.device(restoring.to), disk.sizeBytes),
        target: disk,
        fromBytes: restoring.copiedBytes,
        only: await views.since(restoring.to),
        // It needs no limit of its own: a full log slows it down, and destaging keeps to the datastore's rate.
        throttle: new Throttle(clock, Infinity, env.copyStepBytes),
      }),
    });
    if (copier.isDone) {
      // A write that timed out may still be on its way.
      await disk.writer.idle();
      past.noteRestore(this.began.sequence);
      // The wall clock may have been put back meanwhile, so the start is also worked out from the monotonic clock.
      const beganMs = Math.ceil(clock.wallMs() - (clock.nowMs() - this.began.atMs));
      const span = { fromMs: Math.min(restoring.fromMs ?? 0, beganMs), untilMs: disk.parts.backlog.writtenMs ?? 0 };
      await history.change((now) => {
        const restores = [...(now.restores ?? []), span].filter(({ untilMs }) => untilMs > past.reachMs);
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

/** Whether a split copy has snapshots besides the one of its split, which has the disk's own id. */
export function hasOwnSnapshots({ snapshots }: History, diskId: string): boolean {
  return snapshots.some((it) => it.id !== diskId && !it.isDeleting);
}

export function beingRestored(disk: string): IoError {
  return new IoError('EIO', `disk ${disk} is being restored from a snapshot. Try again when that has ended.`);
}

/** Extends a snapshot with a hole. A restore does not shrink a disk that has grown, but it clears the added part. */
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
