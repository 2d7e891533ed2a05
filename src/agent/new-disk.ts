/** What every way of making a disk has in common. */
import type { CatalogEntry } from '../catalog/catalog.js';
import type { SharedState } from '../catalog/record.js';
import type { Environment } from '../io/environment.js';
import { ForebayError, ignore } from '../io/errors.js';
import type { Host } from './host.js';
import { clusterMarkBeside } from './pairing.js';

/** Each open disk keeps half a dozen file descriptors, and `status` reads every record. */
const MOST_DISKS = 4096;

/** @param last what the catalog has under the name, from a disk that was removed */
export function newShared(
  env: Environment,
  last: CatalogEntry | undefined,
  datastore: string,
  pools: readonly string[],
): SharedState {
  return {
    datastore,
    pools: [...pools],
    copies: pools.length,
    order: null,
    priority: 'normal',
    mode: 'write-back',
    allow: [],
    createdMs: env.clock.wallMs(),
    // The term goes on rising, since agents remember that of the name's last disk.
    writer: { host: null, term: (last?.record.shared?.writer.term ?? 0) + 1 },
    placed: false,
    unfenced: [],
    removed: false,
  };
}

export async function checkRoomForDisk({ storage }: Host, name: string): Promise<void> {
  if (await storage.findDisk(name)) throw diskExists(name);
  if ((await storage.catalog.names()).length >= MOST_DISKS && (await storage.listDisks(ignore)).length >= MOST_DISKS)
    throw new ForebayError(`a cluster may have ${MOST_DISKS} disks. Remove one first.`);
}

/** Keeps `forebay serve` and other clusters off an image file. */
export function markImage({ config, env }: Host, image: string, disk: string): Promise<void> {
  return env.files.writeText(clusterMarkBeside(image), `disk ${disk} in cluster ${config.cluster}\n`);
}

export function diskExists(name: string): ForebayError {
  return new ForebayError(`disk ${name} exists. Nothing was changed. Choose another name.`);
}
