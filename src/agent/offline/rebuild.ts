/** `forebay catalog rebuild` for a cluster: brings the catalog up to the newest backup of each disk's record. */
import { dirname } from 'node:path';
import { BESIDE_IMAGE_SUFFIX } from '../../catalog/backup-files.js';
import type { CatalogEntry, ClusterEntry } from '../../catalog/catalog.js';
import { isOnHosts, wholeHolders } from '../../catalog/host-pools.js';
import { mayHaveStagedWrites } from '../../catalog/record.js';
import { withoutLog } from '../../catalog/snapshots.js';
import { watchHeartbeats } from '../../cluster/heartbeat-files.js';
import type { ImageDriver } from '../../datastore/image-driver.js';
import type { Environment } from '../../io/environment.js';
import { decideGroup } from '../../snapshot/group-decisions.js';
import type { SharedPool } from '../../storage/backup-places.js';
import type { StorageSettings } from '../../storage/settings.js';
import { Storage, type StorageDriver } from '../../storage/storage.js';
import { orDamaged } from '../../util/document.js';
import { errorMessage, ForebayError } from '../../util/errors.js';
import { FORMAT_VERSION } from '../../util/format.js';
import { describeRestored, findLogProblems, findNewerLog, type Problem, type Rebuild } from './rebuild-report.js';
import { findAbsentStorage, findUnaccounted, readNewest, readSources, type Sources } from './rebuild-sources.js';

type ClusterRecord = ClusterEntry['record'];

interface Site {
  readonly env: Environment;
  readonly config: StorageSettings;
  readonly images: ImageDriver;
  readonly storage: Storage;
  readonly sources: Sources;
  /** The pools that the operator has said are gone for good. */
  readonly lostPools: readonly string[];
}

export async function planRebuild(
  env: Environment,
  config: StorageSettings,
  images: ImageDriver & StorageDriver,
  lostPools: readonly string[] = [],
): Promise<Rebuild> {
  const storage = new Storage(env, config, images);
  for (const name of lostPools) storage.pool(name);
  if (!(await storage.identity.exists())) await storage.checkMountedForNew(config.catalog);
  await refuseWhileServed(env, config, storage);
  const sources = await readSources(env, config, storage);
  const site = { env, config, images, storage, sources, lostPools };
  const current: CatalogEntry[] = [];
  const restored: ClusterEntry[] = [];
  const refused: CatalogEntry[] = [];
  const problems = await findAbsentStorage(env, config, sources, lostPools);
  for (const [name, backups] of sources.backups) {
    const known = await sources.catalog.read(name).catch(orDamaged);
    if (known && known.version >= (backups[0]?.version ?? 0)) {
      const problem =
        (await findNewerLog(env.files, sources.logs, known.record)) ?? findDoubt(known, backups.length > 0);
      (problem ? refused : current).push(known);
      if (problem) problems.push({ disk: name, problem });
      continue;
    }
    const newest = await readNewest(sources, name, known, problems);
    if (!newest) continue;
    const problem = await findObstacle(site, newest);
    (problem ? refused : restored).push({ ...newest, record: withoutLocalEpoch(newest.record) });
    problems.push(...(problem ? [{ disk: name, problem }] : await findLosses(site, newest)));
  }
  problems.push(...(await findUnaccounted(env, config, sources, [...current, ...restored, ...refused])));
  if (sources.backups.size + problems.length === 0 && !(await storage.guard.hasRunBefore())) {
    throw new ForebayError(
      `neither the catalog, the pools nor the datastores show that a cluster named ${config.cluster} has run. Nothing was ` +
        `changed. Check the mounts, and the name in ${config.path}. A new cluster needs no rebuild.`,
    );
  }
  const listed = restored.filter(({ name, record }) => !record.shared.removed || sources.names.includes(name));
  return {
    report: {
      catalog: storage.catalog.path,
      restored: listed.map(({ name, record }) => describeRestored(name, record)),
      current: current.flatMap(({ name, record }) => (record.shared?.removed ? [] : name)),
      problems,
      ...(storage.heldPools.size > 0 && { notes: describeUnseen(storage, [...current, ...restored]) }),
    },
    async apply() {
      await refuseWhileServed(env, config, storage);
      await restoreIdentity(site, restored.length > 0);
      await restorePools(site, [...restored, ...refused]);
      await restoreDecisions(storage, [...current, ...restored]);
      for (const { name, record, version } of restored) await storage.catalog.restore(name, record, version);
    },
  };
}

/** Without a backup, only the logs can show that a record is out of date, and those on other hosts are not read. */
function findDoubt({ record: { shared } }: CatalogEntry, hasBackup: boolean): string | undefined {
  if (hasBackup || !shared || shared.removed || !isOnHosts(shared)) return undefined;
  return (
    'it is not known whether its record is up to date, because it has no backup and its log is in local pools. Run this ' +
    'with --dry-run on every other host, and start no agent if one of them finds newer writes.'
  );
}

function describeUnseen({ machine }: Storage, entries: readonly CatalogEntry[]): string[] {
  const waiting = entries.flatMap(({ name, record }) => {
    const hosts = record.shared ? wholeHolders({ ...record, shared: record.shared }) : [];
    return hosts.length > 0 ? `The log of disk ${name} is on host ${hosts.join(' and host ')}.` : [];
  });
  return [
    ...waiting,
    `Of the local pools, only those of host ${machine} were read. Before you start the agents, run this with --dry-run on ` +
      'every other host, to find any log there that no record accounts for.',
  ];
}

