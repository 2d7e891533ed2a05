/** Turns a configuration into the list of directories that the doctor examines. */
import { join } from 'node:path';
import { DEFAULT_SETTINGS } from '../../engine/locked-disk.js';
import { MOST_CONNECTIONS, MOST_STANDALONE_CONNECTIONS } from '../../frontend/connections.js';
import { chooseSegmentBytes, nominalCapacity } from '../../log/layout.js';
import { cacheDirectory, logDirectory } from '../../log/pool.js';
import { sum } from '../../rate/share.js';
import { heldPoolPath } from '../../storage/held-pool.js';
import { MiB } from '../../util/units.js';
import type { Config } from '../config/config.js';

/** A directory to examine. A plain `directory` may come to hold the images or the pool of `forebay serve`. */
export interface Place {
  readonly role: 'catalog' | 'pool' | 'datastore' | 'directory';
  readonly name: string;
  readonly path: string;
  /** Other hosts must see the same files and locks. */
  readonly isShared: boolean;
  /** A pool that only this host reaches, which has no id. */
  readonly isLocal?: boolean;
  /** Pools in one zone can fail together. */
  readonly zone?: string;
  /** Logs or fence files are kept here, and both are used with direct I/O. */
  readonly needsDirectIo: boolean;
  /** The folders in which the cluster's logs and read caches take up a pool's capacity. */
  readonly ownDirectories?: readonly string[];
  readonly neededBytes: number;
}

/** All that the process which examines storage is told. It holds no secret. */
export interface Site {
  readonly cluster?: { readonly name: string; readonly catalog: string };
  readonly places: readonly Place[];
}

export function subjectOf({ role, name }: Place): string {
  return role === 'catalog' ? role : `${role} ${name}`;
}

export function describeSite(config: Config | undefined, directories: readonly string[]): Site {
  const neededBytes = DEFAULT_SETTINGS.capacityBytes;
  const plain = directories.map((path): Place => ({
    role: 'directory',
    name: path,
    path,
    isShared: false,
    needsDirectIo: true,
    neededBytes,
  }));
  return {
    cluster: config && { name: config.cluster, catalog: join(config.catalog, config.cluster) },
    places: [...(config ? placesOf(config) : []), ...plain],
  };
}

/** An agent needs one descriptor for each segment of its full pools, and one for each connection that it would accept. */
export function descriptorsNeeded({ places, cluster }: Site): number {
  const pools = places.filter(({ role }) => role === 'pool' || role === 'directory');
  const segments = sum(pools, ({ role, neededBytes }) =>
    Math.ceil(neededBytes / chooseSegmentBytes(role === 'pool' ? nominalCapacity(neededBytes) : neededBytes, Infinity)),
  );
  return segments + (cluster ? MOST_CONNECTIONS : MOST_STANDALONE_CONNECTIONS);
}

function placesOf({ cluster, catalog, copies, pools, datastores, redis }: Config): Place[] {
  const isShared = redis !== undefined;
  // With one copy, a disk in a local pool writes through, and has its fence files in the catalog.
  const stagedBytes = sum(Object.values(pools), (pool) => (pool.isLocal && copies !== 2 ? 0 : pool.capacity));
  const holdsFences = Object.values(pools).some((pool) => pool.isLocal);
  return [
    { role: 'catalog', name: '', path: catalog, isShared, needsDirectIo: holdsFences, neededBytes: 16 * MiB },
    ...Object.entries(pools).map(([name, { path, capacity, isLocal, zone }]): Place => ({
      role: 'pool',
      name,
      path,
      isShared: isShared && !isLocal,
      isLocal,
      zone: zone ?? name,
      needsDirectIo: true,
      ownDirectories: isLocal
        ? [join(path, 'local', cluster), heldPoolPath(path, cluster, '')]
        : [logDirectory(path, cluster, ''), cacheDirectory(path, cluster, '')],
      neededBytes: capacity,
    })),
    ...Object.entries(datastores).flatMap(([name, { path }]): Place[] =>
      path === undefined
        ? []
        : [{ role: 'datastore', name, path, isShared, needsDirectIo: false, neededBytes: stagedBytes }],
    ),
  ];
}
