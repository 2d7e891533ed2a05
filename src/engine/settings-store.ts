import { CatalogConflictError, type ClusterEntry } from '../catalog/catalog.js';
import type { RecordWriter } from '../catalog/record-writer.js';
import type { SharedState } from '../catalog/record.js';
import type { Lease } from '../log/lease.js';
import { UsageError } from '../util/errors.js';
import { BackgroundTask, type TaskEnvironment } from '../util/task.js';
import { ReplacedError } from './control.js';

type Decide = (shared: SharedState) => Partial<SharedState>;

/**
 * Stores an open disk's settings, and tells the disk of each version that is durable. The disk does not watch the catalog,
 * so every change to its settings has to come through its owner.
 */
export class SettingsStore {
  private followedVersion = 0;
  /** A write that failed may have landed all the same. This task stores one more version, which settles the doubt. */
  private readonly catchingUp: BackgroundTask;

  constructor(
    env: TaskEnvironment,
    private readonly record: RecordWriter<ClusterEntry>,
    private readonly lease: Pick<Lease, 'forfeit'>,
    private readonly onStored: (shared: SharedState) => void,
  ) {
    this.catchingUp = new BackgroundTask(env, 'write to the catalog', () =>
      this.store(() => ({})).then(() => undefined),
    );
  }

  /** @param decide may refuse, with a `UsageError` */
  async change(decide: Decide): Promise<ClusterEntry> {
    try {
      return await this.store(decide);
    } catch (error) {
      if (error instanceof UsageError || error instanceof ReplacedError) throw error;
      this.catchingUp.wake();
      this.catchingUp.start();
      throw error;
    }
  }

  /** Commands run side by side, so an older entry may arrive after a newer one. It is then ignored. */
  follow({ version, record }: ClusterEntry): void {
    if (version < this.followedVersion) return;
    this.followedVersion = version;
    this.onStored(record.shared);
  }

  stop(): void {
    void this.catchingUp.stop();
  }

  private async store(decide: Decide): Promise<ClusterEntry> {
    try {
      const stored = await this.record.changeSettings(decide, { readBack: true });
      this.follow(stored);
      return stored;
    } catch (error) {
      if (!(error instanceof CatalogConflictError)) throw error;
      this.lease.forfeit();
      throw new ReplacedError(error.message);
    }
  }
}
