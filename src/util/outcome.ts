/**
 * How a command stays truthful when storage fails. Each has one step that decides it, usually a change to the catalog.
 * A failure before that step is undone. A failure after it is tried again, and is never reported as "Nothing was changed".
 */
import { isDeepStrictEqual } from 'node:util';
import { CatalogConflictError } from '../catalog/catalog.js';
import type { Catalog, CatalogEntry } from '../catalog/catalog.js';
import type { DiskRecord, SharedState } from '../catalog/record.js';
import { sleep } from './clock.js';
import type { Clock } from './clock.js';
import { errorMessage, ForebayError, UsageError } from './errors.js';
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

/** An error's message as whole sentences, without a promise that holds only for the step that failed. */
export function causeOf(error: unknown): string {
  return errorMessage(error)
    .replaceAll(` ${UNCHANGED}`, '')
    .replace(/([^.])$/, '$1.');
}

/** For a failure that has left no trace. */
export function unchanged(error: unknown): unknown {
  if (saysUnchanged(error) || error instanceof UsageError || error instanceof UnfinishedError) return error;
  return new ForebayError(`${causeOf(error)} ${UNCHANGED}`, { cause: error });
}

export function throwUnchanged(error: unknown): never {
  throw unchanged(error);
}

/** Tries a step up to three times, so it must be harmless to repeat. One that was slow to fail has had its tries. */
export async function retryBriefly<T>(clock: Clock, step: () => Promise<T>): Promise<T> {
  for (const restMs of RETRY_AFTER_MS) {
    const startedMs = clock.nowMs();
    try {
      return await step();
    } catch (error) {
      if (clock.nowMs() - startedMs > SLOW_FAILURE_MS) throw error;
      await sleep(clock, restMs);
    }
  }
  return step();
}

/**
 * For a step that follows the deciding one.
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

/** For a request that waits for what an earlier one began. That goes on, whatever becomes of the waiting. */
export function keepWaiting<T>(clock: Clock, wait: () => Promise<T>): Promise<T> {
  return retryBriefly(clock, wait).catch((error: unknown) => {
    throw new UnfinishedError(causeOf(error));
  });
}
