/** An open disk follows the settings that its owner stores, and does not read the catalog for others. */
import { CatalogConflictError } from '../catalog/catalog.js';
import type { SharedState } from '../catalog/record.js';
import { checkStillOwn } from '../staging/claim.js';
import { BackgroundTask } from '../util/task.js';
import type { RestMs } from '../util/task.js';
import { ForebayError, UsageError } from '../util/errors.js';
import type { Host } from '../host/host.js';
import { changeOrReadBack } from '../util/outcome.js';
import type { ClusterEntry } from '../storage/storage.js';
import type { OwnedDisk } from './owned-disk.js';
import { withLogFields } from '../util/logger.js';

const catchingUp = new WeakMap<OwnedDisk, BackgroundTask>();

/** The tenure is over, and nothing was stored. The command can go to the next owner as it is. */
export class ReplacedError extends ForebayError {}

/**
 * Stores settings, and has the disk follow them. Every later owner sees what is stored in this epoch, since it has to
 * raise the epoch first. So nothing is stored once that has risen.
 * @param decide may refuse, with a `UsageError`
 */
export async function changeAsOwner(
  host: Host,
  owned: OwnedDisk,
  decide: (shared: SharedState) => Partial<SharedState>,
  known = owned.entry,
): Promise<ClusterEntry> {
  try {
    return await store(host, owned, decide, known);
  } catch (error) {
    if (!(error instanceof UsageError || error instanceof ReplacedError)) catchUp(host, owned);
    throw error;
  }
}

async function store(
  { env, storage }: Host,
  owned: OwnedDisk,
  decide: (shared: SharedState) => Partial<SharedState>,
  known: ClusterEntry,
): Promise<ClusterEntry> {
  try {
    const stored = await changeOrReadBack({ env, storage }, known, (shared, record) => {
      checkStillOwn(owned.place, owned.entry, record);
      return decide(shared);
    });
    owned.follow(stored);
    return stored;
  } catch (error) {
    if (!(error instanceof CatalogConflictError)) throw error;
    owned.disk.log.lease.forfeit();
    throw new ReplacedError(error.message);
  }
}

/** A change that failed may have landed. One more version, which is durable, settles that. */
function catchUp(host: Host, owned: OwnedDisk): void {
  const running = catchingUp.get(owned);
  if (running) return running.wake();
  const step = async (): Promise<RestMs> => {
    if (owned.disk.isClosed) void task.stop();
    else await store(host, owned, () => ({}), owned.entry);
    return undefined;
  };
  const task = new BackgroundTask(withLogFields(host.env, { disk: owned.entry.name }), 'write to the catalog', step);
  catchingUp.set(owned, task);
  task.start();
}
