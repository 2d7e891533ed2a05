/** Finds a disk's record and its log, and takes a standalone disk's lock. */
import { isAbsolute, join, relative } from 'node:path';
import type { Catalog, CatalogEntry } from '../catalog/catalog.js';
import type { DiskRecord } from '../catalog/record.js';
import type { Environment } from '../io/environment.js';
import { awaitLock, type Lock } from '../io/files.js';
import type { StoredLog } from '../log/layout.js';
import { logDirectory, readPoolId } from '../log/pool.js';
import { ForebayError } from '../util/errors.js';

/** Where a disk's record is, and how messages name the disk. */
export interface DiskLocation {
  readonly catalog: Catalog;
  /** The disk's name in the catalog. */
  readonly key: string;
  /** The disk's name in messages. */
  readonly name: string;
  /** The arguments that name this disk to `forebay recover` and `forebay log`, quoted for a shell. */
  readonly commandArguments: string;
  /** The operator has said that the image is the right one, whatever tells against it. */
  readonly imageMoved?: boolean;
}

/** Takes a standalone disk's lock. Holding it proves that every earlier owner has ended and no longer uses the pool. */
export async function lockDisk(env: Environment, location: DiskLocation): Promise<Lock> {
  const lock = await awaitLock(env.clock, () => location.catalog.tryLock(location.key));
  if (lock) return lock;
  const owner = (await location.catalog.read(location.key))?.record.owner;
  const by = owner ? `process ${owner.pid} on ${owner.host}` : 'another process';
  throw new ForebayError(
    `disk ${location.name} is already being served by ${by}. Nothing was changed. Stop that one first.`,
  );
}

/** A pool inside the catalog is stored by its relative path, so that the two can be moved together. */
export function storedPoolPath(catalog: Catalog, path: string): string {
  const inside = relative(catalog.path, path);
  return inside.startsWith('..') ? path : inside;
}

export function recordedPoolPath(catalog: Catalog, record: DiskRecord): string | undefined {
  const path = record.pools[0]?.path;
  return path === undefined || isAbsolute(path) ? path : join(catalog.path, path);
}

/** The fence files of a log in a local pool lie in the catalog, where other hosts can reach them. */
export function fenceDirectoryOf(catalog: Catalog): string {
  return join(catalog.path, 'fences');
}

export function storedLog(record: DiskRecord, poolPath: string): StoredLog {
  const directory = logDirectory(poolPath, record.cluster, record.pools[0]?.logId ?? record.logId);
  return { directory, diskId: record.id, epochs: record.epochs };
}

/** Finds the log of a disk that has staged writes. It refuses any pool but the one that they were written to. */
export async function findLog(
  env: Environment,
  location: DiskLocation,
  { record }: CatalogEntry,
  poolPath: string,
): Promise<StoredLog> {
  const id = await readPoolId(env.files, poolPath);
  if (id === record.pools[0]?.id) return storedLog(record, poolPath);
  throw new ForebayError(
    `disk ${location.name} has staged writes in the pool that was at ${recordedPoolPath(location.catalog, record)}, but ` +
      `${poolPath} holds ${id === undefined ? 'no pool' : 'a different pool'}. Nothing was changed.\n` +
      `Mount that pool${record.shared ? '' : ' or name it with --staging'}, and start again. Or give those writes up with: ` +
      `forebay recover --discard-staged ${location.commandArguments}`,
  );
}
