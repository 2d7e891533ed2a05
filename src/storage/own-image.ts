/** Decides whether the file or device that a cluster's disk finds under its image's name may be used. */
import { dirname } from 'node:path';
import type { ClusterEntry } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import type { Image } from '../datastore/file-device.js';
import { areDifferent, areSame, identifyFile } from '../datastore/image-identity.js';
import { checkMounted } from '../datastore/known-mounts.js';
import type { Environment } from '../io/environment.js';
import { checkIdentity, findReplaced } from '../staging/image-check.js';
import type { DiskLocation } from '../staging/location.js';
import { ForebayError, ignore } from '../util/errors.js';
import { refusal } from '../util/refusal.js';

type Disk = Pick<ClusterEntry, 'name' | 'record'>;

interface KnownDisks {
  readonly catalogEnv: Environment;
  locationOf(name: string): DiskLocation;
  surveyDisks(): Promise<{ entries: ClusterEntry[] }>;
}

/** Returns the image if it is the disk's own. Otherwise closes it, and fails. */
export async function onlyIfOwn(storage: KnownDisks, disk: Disk, image: Image): Promise<Image> {
  try {
    const replaced = findReplaced(disk.record, image);
    if (replaced === undefined) return image;
    if (isWholeInOneFile(disk, image)) await checkReplacement(storage, disk, replaced, image.identities![replaced]!);
    else checkIdentity(storage.locationOf(disk.name), disk.record, image);
    return image;
  } catch (error) {
    await image.close().catch(ignore);
    throw error;
  }
}

/**
 * Refuses to delete a file that is another disk's image. The marks cannot show that, because they stay behind when two
 * files swap names.
 */
export async function refuseIfAnothersImage({ name, record }: Disk, entries: readonly ClusterEntry[]): Promise<void> {
  for (const [path, stored] of Object.entries(record.imageIdentities ?? {})) {
    const found = await identifyFile(path);
    const owner = areDifferent(stored, found) && findOwner(entries, name, found);
    if (owner) throw refusal(`${path} is now the image of disk ${owner.name}`, 'Give each file its name back');
  }
}

/**
 * Whether one file holds the whole disk, with no staged writes, snapshots or mirrors that depend on its contents. An
 * operator may replace such a file, as when restoring a backup.
 */
function isWholeInOneFile({ record }: Disk, image: Image): boolean {
  const { span, history } = record.shared;
  const hasHistory = history !== undefined && history.snapshots.length + history.mirrors.length > 0;
  return image.tryLockRound !== undefined && !mayHaveStagedWrites(record) && !span && !hasHistory;
}

/** Refuses another disk's image, and an old copy that a missing mount has uncovered. */
async function checkReplacement(storage: KnownDisks, { name }: Disk, path: string, identity: string): Promise<void> {
  const env = storage.catalogEnv;
  await checkMounted(env, dirname(path), false);
  const owner = findOwner((await storage.surveyDisks()).entries, name, identity);
  if (!owner) return env.logger.warn({ disk: name, image: path }, 'the image was replaced while nothing was staged');
  throw new ForebayError(
    `${path} is now the image of disk ${owner.name}, and not that of disk ${name}. Nothing was changed.\n` +
      'Give each file its name back. If this is meant, stop the agents and run: ' +
      `forebay recover --image-moved ${storage.locationOf(name).commandArguments}`,
  );
}

function findOwner(entries: readonly ClusterEntry[], except: string, identity: string): ClusterEntry | undefined {
  const isItsImage = ({ record }: ClusterEntry): boolean =>
    Object.values(record.imageIdentities ?? {}).some((it) => areSame(it, identity));
  return entries.find((entry) => entry.name !== except && isItsImage(entry));
}
