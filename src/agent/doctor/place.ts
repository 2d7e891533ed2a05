import { join } from 'node:path';
import { chooseSegmentBytes, nominalCapacity } from '../../log/layout.js';
import { sum } from '../../rate/share.js';
import { MiB } from '../../io/units.js';
import type { Config } from '../config.js';
import { DEFAULT_SETTINGS } from '../served-disk.js';

/** A directory to examine. A plain `directory` may come to hold the images or the pool of `forebay serve`. */
export interface Place {
  readonly role: 'catalog' | 'pool' | 'datastore' | 'directory';
  readonly name: string;
  readonly path: string;
  /** Other hosts must see the same files and locks. */
  readonly isShared: boolean;
  /** A pool that only this host reaches, which has no id. */
  readonly isLocal?: boolean;
  readonly neededBytes: number;
}

/** All that the examination of storage is told. It holds no secret. */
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
    neededBytes,
  }));
  return {
    cluster: config && { name: config.cluster, catalog: join(config.catalog, config.cluster) },
    places: [...(config ? placesOf(config) : []), ...plain],
  };
}

/** One for each segment of full pools, and for each connection that the process would accept. */
export function descriptorsNeeded({ places, cluster }: Site): number {
  const pools = places.filter(({ role }) => role === 'pool' || role === 'directory');
  const segments = sum(pools, ({ role, neededBytes }) =>
    Math.ceil(neededBytes / chooseSegmentBytes(role === 'pool' ? nominalCapacity(neededBytes) : neededBytes, Infinity)),
  );
  return segments + (cluster ? 4096 : 256);
}

function placesOf({ catalog, pools, datastores, redis }: Config): Place[] {
  const isShared = redis !== undefined;
  const stagedBytes = sum(Object.values(pools), (pool) => pool.capacity);
  return [
    { role: 'catalog', name: '', path: catalog, isShared, neededBytes: 16 * MiB },
    ...Object.entries(pools).map(([name, pool]): Place => {
      const isLocal = 'isLocal' in pool && pool.isLocal === true;
      return {
        role: 'pool',
        name,
        path: pool.path,
        isShared: isShared && !isLocal,
        isLocal,
        neededBytes: pool.capacity,
      };
    }),
    ...Object.entries(datastores).flatMap(([name, { path }]): Place[] =>
      path === undefined ? [] : [{ role: 'datastore', name, path, isShared, neededBytes: stagedBytes }],
    ),
  ];
}
