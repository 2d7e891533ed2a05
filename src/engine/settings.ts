/** What a command's change does to a disk's stored settings, and how those settings make the disk behave. */
import { isDeepStrictEqual } from 'node:util';
import type { ClusterEntry } from '../catalog/catalog.js';
import { isOnHosts } from '../catalog/host-pools.js';
import type { SharedState } from '../catalog/record.js';
import { isInOwnersPool } from '../replica/local-pools.js';
import type { DiskPolicy } from '../staging/staged-disk.js';
import { UsageError } from '../util/errors.js';
import type { EngineNeeds } from './needs.js';

const MOST_LABELS = 32;
/** These are stored just as they are given. */
const PLAIN_SETTINGS = ['order', 'priority', 'mode', 'allow', 'copies', 'rewindMs'] as const;

export type Vm = NonNullable<SharedState['vm']>;

/** A setting that is left out stays as it is. */
export interface SettingsChange extends Partial<Pick<SharedState, (typeof PLAIN_SETTINGS)[number]>> {
  /** A label whose value is null is removed. */
  readonly labels?: Record<string, string | null>;
  /** Puts the disk in a VM. Null takes it out. */
  readonly vm?: Vm | null;
  /** A new list of a VM's disks. A disk that is not in that VM ignores it. */
  readonly vmDisks?: Vm;
}

/** A change that was stored, with all that it takes to undo it. */
export interface StoredChange {
  readonly change: SettingsChange;
  readonly before: SharedState;
  readonly after: ClusterEntry;
}

/** The fields to store for a change. */
export function fieldsFor(change: SettingsChange, now: SharedState): Partial<SharedState> {
  const { copies, labels, mode, vm, vmDisks } = change;
  const given = PLAIN_SETTINGS.filter((key) => change[key] !== undefined);
  return {
    ...Object.fromEntries(given.map((key) => [key, change[key]])),
    ...(labels && { labels: relabel(now, labels) }),
    ...(vmDisks && vmDisks.name === now.vm?.name && { vm: vmDisks }),
    ...(vm !== undefined && { vm: vm ?? undefined }),
    ...(copies === 1 && { failure: undefined }),
    ...(copies && copies !== now.copies && { wantedPools: undefined }),
    ...(mode && mode !== now.mode && { isSwitching: mode === 'write-through' }),
  };
}

/** The fields that undo a change. A setting that a newer command has changed since then is left alone. */
export function fieldsToUndo({ change, before, after }: StoredChange, now: SharedState): Partial<SharedState> {
  const keys = [...PLAIN_SETTINGS, 'labels' as const].filter(
    (key) => change[key] !== undefined && isDeepStrictEqual(now[key], after.record.shared[key]),
  );
  const isModeUndone = keys.includes('mode') && before.mode !== now.mode;
  return {
    ...Object.fromEntries(keys.map((key) => [key, before[key]])),
    ...(keys.includes('copies') && before.copies === 1 && { failure: undefined }),
    ...(isModeUndone && { isSwitching: before.mode === 'write-through' }),
  };
}

/** How a disk with these settings behaves while its log is where they ask for. */
export function askedPolicy(
  { config }: Pick<EngineNeeds, 'config'>,
  { order, mode, isSwitching, priority, rewindMs, vm }: SharedState,
): DiskPolicy {
  return { order: vm ? 'fifo' : (order ?? config.destage.order), mode, isSwitching, priority, rewindMs };
}

/**
 * How a disk with these settings behaves. Whatever its mode says, it writes through if no other host can reach its log,
 * if its log is in fewer zones than `copies` asks for, or if it is to have only one copy in a local pool.
 */
export function policyOf(
  needs: Pick<EngineNeeds, 'config' | 'placement' | 'storage'>,
  shared: SharedState,
): DiskPolicy {
  const { copies, mode, pools } = shared;
  const policy = askedPolicy(needs, shared);
  if (isInOwnersPool(needs.storage, pools)) return { ...policy, mode: 'write-through', isSwitching: false };
  const isTooFew = needs.placement.countZones(pools) < copies || (copies === 1 && isOnHosts(shared));
  return isTooFew && mode === 'write-back' ? { ...policy, mode: 'write-through', isSwitching: true } : policy;
}

function relabel({ labels }: SharedState, changes: Record<string, string | null>): Record<string, string> {
  const kept = Object.entries({ ...labels, ...changes }).filter(
    (label): label is [string, string] => label[1] !== null,
  );
  if (kept.length <= MOST_LABELS) return Object.fromEntries(kept);
  throw new UsageError(`a disk may have ${MOST_LABELS} labels. Nothing was changed. Take one away with --label KEY=.`);
}