/** The hosts' locks may have been lost with the catalog, so their heartbeats decide. */
async function refuseWhileServed(env: Environment, { cluster }: StorageSettings, storage: Storage): Promise<void> {
  const { pools } = storage.backupPlaces;
  const beating = await watchHeartbeats(env, [storage.catalog.path, ...pools.map(({ path }) => path)], cluster);
  const serving = [...new Set(beating.filter(({ disks }) => disks > 0).map(({ id }) => id))];
  if (serving.length === 0) return;
  throw new ForebayError(
    `disks are being served by host ${serving.join(' and ')}. Nothing was changed. Stop the agents first.`,
  );
}

/** Says why this backup must not be restored, if there is a reason. A later state may lie where it cannot be seen. */
async function findObstacle(site: Site, { name, record }: ClusterEntry): Promise<string | undefined> {
  const { env, sources, storage } = site;
  const pool = findMissingPool(site, { name, record });
  if (pool) {
    return (
      `it is not restored, because pool "${pool.name}" is not at ${pool.path} and may hold newer writes. Mount the pool ` +
      `and run this again. If it is gone for good, add: --without-pool ${pool.name}`
    );
  }
  if (record.shared.removed) return undefined;
  const newerLog = await findNewerLog(env.files, sources.logs, record);
  if (newerLog) return newerLog;
  try {
    // Open it under another disk id, so that an agent which still has the image open counts as another program.
    await (
      await storage.openImage({ name, record: { ...record, id: env.randomId(), imageIdentities: undefined } })
    ).close();
    return undefined;
  } catch (error) {
    const places = [...new Set(sources.backups.get(name)!.map(({ path }) => dirname(path)))];
    return (
      `it is not restored, because its image cannot be opened: ${errorMessage(error)}\n` +
      `Run this again once it can be. If the image is gone for good, forget the disk by deleting ${places.join(' and ')}.`
    );
  }
}

/** A pool that is not there, and that may have a later backup of the disk than those that were found. */
function findMissingPool(
  { sources, lostPools, storage }: Site,
  { name, record }: Pick<ClusterEntry, 'name' | 'record'>,
): SharedPool | undefined {
  const { pools, wantedPools = [] } = record.shared;
  const backups = sources.backups.get(name)!;
  // The backup beside an image follows the disk from pool to pool. Without it, the log may have gone to any pool.
  const isFollowed = backups.some(
    (it) => it.version === backups[0]!.version && dirname(it.path).endsWith(BESIDE_IMAGE_SUFFIX),
  );
  return storage.backupPlaces.pools.find(({ name: pool }) => {
    const id = sources.poolIds.get(pool);
    if (lostPools.includes(pool)) return false;
    if (id === undefined) return !isFollowed || pools.includes(pool) || wantedPools.includes(pool);
    return mayHaveStagedWrites(record) && pools.includes(pool) && id !== record.pools[pools.indexOf(pool)]?.id;
  });
}

/** Finds what a restored disk still lacks: its log, or the difference files of its snapshots. */
async function findLosses(site: Site, { name, record }: ClusterEntry): Promise<Problem[]> {
  const { env, sources, images, storage } = site;
  const paths = record.shared.pools.map((pool) => (sources.poolIds.has(pool) ? storage.pool(pool).path : undefined));
  const problems = await findLogProblems(env.files, storage.locationOf(name), record, paths);
  for (const { name: snapshot, path, usedBytes, isDeleting } of record.shared.history?.snapshots ?? []) {
    if (usedBytes === 0 || isDeleting || (await images.measureImage(path, dirname(path))) !== undefined) continue;
    const problem = `snapshot ${snapshot} and all before it cannot be read until its file ${path} is back.`;
    problems.push({ disk: name, problem });
  }
  return problems;
}

/**
 * Drops an epoch in a local pool. It acknowledged only what the image has, and its fence file was lost with the catalog.
 */
function withoutLocalEpoch(record: ClusterRecord): ClusterRecord {
  if (!record.epochs.some((epoch) => epoch.isLocal)) return record;
  const { history } = record.shared;
  const shared = { ...record.shared, history: history && withoutLog(history, () => true) };
  return { ...record, epochs: [], owner: null, shared };
}

async function restoreIdentity({ storage: { identity } }: Site, hasBackups: boolean): Promise<void> {
  await identity.removeIfDamaged();
  await identity.establish();
  // Backups are made only at the newest format level. So a catalog at a lower level is a copy from before the upgrade.
  if (hasBackups && identity.level < FORMAT_VERSION) await identity.raiseLevel();
}

async function restorePools(
  { env, sources, lostPools, storage }: Site,
  entries: readonly CatalogEntry[],
): Promise<void> {
  const { backupPlaces, poolRegistry } = storage;
  for (const { name } of backupPlaces.pools) {
    const listed = await poolRegistry.read(name).catch(orDamaged);
    const recorded = entries
      .map(({ record }) => record.pools[record.shared?.pools.indexOf(name) ?? -1]?.id)
      .find(Boolean);
    // A pool that is only unmounted needs an entry too, or an agent would make a new one under its mount point.
    const ifAbsent = lostPools.includes(name) ? undefined : (recorded ?? listed ?? env.randomId());
    const id = sources.poolIds.get(name) ?? ifAbsent;
    if (id === undefined || id !== listed) await poolRegistry.replace(name, id);
  }
}

/**
 * A group of snapshots that one disk has stored as committed is committed for all. The next owners call any other group
 * off.
 */
async function restoreDecisions(storage: Storage, entries: readonly CatalogEntry[]): Promise<void> {
  const snapshots = entries.flatMap(({ record }) => record.shared?.history?.snapshots ?? []);
  const committed = new Set(snapshots.filter((it) => !it.isPending && !it.isDeleting).map((it) => it.group));
  const pending = new Set(snapshots.flatMap((it) => (it.isPending ? it.group! : [])));
  for (const group of pending) if (committed.has(group)) await decideGroup(storage, group, true);
}
