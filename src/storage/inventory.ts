/** Reads disks' records for a command that reports on them. It never hangs, and it names all that it could not read. */
import type { ClusterEntry } from '../catalog/catalog.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage } from '../util/errors.js';
import { isName } from '../util/names.js';
import { forEachInParallel } from '../util/parallel.js';
import { formatDuration } from '../util/units.js';
import type { StorageContext } from './context.js';
import type { Unread } from './unread.js';

/** A catalog that has given no answer for this long counts as unreadable. One that is only slow is waited for. */
const CATALOG_SILENCE_MS = 3000;
const READS_AT_ONCE = 8;

export interface InventoryScope {
  /** The default is all disks. A name that belongs to no disk appears in neither list of the result. */
  readonly disks?: readonly string[];
  /** Allows the catalog the whole I/O timeout for each answer, and also looks for logs that it does not know. */
  readonly isPatient?: boolean;
}

interface Inventory {
  readonly entries: ClusterEntry[];
  readonly unread: Unread[];
}

type Needs = Pick<StorageContext, 'env' | 'storage'> & { readonly config: { readonly ioTimeoutMs: number } };

export async function takeInventory({ config, env, storage }: Needs, scope: InventoryScope = {}): Promise<Inventory> {
  const { clock } = env;
  const limitMs = Math.max(CATALOG_SILENCE_MS, scope.isPatient ? config.ioTimeoutMs : 0);
  const outcomes = new Map<string, { entry?: ClusterEntry; cause?: string }>();
  let names = scope.disks && [...new Set(scope.disks)].filter(isName);
  let answeredAtMs = clock.nowMs();
  let isOver = false;
  const readAll = async (): Promise<void> => {
    names ??= await storage.catalog.names();
    answeredAtMs = clock.nowMs();
    await forEachInParallel(names, READS_AT_ONCE, async (name) => {
      if (isOver) return;
      try {
        outcomes.set(name, { entry: await storage.findDisk(name) });
      } catch (error) {
        outcomes.set(name, { cause: errorMessage(error) });
      }
      answeredAtMs = clock.nowMs();
    });
  };

  let failure = `${storage.catalog.path} has not answered within ${formatDuration(limitMs)}. Check its mount.`;
  const reading = readAll().catch((error: unknown) => void (failure = errorMessage(error)));
  while (!isOver) {
    const leftMs = answeredAtMs + limitMs - clock.nowMs();
    isOver = leftMs <= 0 || (await finishesWithin(clock, leftMs, reading));
  }
  if (!names) return { entries: [], unread: [{ kind: 'catalog', name: storage.catalog.path, cause: failure }] };
  const inventory: Inventory = { entries: [], unread: [] };
  for (const name of names) {
    const { entry, cause } = outcomes.get(name) ?? { cause: failure };
    if (entry) inventory.entries.push(entry);
    if (cause !== undefined) inventory.unread.push({ kind: 'disk', name, cause });
  }
  if (scope.isPatient && !scope.disks && inventory.unread.length === 0)
    for (const log of await storage.guard.findUnknownLogs()) inventory.unread.push({ kind: 'catalog', ...log });
  return inventory;
}

/**
 * Picks the newest report on each disk. An owner's report is dropped if the catalog or another host knows of a later
 * epoch.
 */
export function newestByDisk<T extends { readonly epoch?: number }>(
  reports: readonly T[],
  nameOf: (report: T) => string,
  entries: readonly ClusterEntry[],
): Map<string, T> {
  const byEpoch = reports.toSorted((a, b) => (a.epoch ?? 0) - (b.epoch ?? 0));
  const newest = new Map(byEpoch.map((report) => [nameOf(report), report]));
  for (const { name, record } of entries) if ((newest.get(name)?.epoch ?? 0) < record.epoch) newest.delete(name);
  return newest;
}
