/** Where a disk's difference files lie, and how they are opened. */
import { dirname, join } from 'node:path';
import type { Snapshot } from '../../catalog/snapshots.js';
import type { Image } from '../../io/file-device.js';
import type { Lease } from '../../log/lease.js';
import { DifferenceFiles } from '../../snapshot/difference-files.js';
import { Generations } from '../../snapshot/generations.js';
import type { Host } from '../host.js';
import type { ClusterEntry } from '../storage.js';

/** Beside an image that is a file, since that shows the mount to be there. A device or an export has no such place. */
export function differenceDirectory({ storage }: Host, { record }: ClusterEntry, image: Image): string {
  if (image.tryLockRound) return dirname(record.image);
  return storage.datastore(record.shared.datastore).path ?? storage.catalog.path;
}

export function differencePath(directory: string, disk: string, { name, id }: Pick<Snapshot, 'name' | 'id'>): string {
  return join(directory, `${disk}@${name}.${id.slice(0, 12)}.diff`);
}

export function openGenerations(
  { platform, storage }: Host,
  { record }: ClusterEntry,
  image: Image,
  lease: Lease,
  list: () => readonly Snapshot[],
): Generations {
  const sharing = { threads: storage.datastore(record.shared.datastore).threads, diskId: record.id };
  const files = new DifferenceFiles(
    {
      open: (path) => platform.openImage(path, sharing),
      create: (path, sizeBytes) => platform.createImage(path, sizeBytes),
      remove: (path) => platform.removeImage(path),
    },
    () => lease.held(),
  );
  return new Generations(image, files, list);
}
