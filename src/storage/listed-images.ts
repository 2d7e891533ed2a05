/**
 * Keeps two disks off an image that a mark cannot protect. That is a device or an export, which has no directory for a
 * mark, or a file with a second hard link. Every cluster in the catalog's directory is searched, under a lock that they
 * all share.
 */
import { dirname, join } from 'node:path';
import { Catalog } from '../catalog/catalog.js';
import { pageMapOf } from '../catalog/page-map.js';
import { finishesWithin } from '../util/clock.js';
import { errorCode, ForebayError } from '../util/errors.js';
import { causeOf } from '../util/outcome.js';
import { whileLocked } from './claims.js';
import type { StorageContext } from './context.js';

/**
 * A listed image on storage that hangs is not waited for. It cannot be the one that is being added, because that has
 * answered.
 */
const COMPARING_LIMIT_MS = 5000;

/** @param list puts the image in the catalog */
export function listUnlessListed<T>(context: StorageContext, image: string, list: () => Promise<T>): Promise<T> {
  const path = join(dirname(context.storage.catalog.path), '.images.lock');
  return whileLocked(context, path, 'adding a device or an export', () => refuseIfListed(context, image).then(list));
}

export async function refuseIfListed(context: StorageContext, image: string): Promise<void> {
  const { env, images, storage } = context;
  const clusters = (await storage.catalogEnv.files.list(dirname(storage.catalog.path))).filter((it) =>
    /^\w[\w.-]*$/.test(it),
  );
  for (const cluster of clusters) {
    const listed = await readImages(context, cluster).catch((error: unknown) => {
      if (errorCode(error) === 'ENOTDIR') return [];
      throw new ForebayError(`cannot tell whether cluster ${cluster} has ${image}: ${causeOf(error)}`);
    });
    const isSame = listed.map((it) => it.image === image);
    const comparing = listed.map(async (it, at) => (isSame[at] ||= !!(await images.isSameImage?.(image, it.image))));
    await finishesWithin(env.clock, COMPARING_LIMIT_MS, Promise.all(comparing));
    const found = listed[isSame.indexOf(true)];
    if (!found) continue;
    const alias = found.image === image ? '' : `${found.image}, `;
    throw new ForebayError(
      `${image} is ${alias}the image of disk ${found.disk} in cluster ${cluster}. Nothing was changed.`,
    );
  }
}

async function readImages({ storage }: StorageContext, cluster: string): Promise<{ disk: string; image: string }[]> {
  const catalog = new Catalog(storage.catalogEnv, join(dirname(storage.catalog.path), cluster));
  const entries = await Promise.all((await catalog.names()).map((name) => catalog.read(name)));
  return entries.flatMap((entry) => {
    const shared = entry?.record.shared;
    if (!shared || shared.removed) return [];
    const mirrors = shared.history?.mirrors.filter(({ state }) => state !== 'split') ?? [];
    return [
      ...pageMapOf({ ...entry.record, shared }).parts.map(({ image }) => ({ disk: entry.name, image })),
      ...mirrors.flatMap(({ disk, image, move }) =>
        (move?.parts ?? [{ image }]).map((it) => ({ disk, image: it.image })),
      ),
    ];
  });
}
