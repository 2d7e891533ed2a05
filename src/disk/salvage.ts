/** The two ways out for a disk whose log cannot be destaged. The caller holds the disk's lock, or has fenced it. */
import type { CatalogEntry } from '../catalog/catalog.js';
import type { BlockDevice } from '../io/block-device.js';
import type { Environment } from '../io/environment.js';
import { ignore, unlessMissing } from '../io/errors.js';
import type { StoredLog } from '../log/layout.js';
import { changeOwnRecord } from './claim.js';
import type { DiskPlace } from './claim.js';
import { inspectLog, readWhatIsWhole } from './inspect.js';
import type { Loss } from './inspect.js';
import { checkImageSize } from './open.js';

export interface Salvaged {
  readonly savedBytes: number;
  readonly losses: readonly Loss[];
  /** Where the damaged log was put aside, if anything was lost. */
  readonly keptAt: string | undefined;
}

/** Writes everything that is still whole to the image, in order, and leaves the disk with nothing staged. */
export async function salvage(
  env: Environment,
  place: DiskPlace,
  entry: CatalogEntry,
  log: StoredLog,
  image: BlockDevice,
): Promise<Salvaged> {
  checkImageSize(place, entry.record, image);
  const losses: Loss[] = [];
  let savedBytes = 0;
  let { sequence, timeMs } = entry.record.drainedEnd;
  for await (const found of inspectLog(env.files, log, false)) {
    if (found.kind === 'damage') losses.push(found);
    if (found.kind !== 'record') continue;
    const { segment, record } = found;
    if (record.barrier) await image.flush();
    for (const change of record.entries) {
      if (change.kind !== 'write') {
        await image[change.kind](change.offset, change.length);
        continue;
      }
      const lost = await readWhatIsWhole(segment, record, change, async (offset, data) => {
        await image.write(offset, data);
        savedBytes += data.length;
      });
      losses.push(...lost);
    }
    sequence = record.sequence + 1;
    timeMs = record.timeMs;
  }
  await image.flush();
  await forgetLog(place, entry, { sequence, timeMs });

  const keptAt = losses.length > 0 ? `${log.directory}.damaged-${entry.record.epoch}` : undefined;
  await (keptAt ? unlessMissing(env.files.rename(log.directory, keptAt)) : env.files.remove(log.directory));
  return { savedBytes, losses, keptAt };
}

/** Gives up what is staged. The image stays as destaging left it. Without `log`, its files stay too. */
export async function discardStaged(
  env: Environment,
  place: DiskPlace,
  entry: CatalogEntry,
  log: StoredLog | undefined,
): Promise<void> {
  await forgetLog(place, entry, entry.record.drainedEnd);
  if (log) await env.files.remove(log.directory).catch(ignore);
}

async function forgetLog(
  place: DiskPlace,
  entry: CatalogEntry,
  end: { sequence: number; timeMs: number },
): Promise<void> {
  const drainedEnd = { epoch: entry.record.epoch, segment: 0, sequence: end.sequence, timeMs: end.timeMs };
  await changeOwnRecord(place, entry, { owner: null, epochs: [], drainedEnd });
}
