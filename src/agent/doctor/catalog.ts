/** Reads the catalog as an agent would, and changes nothing in it. */
import { Catalog } from '../../catalog/catalog.js';
import { CatalogIdentity } from '../../catalog/identity.js';
import type { Environment } from '../../io/environment.js';
import { BackupPlaces, type SharedPool } from '../../storage/backup-places.js';
import { finishesWithin } from '../../util/clock.js';
import { errorMessage } from '../../util/errors.js';
import { FORMAT_VERSION } from '../../util/format.js';
import { failure, ok, PATIENCE_MS, warning, type Result } from './finding.js';
import type { Site } from './place.js';

const REPAIR =
  "Let the agent's user read it. If it is damaged or out of date, stop the agents and run forebay catalog rebuild --config FILE.";

/** Yields `undefined` between findings, to show that the catalog still answers. */
export async function* checkCatalog(env: Environment, { cluster, places }: Site): AsyncGenerator<Result | undefined> {
  const path = cluster!.catalog;
  const identity = new CatalogIdentity(env, path);
  try {
    if (!(await identity.exists())) {
      const fix =
        'That is right for a new cluster. Otherwise mount it, or, if it is lost, run forebay catalog rebuild --config FILE.';
      yield warning('identity', `${path} holds no catalog`, fix);
      return;
    }
    await identity.checkPresent();
    yield ok('identity', `${path} holds a catalog`);
    yield judgeLevel(identity.level);
    const catalog = new Catalog(env, path, { commandArguments: '--config FILE' });
    const pools = places.filter(({ role, isLocal }) => role === 'pool' && !isLocal).map((it) => ({ ...it, env }));
    const backupPlaces = new BackupPlaces(env.files, cluster!.name, pools);
    const compare = async (pool: SharedPool): Promise<void> => {
      for (const backup of await backupPlaces.findInPool(pool))
        catalog.expectVersion(backupPlaces.diskOf(backup), backup.version, backup.path);
    };
    // A pool that fails or hangs is reported by its own checks, and not held against the catalog.
    await finishesWithin(env.clock, PATIENCE_MS / 2, Promise.allSettled(pools.map(compare)));
    yield* checkRecords(catalog);
  } catch (error) {
    yield failure('readable', errorMessage(error), REPAIR);
  }
}

function judgeLevel(level: number): Result {
  if (level === FORMAT_VERSION) return ok('level', `it is at format level ${level}, the newest`);
  return warning(
    'level',
    `it is at format level ${level}, so what needs level ${FORMAT_VERSION} is not in use`,
    'Once every host runs this version, run forebay catalog upgrade.',
  );
}

async function* checkRecords(catalog: Catalog): AsyncGenerator<Result | undefined> {
  const causes: string[] = [];
  for (const name of await catalog.names()) {
    await catalog.read(name).catch((error: unknown) => causes.push(`disk ${name}: ${errorMessage(error)}`));
    yield;
  }
  yield causes.length === 0
    ? ok('readable', "every disk's record can be read")
    : failure('readable', `${causes.length} of the records cannot be read, such as that of ${causes[0]}`, REPAIR);
}
