/**
 * Lets only one command at a time make a disk of a given name, and undoes what that command leaves if it fails or is
 * killed.
 *
 * The command holds `claims/NAME.lock` in the catalog. Before it marks or creates any file, it lists the files in
 * `claims/NAME.json`. So a list whose lock is free belongs to a command that has ended. The list of a mirror or a clone
 * stays until that has become a disk, which reserves the name for it.
 *
 * This claim on a name has nothing to do with an owner's claim on an epoch, which `RecordWriter` makes.
 */
import { join } from 'node:path';
import { z } from 'zod';
import { pageMapOf } from '../catalog/page-map.js';
import { makeDurableDirectory } from '../io/files.js';
import { sleep } from '../util/clock.js';
import { decodeDocument, encodeDocument, parseJson } from '../util/document.js';
import { ignore, unlessMissing } from '../util/errors.js';
import { causeOf, retryBriefly, unchanged, UnfinishedError } from '../util/outcome.js';
import { refusal } from '../util/refusal.js';
import { backoffMs } from '../util/retry.js';
import type { StorageContext } from './context.js';
import { discardImages, takeImages, type WantedImages } from './image-files.js';

const LONGEST_PAUSE_MS = 100;

const claimSchema = z.object({
  mark: z.object({ disk: z.string(), source: z.string().optional() }),
  images: z.array(z.string()),
  createdBytes: z.number().optional(),
});

/**
 * Takes a disk's name and its image files, and gives them up again unless `list` has put them in the catalog.
 * @param check may refuse, once no other command is making a disk of that name
 */
export function withClaim<T>(
  context: StorageContext,
  wanted: WantedImages,
  check: () => Promise<void>,
  list: () => Promise<T>,
): Promise<T> {
  const { files } = context.storage.catalogEnv;
  const { disk: name, source } = wanted.mark;
  const path = pathOf(context, name, 'json');
  return whileLocked(context, pathOf(context, name, 'lock'), `making disk ${name}`, async () => {
    const keptFor = await settle(context, name, await readClaim(context, name));
    if (keptFor !== undefined)
      throw refusal(`a copy of disk ${keptFor} is to become disk ${name}`, 'Choose another name');
    await check();
    const made: string[] = [];
    try {
      await files.writeText(path, encodeDocument(wanted));
      await files.syncDirectory(directoryOf(context));
      await takeImages(context, wanted, made);
      const result = await list();
      if (source === undefined) await files.remove(path).catch(ignore);
      return result;
    } catch (error) {
      if (error instanceof UnfinishedError) throw error;
      const isListed = await retryBriefly(context.env.clock, () => settle(context, name, wanted, made)).catch(() => {
        throw new UnfinishedError(
          `${causeOf(error)} Files of disk ${name} may be left. Run the command again, which first removes them.`,
        );
      });
      throw isListed ? new UnfinishedError(`${causeOf(error)} The copy is listed, and goes on.`) : unchanged(error);
    }
  });
}

/** Clears up after the last command that made a disk of this name, if that has ended. */
export async function settleClaim(context: StorageContext, name: string): Promise<void> {
  if (!(await readClaim(context, name))) return;
  const lock = await context.storage.catalogEnv.files.tryLock(pathOf(context, name, 'lock'));
  if (!lock) return;
  try {
    await settle(context, name, await readClaim(context, name));
  } finally {
    await lock.release().catch(ignore);
  }
}

/**
 * Runs `work` under a lock in the catalog. It waits for a lock that is taken, because the command that holds it may yet
 * fail.
 * @param doing ends the sentence "another command is still ..."
 */
export async function whileLocked<T>(
  context: Pick<StorageContext, 'config' | 'storage'>,
  path: string,
  doing: string,
  work: () => Promise<T>,
): Promise<T> {
  const { catalogEnv, identity } = context.storage;
  const { clock, files } = catalogEnv;
  const deadlineMs = clock.nowMs() + context.config.ioTimeoutMs;
  await identity.checkPresent();
  await makeDurableDirectory(files, directoryOf(context));
  for (let tries = 0; clock.nowMs() < deadlineMs; tries++) {
    const lock = await files.tryLock(path);
    if (lock) return work().finally(() => lock.release().catch(ignore));
    await sleep(clock, Math.min(backoffMs(tries), LONGEST_PAUSE_MS));
  }
  throw refusal(`another command is still ${doing}`, 'Try again when that has ended');
}

/**
 * Discards the claimed files that the catalog does not list, and ends the claim. The caller holds the name's lock. The
 * claim of a mirror or clone that is not a disk yet is kept, and the name of its source is returned.
 * @param made the files that the command has created, if the claim is the caller's own
 */
async function settle(
  context: StorageContext,
  name: string,
  claim: WantedImages | undefined,
  made?: readonly string[],
): Promise<string | undefined> {
  if (!claim) return undefined;
  const { storage } = context;
  const { source } = claim.mark;
  // The source is read first, since a clone becomes a disk before its source forgets it.
  const mirrors = source === undefined ? [] : (await storage.findDisk(source))?.record.shared.history?.mirrors;
  const copy = mirrors?.find(({ disk }) => disk === name);
  if (copy && copy.state !== 'split') return source;
  const record = (await storage.findDisk(name))?.record;
  const moving = record?.shared.history?.mirrors.flatMap(({ move }) => move?.parts ?? []) ?? [];
  const listed = [...(record ? pageMapOf(record).parts : []), ...moving, ...(copy ? [copy] : [])];
  const images = claim.images.filter((image) => !listed.some((it) => it.image === image));
  await discardImages(context, { ...claim, images }, made);
  await storage.catalogEnv.files.remove(pathOf(context, name, 'json'));
  return undefined;
}

async function readClaim(context: StorageContext, name: string): Promise<WantedImages | undefined> {
  const path = pathOf(context, name, 'json');
  const text = await unlessMissing(context.storage.catalogEnv.files.readText(path));
  // A list that was cut short belongs to a command that had made nothing yet.
  return text === undefined || parseJson(text) === undefined ? undefined : decodeDocument(path, text, claimSchema);
}

function directoryOf({ storage }: Pick<StorageContext, 'storage'>): string {
  return join(storage.catalog.path, 'claims');
}

function pathOf(context: StorageContext, name: string, kind: 'json' | 'lock'): string {
  return join(directoryOf(context), `${name}.${kind}`);
}
