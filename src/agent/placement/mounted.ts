import { ForebayError, ignore } from '../../io/errors.js';
import { isUri } from '../../nbd/uri.js';
import type { Host } from '../host.js';
import { findImage } from '../image.js';

const MOST_TRIED = 3;

/** A datastore carries no id, so its images are what tells it from a bare mount point, which would look empty. */
export async function checkDatastore({ config, storage }: Host, name: string): Promise<void> {
  const images = (await storage.listDisks(ignore))
    .filter(({ record }) => record.shared.datastore === name && !isUri(record.image))
    .slice(0, MOST_TRIED)
    .map(({ record }) => record.image);
  for (const image of images) if ((await findImage(image)).exists) return;
  if (images.length > 0) throw new ForebayError(`host ${config.hostId} has no ${images[0]}, so it seems not mounted.`);
}
