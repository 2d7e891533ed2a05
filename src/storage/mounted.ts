/** Tells whether a datastore is mounted on this host. */
import { join } from 'node:path';
import { pageMapOf } from '../catalog/page-map.js';
import { checkMounted, noteMount } from '../datastore/known-mounts.js';
import { ForebayError } from '../util/errors.js';
import type { StorageContext } from './context.js';

const MOST_TRIED = 3;

export type MountAccess = Omit<StorageContext, 'config'> & { readonly config: { readonly hostId: string } };

/**
 * Fails if a datastore does not seem to be mounted. Unlike a pool, a datastore carries no id. So this looks for an image
 * that the catalog says it has, and at the mounts that the host has used before.
 */
export async function checkDatastore(
  { config, env, images: { findImage }, storage }: MountAccess,
  name: string,
): Promise<void> {
  if (!findImage) return;
  const path = storage.datastore(name).path!;
  const known = storage.lastFoundImages;
  const lastFound = known.get(name);
  if (lastFound !== undefined && (await findImage(lastFound)).exists) return checkMounted(env, path, false);
  known.delete(name);
  const { entries, unreadable } = await storage.surveyDisks();
  const parts = entries.flatMap(({ record }) => pageMapOf(record).parts).filter((it) => it.datastore === name);
  // A disk that was added may have its image anywhere, and then says nothing about this mount.
  const root = join((await findImage(path)).name, '/');
  const images = parts.flatMap(({ image }) => (image.startsWith(root) ? image : [])).slice(0, MOST_TRIED);
  for (const image of images) if (!known.has(name) && (await findImage(image)).exists) known.set(name, image);
  const hasImage = known.has(name);
  if (!hasImage && images.length > 0)
    throw new ForebayError(
      `host ${config.hostId} cannot find the image ${images[0]}, so its datastore is probably not mounted.`,
    );
  await checkMounted(env, path, !hasImage);
  const [unknown] = unreadable;
  if (!hasImage && unknown && (await env.files.list(path)).length === 0) {
    throw new ForebayError(
      `${path} is empty and may not be mounted: the record of disk ${unknown.name}, which may have its image there, ` +
        `cannot be read: ${unknown.cause}`,
    );
  }
  await noteMount(env, path);
}

/** Remembers which of a host's datastores lie on mounts, before any has an image to show that. */
export function noteDatastoreMounts({ env, images, storage }: Omit<MountAccess, 'config'>): void {
  if (!images.findImage) return;
  for (const path of storage.datastorePaths) void noteMount(env, path);
}
