/** Reads what a cluster's pools and datastores hold, for a rebuild of its catalog. It changes nothing. */
import { dirname, join } from 'node:path';
import { listBackups, readBackup, type Backup } from '../../catalog/backup-files.js';
import { Catalog, type CatalogEntry, type ClusterEntry } from '../../catalog/catalog.js';
import { isOnHosts } from '../../catalog/host-pools.js';
import type { Environment } from '../../io/environment.js';
import { LogOwners } from '../../log/later-epochs.js';
import { readPoolId } from '../../log/pool.js';
import { clusterMarkBeside, findMarkedImages } from '../../storage/image-marks.js';
import type { StorageSettings } from '../../storage/settings.js';
import type { Storage } from '../../storage/storage.js';
import { orDamaged } from '../../util/document.js';
import { unlessMissing } from '../../util/errors.js';
import type { Problem } from './rebuild-report.js';

export interface Sources {
  /** The catalog as it was found, which may be missing, damaged or out of date. */
  readonly catalog: Catalog;
  /** The disks that this catalog has. */
  readonly names: readonly string[];
  /** The backups of every disk that the catalog or a backup knows, newest first. */
  readonly backups: ReadonlyMap<string, readonly Backup[]>;
  /** The ids of the shared pools that are mounted, by name. */
  readonly poolIds: ReadonlyMap<string, string>;
  readonly logs: readonly { log: string; diskId: string }[];
  readonly datastorePaths: readonly string[];
}

export async function readSources(
  env: Environment,
  config: StorageSettings,
  { backupPlaces, datastorePaths, heldPools, catalog: { path: catalogPath } }: Storage,
): Promise<Sources> {
  const catalog = new Catalog(env, catalogPath);
  const names = await catalog.names();
  const poolIds = new Map<string, string>();
  const logs: Sources['logs'][number][] = [];
  const found: Backup[] = [];
  for (const pool of backupPlaces.pools) {
    const id = await readPoolId(env.files, pool.path);
    if (id === undefined) continue;
    poolIds.set(pool.name, id);
    found.push(...(await backupPlaces.findInPool(pool)));
    logs.push(...(await new LogOwners(env.files, join(pool.path, 'logs', config.cluster)).findAll()));
  }
  for (const { path } of heldPools.values())
    logs.push(...(await new LogOwners(env.files, join(path, 'logs', config.cluster)).findAll()));
  for (const path of datastorePaths) found.push(...(await backupPlaces.findInDatastore(path)));

  const backups = new Map(names.map((name) => [name, [] as Backup[]]));
  const enter = (backup: Backup): void => {
    const name = backupPlaces.diskOf(backup);
    const others = (backups.get(name) ?? []).filter(({ path }) => path !== backup.path);
    backups.set(
      name,
      [...others, backup].sort((a, b) => b.version - a.version),
    );
  };
  found.forEach(enter);
  // An image that was added may lie anywhere, and only a record says where.
  for (const [name, known] of backups) {
    const record = (await readFirstWhole(known))?.record ?? (await catalog.read(name).catch(orDamaged))?.record;
    for (const place of record ? backupPlaces.of(name, record) : [])
      if (place.isBesideImage) (await listBackups(place)).forEach(enter);
  }
  return {
    catalog,
    names,
    backups: new Map([...backups].sort(([a], [b]) => (a < b ? -1 : 1))),
    poolIds,
    logs,
    datastorePaths,
  };
}

/** The latest state of a disk that can be read, under the highest version that the disk is known to have had. */
export async function readNewest(
  { backups, catalog }: Sources,
  name: string,
  known: CatalogEntry | undefined,
  problems: Problem[],
): Promise<ClusterEntry | undefined> {
  const all = backups.get(name)!;
  const whole = await readFirstWhole(all);
  const best = whole && whole.version > (known?.version ?? 0) ? whole : known;
  const [newest] = all;
  if (!best) {
    const isDamaged = await catalog.read(name).then(
      () => false,
      () => true,
    );
    const places = new Set([join(catalog.path, 'disks', name), ...all.map(({ path }) => dirname(path))]);
    const problem =
      'it is not restored, because neither the catalog nor any backup has its record whole. To use its image as it is, ' +
      `without its staged writes, delete ${[...places].join(' and ')}, restart the agents and run forebay disk add.`;
    if (newest ?? isDamaged) problems.push({ disk: name, problem });
    return undefined;
  }
  if (best.version < newest!.version && !whole && isOnHosts(best.record.shared ?? { pools: [] })) {
    const problem =
      `it is not restored, because ${newest!.path} is not whole, and the catalog's older record may list a copy of the log ` +
      'that was given up since. Put the catalog back that was in use last.';
    problems.push({ disk: name, problem });
    return undefined;
  }
  if (best.version < newest!.version) {
    const problem = `its last change may be missing, because ${newest!.path} is not whole. Check its settings and snapshots.`;
    problems.push({ disk: name, problem });
  }
  return { name, version: newest!.version, record: best.record } as ClusterEntry;
}

/** Storage that is not there may hold disks of which nothing else knows. */
export async function findAbsentStorage(
  { files }: Environment,
  { datastores, pools }: StorageSettings,
  { poolIds }: Sources,
  lostPools: readonly string[],
): Promise<Problem[]> {
  const problems: string[] = [];
  for (const [name, { path, isLocal }] of Object.entries(pools)) {
    if (isLocal || poolIds.has(name) || lostPools.includes(name)) continue;
    problems.push(`pool "${name}" is not at ${path}. Mount it and run this again, or add: --without-pool ${name}`);
  }
  for (const [name, { path }] of Object.entries(datastores)) {
    if (path === undefined || (await unlessMissing(files.list(path)))) continue;
    problems.push(`datastore "${name}" is not at ${path}. Mount it and run this again.`);
  }
  return problems.map((problem) => ({ disk: null, problem }));
}

/** Logs and images of this cluster that belong to none of its disks. Records have no backups at format level 1. */
export async function findUnaccounted(
  { files }: Environment,
  config: StorageSettings,
  { logs, datastorePaths }: Sources,
  entries: readonly CatalogEntry[],
): Promise<Problem[]> {
  const hasLocalPools = Object.values(config.pools).some(({ isLocal }) => isLocal);
  const why =
    'no whole record of that disk was found. A cluster at format level 1 has no backups.' +
    (hasLocalPools ? ' A disk in local pools is found only if its image is a file directly in a datastore.' : '');
  const ids = new Set(entries.map(({ record }) => record.id));
  const problems: Problem[] = logs
    .filter(({ diskId }) => !ids.has(diskId))
    .map(({ log }) => ({ disk: null, problem: `${log} may hold staged writes of some disk, and is kept, but ${why}` }));
  const disks = new Set(
    entries.flatMap(({ name, record: { shared } }) =>
      shared?.removed ? [] : [name, ...(shared?.history?.mirrors.map((it) => it.disk) ?? [])],
    ),
  );
  for (const directory of datastorePaths) {
    for (const { disk, image } of await findMarkedImages(files, directory, config.cluster)) {
      if (disks.has(disk)) continue;
      const problem =
        `${image} is its image, but ${why} To use the image as it is, without any writes that were staged and ` +
        `without its snapshots, delete ${clusterMarkBeside(image)} and run forebay disk add.`;
      problems.push({ disk, problem });
    }
  }
  return problems;
}

async function readFirstWhole(backups: readonly Backup[]): Promise<Omit<CatalogEntry, 'name'> | undefined> {
  for (const backup of backups) {
    const record = await readBackup(backup).catch(orDamaged);
    if (record) return { version: backup.version, record };
  }
  return undefined;
}
