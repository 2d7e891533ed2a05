import type { ClusterEntry } from '../catalog/catalog.js';
import type { SharedState } from '../catalog/record.js';
import type { PacedDisk } from '../rate/flow.js';
import { Throttle } from '../rate/throttle.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import type { StorageContext } from '../storage/context.js';
import { Condition, finishesWithin } from '../util/clock.js';
import { ForebayError } from '../util/errors.js';
import { TaskGroup, type BackgroundTask } from '../util/task.js';
import type { StoredHistory } from './stored-history.js';

/** How long a command waits for background work that keeps failing. */
const PATIENCE_MS = 5000;
const PROGRESS_EVERY_MS = 200;

/** The disk that a part of `src/snapshot` or `src/copy` works on, for as long as this host has it open. */
export interface DiskContext extends StorageContext {
  readonly config: StorageContext['config'] & { readonly datastores: object };
  /** The disk's record as this owner claimed it. Its image and its page map stay the same while the disk is open. */
  readonly entry: ClusterEntry;
  readonly disk: StagedDisk;
  readonly history: StoredHistory;
  readonly work: BackgroundWork;
  /** Returns the disk's settings as they are now. */
  readonly settings: () => SharedState;
}

/** A throttle that gets a part of its datastore's rate until it is released. */
export interface RateShare {
  readonly throttle: Throttle;
  release(): void;
}

/**
 * The background work on one disk's snapshots and copies, and the ways in which a command waits for it.
 *
 * A command only stores in the history what is to be done, such as "this snapshot is being deleted". Every change to
 * the history wakes all tasks, and each looks there for its work. So a later owner of the disk carries on in the same
 * way.
 */
export class BackgroundWork {
  readonly tasks: TaskGroup;
  /** The throttles among which the host's plan divides each datastore's rate, besides destaging. */
  readonly paced = new Set<PacedDisk>();
  /** Called when a throttle joins them. */
  onNewFlow: (() => void) | undefined;
  private readonly changed: Condition;

  constructor(private readonly needs: Omit<DiskContext, 'work'>) {
    this.tasks = new TaskGroup(needs.env, () => this.isOver);
    this.changed = new Condition(needs.env.clock);
    needs.history.onChange(() => {
      this.tasks.wake();
      needs.disk.destager.hurry();
      this.changed.notify();
    });
  }

  /** This owner does no more work, so a command should go to the next one. */
  get isOver(): boolean {
    return this.needs.history.isClosed || this.needs.disk.destager.stopped;
  }

  shareRate(datastore: string): RateShare {
    const { env, storage } = this.needs;
    const throttle = new Throttle(env.clock, storage.datastore(datastore).maxRate, env.copyStepBytes);
    const paced = { datastore, pools: [], disk: throttle };
    this.paced.add(paced);
    this.onNewFlow?.();
    return { throttle, release: () => this.paced.delete(paced) };
  }

  /** Waits until `isDone`, but gives up once the task that does the work has been failing for a few seconds. */
  async until(isDone: () => boolean, task: Pick<BackgroundTask, 'failure'> | undefined): Promise<void> {
    const { clock } = this.needs.env;
    const startedMs = clock.nowMs();
    while (!isDone()) {
      if (this.isOver)
        throw new ForebayError(
          `disk ${this.needs.entry.name} was closed meanwhile. Its next owner continues the work.`,
        );
      const { failure } = task ?? {};
      if (failure && clock.nowMs() - Math.max(failure.sinceMs, startedMs) >= PATIENCE_MS)
        throw new ForebayError(`${failure.message.replace(/\.$/, '')}. The agent keeps trying.`);
      await this.changed.wait(PROGRESS_EVERY_MS);
    }
  }

  /** A change to the history is retried for ever. This ends a command's wait for one at the I/O timeout. */
  async withinTimeout<T>(storing: Promise<T>): Promise<T> {
    if (await finishesWithin(this.needs.env.clock, this.needs.config.ioTimeoutMs, storing)) return storing;
    throw new ForebayError('storage does not answer. The command may still be carried out once it does.');
  }

  /** Does not wait for the steps that are under way, because one may hang on a datastore. */
  stop(): void {
    void this.tasks.stop();
    this.changed.notify();
  }
}
