/** Changes a disk's settings while it runs. */
import { isDeepStrictEqual } from 'node:util';
import type { SharedState } from '../../catalog/record.js';
import type { ProgressListener } from '../../cluster/calls.js';
import { finishesWithin } from '../../util/clock.js';
import { ForebayError, ignore, UsageError } from '../../util/errors.js';
import { timedOut } from '../../util/call-limiter.js';
import { allEnded } from '../../util/parallel.js';
import type { ClusterAgent } from '../agent.js';
import { checkBeforeFewerCopies } from '../../replica/retirement.js';
import { causeOf, finish, retryBriefly, unchanged } from '../../util/outcome.js';
import { drain } from './drain.js';
import type { Host } from '../../host/host.js';
import { changeAsOwner } from '../../engine/own-record.js';
import { spareFor } from '../../host/reopening.js';
import type { OwnedDisk } from '../../engine/owned-disk.js';
import type { RequestOf } from '../../api/requests.js';
import type { ClusterEntry } from '../../storage/storage.js';
import { readVmDisks } from './set-vm.js';

const MOST_LABELS = 32;
const LOOK_EVERY_MS = 500;
const SETTINGS = ['order', 'priority', 'mode', 'allow', 'copies', 'rewindMs', 'labels'] as const;

export function setDisk(agent: ClusterAgent, request: RequestOf<'set'>, onProgress: ProgressListener): Promise<void> {
  const { env, placement, storage } = agent.host;
  const { order, priority, mode, allow, copies, rewindMs, labels } = request;
  const changes = Object.fromEntries(
    Object.entries({ order, priority, mode, allow, copies, rewindMs }).filter(([, it]) => it !== undefined),
  );
  return agent.atOwner(request, onProgress, async (disk, owned) => {
    const pool = owned.pools[0]!;
    if (storage.pool(pool).isLocal && (mode === 'write-back' || copies === 2))
      throw new UsageError(
        `pool ${pool} is local, so its disks are always write-through, with one copy. Nothing was changed.`,
      );
    if ((copies ?? 0) > owned.shared.copies && !(await spareFor(agent.host, owned))) {
      throw new ForebayError(
        `no pool outside zone ${placement.zoneOf(pool)} can take a second copy now. Nothing was changed. See forebay pool list.`,
      );
    }
    if (order === 'coalesce' && (request.vm === undefined ? owned.shared.vm : request.vm))
      throw new UsageError("one guest's disks destage in a common order, which is fifo. Nothing was changed.");
    if (allow?.length && !agent.listeners.tls)
      throw new UsageError('without TLS nobody has an identity. Nothing was changed. Add tls to the configuration.');
    if (copies !== undefined && copies < owned.shared.copies) await checkBeforeFewerCopies(agent.host, owned, copies);
    let before = owned.shared;
    const stored = await store(agent.host, owned, (shared) => {
      before = shared;
      return {
        ...changes,
        ...(labels && { labels: relabel(shared, labels) }),
        ...retie(shared, request),
        ...(copies === 1 && { failure: undefined }),
        ...(copies && copies !== shared.copies && { wantedPools: undefined }),
        ...(mode && mode !== shared.mode && { isSwitching: mode === 'write-through' }),
      };
    });
    try {
      await carryOut(agent, stored, request, onProgress);
    } catch (error) {
      const state = `${causeOf(error)} The settings of disk ${disk.name} are stored, and cannot be put back`;
      await finish(env.clock, state, () => putBack(agent, before, stored, request));
      throw unchanged(new ForebayError(causeOf(error)));
    }
  });
}

/** Does what the stored settings call for. */
async function carryOut(
  agent: ClusterAgent,
  stored: ClusterEntry,
  request: RequestOf<'set'>,
  onProgress: ProgressListener,
): Promise<void> {
  const { clock } = agent.host.env;
  const disk = agent.disk(stored.name);
  await retryBriefly(clock, () => sharePriority(agent, stored, request));
  if (request.copies !== undefined) {
    await retryBriefly(clock, async () => {
      const { owned } = disk;
      await agent.reopening.run(disk).catch((error: unknown) => {
        if (disk.owned === owned) throw error;
      });
      await disk.reach();
    });
  }
  if (request.mode !== 'write-through') return;
  const switching = retryBriefly(clock, () =>
    awaitSwitch(agent, { command: 'awaitSwitch', disk: disk.name }, onProgress),
  );
  // The guest's writes now wait for the datastore, so the switch is given up well before they time out.
  const limitMs = agent.host.config.ioTimeoutMs / 2;
  const startedMs = clock.nowMs();
  while (!(await finishesWithin(clock, LOOK_EVERY_MS, switching))) {
    const staged = disk.owned?.disk;
    if (!staged || staged.log.isDrained) continue;
    if (clock.nowMs() - Math.max(staged.destager.progressAtMs, startedMs) >= limitMs)
      throw timedOut(`the datastore of disk ${disk.name}`, limitMs);
  }
}

