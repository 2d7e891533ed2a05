import { CatalogConflictError } from '../catalog/catalog.js';
import type { SharedState } from '../catalog/record.js';
import type { History, MirrorCopy, Snapshot } from '../catalog/snapshots.js';
import { checkStillOwn } from '../staging/claim.js';
import { backoffMs, sleep } from '../util/clock.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import { Semaphore } from '../util/parallel.js';
import type { Lease } from '../log/lease.js';
import type { Host } from '../host/host.js';
import type { ClusterEntry } from '../storage/storage.js';

/** An owner's snapshots and mirror copies. Nobody else changes them, so what it holds in memory needs no reading again. */
export class StoredHistory {
  /** From then on the catalog may hold a change that `current` lacks. */
  isClosed = false;
  onChange: () => void = ignore;
  private readonly changes = new Semaphore();

  constructor(
    private readonly host: Host,
    private entry: ClusterEntry,
    private readonly lease: Lease,
    public current: History,
  ) {}

  snapshot(id: string | undefined): Snapshot | undefined {
    return this.current.snapshots.find((it) => it.id === id && !it.isDeleting);
  }

  mirror(id: string): MirrorCopy | undefined {
    return this.current.mirrors.find((it) => it.id === id);
  }

  /**
   * Tries until the catalog has the change, since a try that failed may have landed.
   * @param decide may refuse, or give its argument back to store nothing
   * @param image replaces the disk's
   */
  change(
    decide: (history: History) => History,
    alongside?: (shared: SharedState) => Partial<SharedState>,
    image?: string,
  ): Promise<void> {
    return this.changes.take(async () => {
      const history = decide(this.current);
      if (history === this.current) return;
      await this.store((shared) => ({ ...shared, ...alongside?.(shared), history }), image);
      this.current = history;
      this.onChange();
    });
  }

  private async store(change: (shared: SharedState) => SharedState, image?: string): Promise<void> {
    const { env, storage } = this.host;
    const disk = this.entry.name;
    for (let failures = 0; !this.isClosed; failures++) {
      try {
        this.entry = (await storage.catalog.change(this.entry, (record) => {
          checkStillOwn(storage.place(disk), this.entry, record.shared?.removed ? undefined : record);
          return { ...record, image: image ?? record.image, shared: change(record.shared!) };
        })) as ClusterEntry;
        return;
      } catch (error) {
        if (error instanceof CatalogConflictError) break;
        if (failures % 30 === 0)
          env.logger.error({ disk, cause: errorMessage(error) }, 'cannot write to the catalog; retrying');
        await sleep(env.clock, backoffMs(failures));
      }
    }
    if (!this.isClosed) this.lease.forfeit();
    this.isClosed = true;
    throw new ForebayError(`disk ${disk} changed hands meanwhile. Look at what was done, and try again.`);
  }
}
