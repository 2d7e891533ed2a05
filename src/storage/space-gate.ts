import { dirname } from 'node:path';
import type { Part } from '../catalog/page-map.js';
import { isUri } from '../nbd/uri.js';
import { finishesWithin } from '../util/clock.js';
import { ignore, IoError } from '../util/errors.js';
import { MiB } from '../util/units.js';
import type { StorageContext } from './context.js';

/** A file system with less than this free counts as full. */
const FULL_BELOW_BYTES = MiB;
/** A catalog that hangs must not stop destaging. */
const CATALOG_LIMIT_MS = 2000;
/**
 * The work may no longer need space, as when the snapshot that it saved blocks for has been deleted. Only a try can tell.
 */
const TRY_ANYWAY_EVERY_MS = 20_000;

/**
 * Holds back work that is tried again and again on a full datastore. If the catalog lies there too, each try could take
 * the space that the catalog has just freed from its reserve, until none is left. So the reserve is refilled first.
 */
export class SpaceGate {
  private closedSinceMs: number | undefined;

  constructor(private readonly context: Pick<StorageContext, 'env' | 'storage'>) {}

  /**
   * Fails with ENOSPC while the catalog's reserve is short and one of these files lies on a full file system.
   * @param message for that failure
   */
  async pass(parts: readonly Pick<Part, 'image'>[], message?: string): Promise<void> {
    const { env, storage } = this.context;
    const asking = storage.reserve.isShort();
    const isShort = (await finishesWithin(env.clock, CATALOG_LIMIT_MS, asking)) && (await asking);
    const full = isShort ? await this.findFull(parts) : undefined;
    const nowMs = env.clock.nowMs();
    if (full !== undefined && nowMs - (this.closedSinceMs ??= nowMs) < TRY_ANYWAY_EVERY_MS)
      throw new IoError('ENOSPC', message ?? `ENOSPC: no space left in ${full}`);
    this.closedSinceMs = undefined;
  }

  private async findFull(parts: readonly Pick<Part, 'image'>[]): Promise<string | undefined> {
    for (const { image } of parts) {
      const freeBytes = isUri(image) ? undefined : await this.context.env.files.freeBytes(dirname(image)).catch(ignore);
      if ((freeBytes ?? Infinity) < FULL_BELOW_BYTES) return dirname(image);
    }
    return undefined;
  }
}
