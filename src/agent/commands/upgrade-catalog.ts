/** `forebay catalog upgrade`: lets a cluster store the newest format, once none of its hosts needs an older one. */
import type { UpgradeReport } from '../../api/results.js';
import type { ClusterEntry } from '../../catalog/catalog.js';
import { RecordWriter } from '../../catalog/record-writer.js';
import { RECOVER_SUFFIX } from '../../storage/settings.js';
import type { Storage } from '../../storage/storage.js';
import { errorMessage, ForebayError } from '../../util/errors.js';
import { FORMAT_VERSION } from '../../util/format.js';
import { forEachInParallel } from '../../util/parallel.js';
import { listKnownHosts, type KnownHosts } from './remove-host.js';

const RECORDS_AT_ONCE = 4;

/** Running it again finishes an upgrade that was interrupted. */
export async function upgradeCatalog(hosts: KnownHosts, isDryRun: boolean): Promise<UpgradeReport> {
  const { identity } = hosts.storage;
  const previousLevel = await identity.readLevel();
  if (previousLevel < FORMAT_VERSION) await refuseOlderHosts(hosts);
  if (isDryRun) return { previousLevel, level: FORMAT_VERSION };
  if (previousLevel < FORMAT_VERSION) await identity.raiseLevel();
  await upgradeRecords(hosts.storage);
  return { previousLevel, level: FORMAT_VERSION };
}

async function refuseOlderHosts(hosts: KnownHosts): Promise<void> {
  const { membership } = hosts;
  const causes: string[] = [];
  for (const id of await listKnownHosts(hosts)) {
    // `forebay recover` takes part only while it runs.
    if (id === membership.id || (id.endsWith(RECOVER_SUFFIX) && !(await membership.isRunning(id)))) continue;
    const format = membership.members.formatOf(id);
    if (format === undefined) causes.push(`  host ${id} has no heartbeat within reach, so its version is not known`);
    else if (format < FORMAT_VERSION) causes.push(`  host ${id} last ran a Forebay that reads only format ${format}`);
  }
  if (causes.length === 0) return;
  throw new ForebayError(
    [
      `not every host can read format ${FORMAT_VERSION}. Nothing was changed.`,
      ...causes,
      'Upgrade Forebay there and start the agent. If a host has left for good, run: forebay host remove ID',
    ].join('\n'),
  );
}

/** Storing a record again marks it so that older agents refuse it, and makes its first backups. */
async function upgradeRecords({ backups, catalog, guard, poolRegistry }: Storage): Promise<void> {
  await poolRegistry.storeAgain();
  const failures: string[] = [];
  await forEachInParallel(await catalog.names(), RECORDS_AT_ONCE, async (name) => {
    try {
      const entry = await catalog.read(name);
      if (!entry) return;
      // Check a record of level 1 against its logs now. From level 2 on it is compared only with its backups, and an
      // outdated record would become the first of those.
      if (!entry.record.level && entry.record.shared?.removed === false)
        await guard.checkCurrent(entry as ClusterEntry);
      const stored = await RecordWriter.storeAgain(catalog, entry);
      await backups.untilSaved(stored);
      await catalog.prune(stored);
    } catch (error) {
      failures.push(`  ${name}: ${errorMessage(error)}`);
    }
  });
  if (failures.length === 0) return;
  const summary = `the cluster is at format level ${FORMAT_VERSION}, but these disks' records could not be stored again:`;
  throw new ForebayError([summary, ...failures, 'No data is at risk. Run this command again.'].join('\n'));
}
