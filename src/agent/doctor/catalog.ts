/** Reads the catalog as an agent would, and changes nothing in it. */
import { Catalog } from '../../catalog/catalog.js';
import { CatalogIdentity } from '../../catalog/identity.js';
import type { Environment } from '../../io/environment.js';
import { errorMessage } from '../../io/errors.js';
import { FORMAT_VERSION } from '../../io/format.js';
import { failure, ok, warning } from './finding.js';
import type { Result } from './finding.js';

const REPAIR =
  "Let the agent's user read it. If it is damaged, stop the agents and run forebay catalog rebuild --config FILE.";

/** A step with no result only shows that the catalog still answers. */
export async function* checkCatalog(env: Environment, path: string): AsyncGenerator<Result | undefined> {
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
    yield* checkRecords(new Catalog(env, path));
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
