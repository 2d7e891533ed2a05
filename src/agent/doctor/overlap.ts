/** Finds directories that the configuration takes to be separate, and that are not. */
import { realpath, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { unlessMissing } from '../../util/errors.js';
import { failure, warning, type Result } from './finding.js';
import { subjectOf, type Place } from './place.js';

/** Where a directory really lies. */
export interface Location {
  /** The same for two paths that lead to one directory, through a link or a second mount. */
  readonly directory: string;
  /** The same for all partitions of one drive. */
  readonly device: string;
  readonly poolId?: string;
}

/**
 * Returns a name for the drive that holds a device. The partitions of one drive all get the same name.
 * @param numbers a file system's device as `MAJOR:MINOR`
 */
export async function findDrive(numbers: string): Promise<string> {
  const path = await unlessMissing(realpath(join('/sys/dev/block', numbers)));
  if (path === undefined) return numbers;
  return (await unlessMissing(stat(join(path, 'partition')))) ? dirname(path) : path;
}

export function judgeOverlap(pool: Place, locations: ReadonlyMap<Place, Location>): Result[] {
  const own = locations.get(pool);
  if (pool.role !== 'pool' || !own) return [];
  return [...locations]
    .filter(([other]) => other !== pool)
    .sort(([a], [b]) => subjectOf(a).localeCompare(subjectOf(b)))
    .flatMap(([other, { directory, device, poolId }]) => {
      const subject = subjectOf(other);
      if (other.role === 'datastore' && device === own.device)
        return warning('device', `it is on the same device as ${subject}`, 'Put the pool on an SSD of its own.');
      if (other.role !== 'pool') return [];
      const fix = 'Give each pool a directory of its own, or take one of them out of the configuration.';
      if (directory === own.directory) return failure('separate', `it is the same directory as ${subject}`, fix);
      if (poolId !== undefined && poolId === own.poolId)
        return failure('separate', `it has the id of ${subject}, so it is that pool or a copy of it`, fix);
      if (device !== own.device || other.zone === pool.zone || pool.isLocal || other.isLocal) return [];
      return warning(
        'zone',
        `it is on the same device as ${subject}, but in another zone, so both replicas of a log could fail together`,
        'Give both pools the same zone, or move one to another device.',
      );
    });
}
