/** Where a disk's difference files lie, and how they are opened. */
import { dirname, join } from 'node:path';
import type { Snapshot } from '../catalog/snapshots.js';
import type { Image } from '../datastore/file-device.js';
import type { Lease } from '../log/lease.js';
import { DifferenceFiles } from './difference-files.js';
import { Generations } from './generations.js';
import type { Host } from '../host/host.js';
import type { ClusterEntry } from '../storage/storage.js';

/** Beside an image that is a file, since that shows the mount to be there. A device or an export has no such place. */
export function differenceDirectory({ storage }: Host, { record }: ClusterEntry, image: Image): string {
  if (image.tryLockRound) return dirname(record.image);
  return storage.datastore(record.shared.datastore).path ?? storage.catalog.path;
}

export function differencePath(directory: string, disk: string, { name, id }: Pick<Snapshot, 'name' | 'id'>): string {
  return join(directory, `${disk}@${name}.${id.slice(0, 12)}.diff`);
}

/** Such a name has a snapshot's or a move's id in it, and so is never used again. */
export function isDifferencePath(path: string): boolean {
  return /@[^/]+\.[0-9a-f]{12}\.diff$/.test(path);
}

export function openGenerations(
  host: Host,
  entry: ClusterEntry,
  image: Image,
  lease: Lease,
  list: () => readonly Snapshot[],
): Generations {
  return new Generations(image, openDifferenceFiles(host, entry, entry.record.shared.datastore, lease), list);
}

export function openDifferenceFiles(
  { platform }: Host,
  { record }: ClusterEntry,
  datastore: string,
  lease: Lease,
): DifferenceFiles {
  const sharing = { datastore, diskId: record.id };
  return new DifferenceFiles(
    {
      open: (path) => platform.openImage(path, sharing),
      create: (path, sizeBytes) => platform.createImage(path, sizeBytes),
      remove: (path) => platform.removeImage(path),
    },
    () => lease.held(),
  );
}