async function sharePriority(
  agent: ClusterAgent,
  stored: ClusterEntry,
  { priority, isAlone }: Pick<RequestOf<'set'>, 'priority' | 'isAlone'>,
): Promise<void> {
  if (!priority || isAlone) return;
  const others = (await readVmDisks(agent.host.storage, stored)).filter((it) => it !== stored.name);
  await allEnded(others.map((disk) => setDisk(agent, { command: 'set', disk, priority, isAlone: true }, ignore)));
}

/**
 * A disk that is left switching to write-through, or short of a copy, would have its guest wait for a datastore that
 * may be down. A setting that a newer command has changed since stays.
 */
async function putBack(
  agent: ClusterAgent,
  before: SharedState,
  stored: ClusterEntry,
  request: RequestOf<'set'>,
): Promise<void> {
  const { host } = agent;
  const undo = (now: SharedState): Partial<SharedState> => {
    const keys = SETTINGS.filter(
      (key) => request[key] !== undefined && isDeepStrictEqual(now[key], stored.record.shared[key]),
    );
    const isModeUndone = keys.includes('mode') && before.mode !== now.mode;
    return {
      ...Object.fromEntries(keys.map((key) => [key, before[key]])),
      ...(isModeUndone && { isSwitching: before.mode === 'write-through' }),
    };
  };
  const { owned } = agent.disk(stored.name);
  await (owned
    ? changeAsOwner(host, owned, undo)
    : host.storage.changeShared(await host.storage.readDisk(stored.name), (now, { owner }) => {
        if (owner && owner.host !== host.id) throw new ForebayError(`host ${owner.host} has the disk now`);
        return undo(now);
      }));
  if (request.priority) await sharePriority(agent, stored, { ...request, priority: before.priority });
}

/** The rest of a switch to write-through. It stores no setting again, since a newer command may have changed that. */
export function awaitSwitch(
  agent: ClusterAgent,
  request: RequestOf<'awaitSwitch'>,
  onProgress: ProgressListener,
): Promise<void> {
  return agent.atOwnerUntilDone(request, onProgress, async (_, owned) => {
    await drain(agent, { command: 'drain', disk: request.disk }, onProgress);
    await owned.disk.untilWrittenThrough();
    // Another switch may have begun by then.
    await changeAsOwner(agent.host, owned, () => (owned.disk.isWrittenThrough ? { isSwitching: false } : {}));
  });
}

/** Each disk that joins a guest sets all the others twice, so this spares the synced writes that would change nothing. */
async function store(
  host: Host,
  owned: OwnedDisk,
  decide: (shared: SharedState) => Partial<SharedState>,
): Promise<ClusterEntry> {
  const { id, epoch } = owned.entry.record;
  const latest = await host.storage.findDisk(owned.entry.name);
  if (latest?.record.id !== id || latest.record.epoch !== epoch) return changeAsOwner(host, owned, decide);
  const isSet = (shared: SharedState): boolean => isDeepStrictEqual({ ...shared, ...decide(shared) }, shared);
  // What the catalog shows may not be durable yet. What the disk follows is.
  return isSet(latest.record.shared) && isSet(owned.shared) ? latest : changeAsOwner(host, owned, decide, latest);
}

/** A change to null takes a label away. */
function relabel({ labels }: SharedState, changes: Record<string, string | null>): Record<string, string> {
  const kept = Object.entries({ ...labels, ...changes }).filter(
    (label): label is [string, string] => label[1] !== null,
  );
  if (kept.length <= MOST_LABELS) return Object.fromEntries(kept);
  throw new UsageError(`a disk may have ${MOST_LABELS} labels. Nothing was changed. Take one away with --label KEY=.`);
}

/** The guest is named by `vm`, and `vmDisks` only brings the list of a disk that is in it up to date. */
function retie({ vm }: SharedState, request: RequestOf<'set'>): Partial<SharedState> {
  if (request.vm !== undefined) return { vm: request.vm ?? undefined };
  return vm && vm.name === request.vmDisks?.name ? { vm: request.vmDisks } : {};
}
