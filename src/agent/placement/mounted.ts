import { join } from 'node:path';
import { routingOf } from '../../catalog/routing.js';
import { ForebayError } from '../../io/errors.js';
import type { Host } from '../host.js';

const MOST_TRIED = 3;

/** A datastore carries no id, so its images are what tells it from a bare mount point, which would look empty. */
export async function checkDatastore({ config, platform, storage }: Host, name: string): Promise<void> {
  const { findImage } = platform;
  if (!findImage) return;
  const records = (await storage.listDisks()).map(({ record }) => record);
  const all = records.flatMap((it) => routingOf(it).parts).flatMap((it) => (it.datastore === name ? it.image : []));
  if (all.length === 0) return;
  // A disk that was added may have its image anywhere, and then says nothing about this mount.
  const root = join((await findImage(config.datastores[name]!.path!)).name, '/');
  const images = all.filter((image) => image.startsWith(root)).slice(0, MOST_TRIED);
  for (const image of images) if ((await findImage(image)).exists) return;
  if (images.length > 0) throw new ForebayError(`host ${config.hostId} has no ${images[0]}, so it seems not mounted.`);
}
