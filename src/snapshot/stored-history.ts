import { CatalogConflictError, type ClusterEntry } from '../catalog/catalog.js';
import type { RecordWriter } from '../catalog/record-writer.js';
import type { SharedState } from '../catalog/record.js';
import type { History, MirrorCopy, Snapshot } from '../catalog/snapshots.js';
import type { Environment } from '../io/environment.js';
import type { Lease } from '../log/lease.js';
import { errorMessage, ForebayError, isBug } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import { isWorthLogging, retry } from '../util/retry.js';

/** Other parts of the disk's record that change in the same compare-and-swap as its history. */
export interface Alongside {
  readonly settings?: (shared: SharedState) => Partial<SharedState>;
  readonly image?: string;
}

/**
 * A disk's history is the part of its catalog record that lists its snapshots and its copies. Only the disk's owner
 * changes it, so the owner keeps it in memory and never has to read it again.
 */
export class StoredHistory {
  private readonly closing = new AbortController();
  private readonly listeners: (() => void)[] = [];
  private readonly changes = new Semaphore();

  constructor(
    private readonly env: Pick<Environment, 'clock' | 'logger' | 'onBug'>,
    private readonly record: Pick<RecordWriter<ClusterEntry>, 'name' | 'change'>,
    private readonly lease: Pick<Lease, 'forfeit'>,
    public current: History,
  ) {}

  /** Once this is true, nothing more is stored, and the catalog may hold a change that `current` lacks. */
  get isClosed(): boolean {
    return this.closing.signal.aborted;
  }

  /** A snapshot that is being deleted counts as gone. */
  snapshot(id: string | undefined): Snapshot | undefined {
    return this.current.snapshots.find((it) => it.id === id && !it.isDeleting);
  }

  mirror(id: string): MirrorCopy | undefined {
    return this.current.mirrors.find((it) => it.id === id);
  }

  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  /**
   * Stores a new history, one change at a time. A write that reports a failure may have landed all the same, so the
   * only way to know what the catalog holds is to retry until it works. This therefore waits for as long as the catalog
   * fails.
   * @param decide may throw to refuse the change, or return its argument to store nothing
   */
  change(decide: (history: History) => History, alongside: Alongside = {}): Promise<void> {
    return this.changes.take(async () => {
      const history = decide(this.current);
      if (history === this.current) return;
      await this.store(history, alongside);
      this.current = history;
      for (const listener of this.listeners) listener();
    });
  }

  close(): void {
    this.closing.abort();
  }

  private async store(history: History, { settings, image }: Alongside): Promise<void> {
    const { env, record } = this;
    const attempt = (): Promise<unknown> =>
      record.change(({ shared }) => ({
        ...(image && { image }),
        shared: { ...shared, ...settings?.(shared), history },
      }));
    try {
      await retry(env.clock, attempt, {
        signal: this.closing.signal,
        giveUp: (error) => error instanceof CatalogConflictError,
        onFailure(error, failures) {
          if (isWorthLogging(failures))
            env.logger.error({ cause: errorMessage(error) }, 'cannot write to the catalog; retrying');
        },
      });
    } catch (error) {
      // The catalog may hold a change that this owner does not know, so it must not go on. A halt closes the history.
      if (isBug(error)) env.onBug?.(error);
      if (!this.isClosed) this.lease.forfeit();
      this.close();
      if (isBug(error)) throw error;
      throw new ForebayError(
        `disk ${record.name} was closed or taken over while a change was being stored. ` +
          'List its snapshots and mirrors to see whether the change was made, and try again if it was not.',
      );
    }
  }
}
