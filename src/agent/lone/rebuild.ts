/** `forebay catalog rebuild` for a disk of `forebay serve`. */
import { mayHaveStagedWrites } from '../../catalog/record.js';
import { lockDisk } from '../../disk/claim.js';
import { orDamaged } from '../../io/document.js';
import type { Environment } from '../../io/environment.js';
import { ForebayError, UsageError } from '../../io/errors.js';
import { describeRestored, findLogProblems } from '../catalog/rebuild-report.js';
import type { Rebuild } from '../catalog/rebuild-report.js';
import { readNewestBackup } from './lone-backups.js';
import type { LoneDisk } from './lone-disk.js';

export async function planLoneRebuild(env: Environment, place: LoneDisk): Promise<Rebuild> {
  const { backupPlace, catalog, key, name, source } = place;
  if (!source.exists)
    throw new UsageError(`${source.name} does not exist. Check the path, or mount it. For a cluster, add --config.`);
  if (await catalog.isLocked(key))
    throw new ForebayError(`disk ${name} is being served. Nothing was changed. Stop its server first.`);
  const backup = await readNewestBackup(backupPlace);
  const known = await catalog.read(key).catch(orDamaged);
  const report = { catalog: catalog.path, restored: [], current: [], problems: [] };
  const apply = (): Promise<void> => Promise.resolve();
  if (known && (known.record.id !== backup?.record.id || known.version >= backup.version))
    return { report: { ...report, current: [name] }, apply };
  if (!backup) {
    const problem = `there is no backup of its record in ${backupPlace.path}, so nothing can be restored.`;
    return { report: { ...report, problems: [{ disk: name, problem }] }, apply };
  }
  const { record, version } = backup;
  const poolPaths = mayHaveStagedWrites(record) ? [place.poolPath({ name: key, version, record })] : [];
  const problems = await findLogProblems(env.files, place, record, poolPaths);
  return {
    report: { ...report, restored: [describeRestored(name, record)], problems },
    async apply() {
      const lock = await lockDisk(env, place);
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
