/** Changes a disk's settings while it runs. */
import { isDeepStrictEqual } from 'node:util';
import type { SharedState } from '../../catalog/record.js';
import type { ProgressListener } from '../../cluster/calls.js';
import { ForebayError, ignore, UsageError } from '../../io/errors.js';
import type { ClusterAgent } from '../cluster-agent.js';
import { drain } from './drain.js';
import type { Host } from '../host.js';
import { changeAsOwner, successorOf } from '../ownership/own-record.js';
import { hasSpare } from '../ownership/reopening.js';
import type { Tenure } from '../ownership/tenure.js';
import type { RequestOf } from '../requests.js';
import type { ClusterEntry } from '../storage.js';
import { readVmDisks } from '../vms/members.js';

const MOST_LABELS = 32;

export function setDisk(agent: ClusterAgent, request: RequestOf<'set'>, onProgress: ProgressListener): Promise<void> {
  const { placement, storage } = agent.host;
  const { order, priority, mode, allow, copies, rewindMs, labels } = request;
  const changes = Object.fromEntries(
    Object.entries({ order, priority, mode, allow, copies, rewindMs }).filter(([, it]) => it !== undefined),
  );
  return agent.atOwner(request, onProgress, async (disk, asked) => {
    const { entry, pools } = asked;
    const pool = pools[0]!;
    if (storage.pool(pool).isLocal && (mode === 'write-back' || copies === 2))
      throw new UsageError(
        `pool ${pool} is local, so its disks are always write-through, with one copy. Nothing was changed.`,
      );
    if ((copies ?? 0) > asked.shared.copies && !(await hasSpare(agent.host, asked))) {
      throw new ForebayError(
        `no pool outside zone ${placement.zoneOf(pool)} can take a second copy now. Nothing was changed. See forebay pool list.`,
      );
    }
    if (order === 'coalesce' && (request.vm === undefined ? asked.shared.vm : request.vm))
      throw new UsageError("one guest's disks destage in a common order, which is fifo. Nothing was changed.");
    if (allow?.length && !agent.listeners.tls)
      throw new UsageError('without TLS nobody has an identity. Nothing was changed. Add tls to the configuration.');
    const stored = await store(agent.host, asked, (shared) => ({
      ...changes,
      ...(labels && { labels: relabel(shared, labels) }),
      ...retie(shared, request),
      ...(copies === 1 && { failure: undefined }),
      ...(copies && copies !== shared.copies && { wantedPools: undefined }),
      ...(mode && mode !== shared.mode && { isSwitching: mode === 'write-through' }),
    }));
    const { record } = stored;
    // An owner that has come since then may have read the record before the change.
    const { tenure } = disk;
    if (!tenure) return setDisk(agent, request, onProgress);
    const successor = successorOf(agent.host, record);
    if (successor) return agent.at(successor)(request, onProgress);
    tenure.follow(stored);
    const { vm } = record.shared;
    if (vm && priority && !request.isAlone) {
      const others = (await readVmDisks(storage, { ...entry, record })).filter((it) => it !== disk.name);
      await Promise.all(
        others.map((other) => setDisk(agent, { command: 'set', disk: other, priority, isAlone: true }, ignore)),
      );
    }
    if (copies !== undefined) {
      await agent.reopening.run(disk).catch((error: unknown) => {
        if (disk.tenure === tenure) throw error;
      });
      return setDisk(agent, { ...request, copies: undefined }, onProgress);
    }
    if (mode !== 'write-through') return;
    await drain(agent, { command: 'drain', disk: disk.name }, onProgress);
    if (disk.tenure !== tenure) return setDisk(agent, request, onProgress);
    await tenure.disk.untilWrittenThrough();
    // A later owner may have staged writes, or have begun as if the switch were under way.
    const isOwn = ({ epoch }: { epoch: number }): boolean => epoch === tenure.entry.record.epoch;
    const last = await storage.changeShared(entry, (_, rest) => (isOwn(rest) ? { isSwitching: false } : {}));
    if (disk.tenure !== tenure) return setDisk(agent, request, onProgress);
    const next = successorOf(agent.host, last.record);
    if (next) return agent.at(next)(request, onProgress);
    if (!isOwn(last.record)) throw new ForebayError(`disk ${disk.name} has changed hands meanwhile. Try again.`);
  });
}

/** Each disk that joins a guest sets all the others twice, so this spares the synced writes that would change nothing. */
async function store(
  host: Host,
  { entry, shared: followed }: Tenure,
  decide: (shared: SharedState) => Partial<SharedState>,
): Promise<ClusterEntry> {
  const latest = await host.storage.findDisk(entry.name);
  if (latest?.record.id !== entry.record.id) return changeAsOwner(host, entry, decide);
  const isSet = (shared: SharedState): boolean => isDeepStrictEqual({ ...shared, ...decide(shared) }, shared);
  // What the catalog shows may not be durable yet. What the disk follows is.
  return isSet(latest.record.shared) && isSet(followed) ? latest : changeAsOwner(host, latest, decide);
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
