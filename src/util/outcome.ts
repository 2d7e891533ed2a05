/**
 * Keeps a command's error truthful when storage fails. Each command has one step that decides it, usually a change to the
 * catalog. If it fails before that step, it undoes its work and says "Nothing was changed". If it fails after that step,
 * it tries again, and otherwise says what is done and what is left.
 */
import { isDeepStrictEqual } from 'node:util';
import { CatalogConflictError } from '../catalog/catalog.js';
import type { Catalog, CatalogEntry } from '../catalog/catalog.js';
import type { DiskRecord, SharedState } from '../catalog/record.js';
import type { Clock } from './clock.js';
import { errorMessage, ForebayError, UsageError } from './errors.js';
import { retry } from './retry.js';
import type { Host } from '../host/host.js';
import type { ClusterEntry } from '../storage/storage.js';

const UNCHANGED = 'Nothing was changed.';
const RETRY_AFTER_MS = [50, 250];
const SLOW_FAILURE_MS = 4500;

/** The command has changed something, or may have. Its message says what, and how to go on. */
export class UnfinishedError extends ForebayError {}

export function saysUnchanged(error: unknown): boolean {
  return errorMessage(error).includes(UNCHANGED);
}

/**
 * An error's message as whole sentences. "Nothing was changed" is taken out, since it holds only for the step that failed.
 */
export function causeOf(error: unknown): string {
  return errorMessage(error)
    .replaceAll(` ${UNCHANGED}`, '')
    .replace(/([^.])$/, '$1.');
}

/** Adds "Nothing was changed" to a failure that has left no trace. */
export function unchanged(error: unknown): unknown {
  if (saysUnchanged(error) || error instanceof UsageError || error instanceof UnfinishedError) return error;
  return new ForebayError(`${causeOf(error)} ${UNCHANGED}`, { cause: error });
}

export function throwUnchanged(error: unknown): never {
  throw unchanged(error);
}

/** Tries a step up to three times, so it must be harmless to repeat. A step that was slow to fail is not tried again. */
export function retryBriefly<T>(clock: Clock, step: () => Promise<T>): Promise<T> {
  let startedMs = 0;
  const attempt = (): Promise<T> => {
    startedMs = clock.nowMs();
    return step();
  };
  return retry(clock, attempt, {
    giveUp: (_, failures) => failures === RETRY_AFTER_MS.length || clock.nowMs() - startedMs > SLOW_FAILURE_MS,
    pauseMs: (failures) => RETRY_AFTER_MS[failures]!,
  });
}

/**
 * Runs a step that follows the deciding one, and fails with an `UnfinishedError`.
 * @param state says what is done and what is not, as in "disk vm1 is removed, but its image is left"
 */
export function finish<T>(clock: Clock, state: string, step: () => Promise<T>): Promise<T> {
  return retryBriefly(clock, step).catch((error: unknown) => {
    throw new UnfinishedError(`${state}: ${causeOf(error)}`);
  });
}

/**
 * Changes a disk's record. A write that reports a failure may have landed all the same, so the record is then read back.
 * Any failure but an `UnfinishedError` means that the change was not stored.
 */
export async function storeOrReadBack(
  { clock, catalog, name }: { clock: Clock; catalog: Catalog; name: string },
  store: () => Promise<CatalogEntry>,
  hasLanded: (record: DiskRecord) => boolean,
): Promise<CatalogEntry> {
  try {
    return await store();
  } catch (error) {
    if (error instanceof CatalogConflictError || error instanceof UsageError) throw error;
    const readBack = async (): Promise<CatalogEntry | undefined> => {
      const found = await catalog.read(name);
      // What the catalog shows may not be durable yet. One more version is.
      return found && hasLanded(found.record) ? catalog.change(found, (record) => record) : undefined;
    };
    const landed = await retryBriefly(clock, readBack).catch(() => {
      throw new UnfinishedError(
        `cannot write to the catalog: ${causeOf(error)} The change to disk ${name} may or may not have been stored. ` +
          'Once the catalog works, see forebay disk list.',
      );
    });
    if (landed) return landed;
    throw unchanged(error);
  }
}

/** `storeOrReadBack` for some of a disk's settings. */
export async function changeOrReadBack(
  { env, storage }: Pick<Host, 'env' | 'storage'>,
  known: CatalogEntry,
  decide: (shared: SharedState, record: DiskRecord) => Partial<SharedState>,
): Promise<ClusterEntry> {
  let wanted: [string, unknown][] = [];
  const store = (): Promise<CatalogEntry> =>
    storage.changeShared(known, (shared, record) => {
      const changes = decide(shared, record);
      wanted = Object.entries(changes);
      return changes;
    });
  const hasLanded = ({ id, shared }: DiskRecord): boolean =>
    id === known.record.id &&
    shared?.removed === false &&
    wanted.length > 0 &&
    wanted.every(([key, value]) => isDeepStrictEqual(shared[key as keyof SharedState], value));
  const place = { clock: env.clock, catalog: storage.catalog, name: known.name };
  return (await storeOrReadBack(place, store, hasLanded)) as ClusterEntry;
}

/**
 * Waits for work that an earlier request began. The work goes on even if the waiting fails, so the error never says that
 * nothing was changed.
 */
export function keepWaiting<T>(clock: Clock, wait: () => Promise<T>): Promise<T> {
  return retryBriefly(clock, wait).catch((error: unknown) => {
    throw new UnfinishedError(causeOf(error));
  });
}
