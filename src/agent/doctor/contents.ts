/** Compares what a directory holds with what the catalog says that it should. */
import { lstat, readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { Catalog } from '../../catalog/catalog.js';
import { CatalogIdentity } from '../../catalog/identity.js';
import type { Environment } from '../../io/environment.js';
import { logDirectory, readPoolId } from '../../log/pool.js';
import { isUri } from '../../nbd/uri.js';
import { readListedPoolId } from '../../storage/pool-registry.js';
import { finishesWithin } from '../../util/clock.js';
import { ignore, unlessMissing } from '../../util/errors.js';
import { formatSize } from '../../util/units.js';
import { failure, ok, PATIENCE_MS, warning, type Result } from './finding.js';
import type { Place, Site } from './place.js';

/** What the catalog says that the pools and datastores hold. */
export interface Expected {
  /** The id is null for a pool that the cluster has not used yet. A pool is left out if its entry could not be read. */
  readonly poolIds: Map<string, string | null>;
  /** One image for each datastore, which is enough to tell whether that is mounted. */
  readonly images: Map<string, string>;
  /** Whether a datastore that is not in `images` is known to hold none. */
  hasAllImages: boolean;
  /** Whether the catalog's directory was seen to be missing or empty. */
  lacksCatalog: boolean;
}

/**
 * Returns what it has read after half of `PATIENCE_MS`, so that a catalog that hangs is not blamed on the other
 * directories.
 */
export async function readExpected(env: Environment, { cluster, places }: Site): Promise<Expected> {
  const expected: Expected = { poolIds: new Map(), images: new Map(), hasAllImages: false, lacksCatalog: false };
  const read = async (catalog: Catalog): Promise<void> => {
    expected.lacksCatalog = !(await new CatalogIdentity(env, catalog.path).exists());
    for (const { name } of places.filter(({ role, isLocal }) => role === 'pool' && !isLocal)) {
      expected.poolIds.set(name, (await readListedPoolId(env.files, catalog.path, name)) ?? null);
    }
    const wanted = places.filter(({ role }) => role === 'datastore');
    let hasReadAll = true;
    for (const name of await catalog.names()) {
      if (wanted.every((it) => expected.images.has(it.name))) break;
      const record = (await catalog.read(name).catch(() => void (hasReadAll = false)))?.record;
      if (record?.shared?.removed === false && !isUri(record.image))
        expected.images.set(record.shared.datastore, record.image);
    }
    expected.hasAllImages = hasReadAll;
  };
  if (cluster) await finishesWithin(env.clock, PATIENCE_MS / 2, read(new Catalog(env, cluster.catalog)).catch(ignore));
  return expected;
}

export async function checkPoolId(
  env: Environment,
  { name, path }: Place,
  cluster: string,
  { poolIds, lacksCatalog }: Expected,
): Promise<Result> {
  const check = 'identity';
  const [wanted, found] = [poolIds.get(name), await readPoolId(env.files, path)];
  if (wanted === undefined)
    return warning(
      check,
      'the catalog does not say which pool this should be',
      "Make the catalog's pools readable and whole.",
    );
  if (wanted === found) return ok(check, 'it is the pool that the catalog names');
  if (wanted !== null)
    return failure(
      check,
      `pool "${name}" should be at ${path}, but that directory holds ${found ? 'a different pool' : 'no pool'}`,
      `Mount pool ${name} there. If each host has a drive of its own there, add "local: true" to that pool.`,
    );
  if ((await unlessMissing(readdir(logDirectory(path, cluster, ''))))?.length)
    return failure(
      check,
      `it holds logs of cluster ${cluster}, but the catalog does not know it`,
      "Mount the catalog, and check the pool's name.",
    );
  const used = lacksCatalog ? await findUseWithoutCatalog(join(path, 'hosts', cluster)) : undefined;
  return used ?? ok(check, 'it is new to this cluster');
}

/**
 * For a host that finds no catalog. Returns a failure if agents have used this directory, because the cluster is then not
 * new.
 */
export async function findUseWithoutCatalog(directory: string): Promise<Result | undefined> {
  if (!(await unlessMissing(readdir(directory)))?.length) return undefined;
  return failure(
    'identity',
    `${directory} shows that the cluster has run before, but there is no catalog`,
    'Mount the catalog. If it is lost, run forebay catalog rebuild --config FILE.',
  );
}

/** Returns nothing for a datastore that holds no image. */
export async function checkImage({ name }: Place, { images, hasAllImages }: Expected): Promise<Result | undefined> {
  const image = images.get(name);
  if (image === undefined) {
    const message = 'the catalog was not read in full, so it is not known which images this should hold';
    return hasAllImages ? undefined : warning('identity', message, 'Check by hand that the datastore is mounted.');
  }
  if (await unlessMissing(stat(image))) return ok('identity', `it holds ${image}, as the catalog says`);
  return failure(
    'identity',
    `the catalog names ${image}, which is missing`,
    'Mount the datastore, or put the image back.',
  );
}

/** Yields the space that each file below a directory takes. A running agent may remove any of them meanwhile. */
export async function* fileSizes(directory: string): AsyncGenerator<number> {
  for (const name of (await unlessMissing(readdir(directory))) ?? []) {
    const found = await unlessMissing(lstat(join(directory, name)));
    if (found?.isDirectory()) yield* fileSizes(join(directory, name));
    else yield (found?.blocks ?? 0) * 512;
  }
}

export function judgeSpace({ role, neededBytes }: Place, freeBytes: number, ownBytes: number): Result {
  const message = `${formatSize(freeBytes)} is free${ownBytes > 0 ? `, and logs and caches hold ${formatSize(ownBytes)}` : ''}`;
  if (freeBytes + ownBytes >= neededBytes) return ok('space', message);
  const needed = formatSize(neededBytes);
  const fix = {
    catalog: 'Free some space: no disk can be opened or taken over while the catalog is full.',
    pool: `Free some space, or lower the pool's capacity of ${needed}.`,
    datastore: `Free some space: the pools may hold ${needed} for sparse images to grow by.`,
    directory: `Free some space, or give a pool there less than the default --staging-size of ${needed}.`,
  }[role];
  return warning('space', message, fix);
}
