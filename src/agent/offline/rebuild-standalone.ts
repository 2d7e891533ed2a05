/** `forebay catalog rebuild` for a disk of `forebay serve`. */
import { join } from 'node:path';
import { mayHaveStagedWrites, type DiskRecord } from '../../catalog/record.js';
import type { Environment } from '../../io/environment.js';
import { LogOwners } from '../../log/later-epochs.js';
import { lockDisk, recordedPoolPath } from '../../staging/location.js';
import { readNewestBackup } from '../../standalone/backups.js';
import { readStagingNotes, type StagingNote } from '../../standalone/staging-note.js';
import type { StandaloneDisk } from '../../standalone/standalone-disk.js';
import { orDamaged } from '../../util/document.js';
import { ForebayError, UsageError } from '../../util/errors.js';
import { describeRestored, findLogProblems, findNewerLog, type Rebuild } from './rebuild-report.js';

export async function planStandaloneRebuild(env: Environment, disk: StandaloneDisk): Promise<Rebuild> {
  const { backupPlace, catalog, key, name, source } = disk;
  if (!source.exists)
    throw new UsageError(`${source.name} does not exist. Check the path, or mount it. For a cluster, add --config.`);
  if (await catalog.isLocked(key))
    throw new ForebayError(`disk ${name} is being served. Nothing was changed. Stop its server first.`);
  const backup = await readNewestBackup(backupPlace);
  const known = await catalog.read(key).catch(orDamaged);
  const report = { catalog: catalog.path, restored: [], current: [], problems: [] };
  const apply = (): Promise<void> => Promise.resolve();
  const refuse = (problem: string): Rebuild => ({ report: { ...report, problems: [{ disk: name, problem }] }, apply });
  const isCurrent = known && (known.record.id !== backup?.record.id || known.version >= backup.version);
  const { record, version } = (isCurrent ? known : backup) ?? {};
  if (!record || !version)
    return refuse(`there is no backup of its record in ${backupPlace.path}, so nothing can be restored.`);
  const newerLog = await findNewerLog(env.files, await findOwnLogs(env, disk, record), record);
  if (newerLog) return refuse(newerLog);
  if (isCurrent) return { report: { ...report, current: [name] }, apply };
  const poolPaths = mayHaveStagedWrites(record) ? [disk.poolPath({ name: key, version, record })] : [];
  const problems = await findLogProblems(env.files, disk, record, poolPaths);
  return {
    report: { ...report, restored: [describeRestored(name, record)], problems },
    async apply() {
      const lock = await lockDisk(env, disk);
      try {
        if ((await readNewestBackup(backupPlace))?.version !== version)
          throw new ForebayError(`disk ${name} was served meanwhile. Nothing was changed. Try again.`);
        await catalog.restore(key, record, version);
      } finally {
        await lock.release();
      }
    },
  };
}

/**
 * Finds the disk's logs in every pool that it is known to have used. A copy of the image has the same disk id, so the logs
 * that are noted for another catalog are left out.
 */
async function findOwnLogs(
  env: Environment,
  disk: StandaloneDisk,
  record: DiskRecord,
): Promise<{ log: string; diskId: string }[]> {
  const notes = await readStagingNotes(env);
  const isOwn = (note: StagingNote): boolean => note.catalog === disk.catalog.path;
  const logs = notes.filter(isOwn).map(({ log, diskId }) => ({ log: log.path, diskId }));
  for (const pool of new Set([disk.poolPath(undefined), recordedPoolPath(disk.catalog, record) ?? []].flat()))
    logs.push(...(await new LogOwners(env.files, join(pool, 'logs', record.cluster)).findAll()));
  return logs.filter(({ log }) => !notes.some((note) => note.log.path === log && !isOwn(note)));
}
