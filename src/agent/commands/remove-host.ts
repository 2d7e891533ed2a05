/** The hosts that have ever run in a cluster, and `forebay host remove` for one that has left for good. */
import { dirname, join } from 'node:path';
import { wholeHolders } from '../../catalog/host-pools.js';
import { hostLockPath } from '../../cluster/membership.js';
import { cacheDirectory } from '../../log/pool.js';
import { heartbeatDirectory } from '../../storage/pool-registry.js';
import { RECOVER_SUFFIX } from '../../storage/settings.js';
import type { Storage } from '../../storage/storage.js';
import { timedOut } from '../../util/call-limiter.js';
import { finishesWithin } from '../../util/clock.js';
import { UsageError } from '../../util/errors.js';
import { refusal } from '../../util/refusal.js';
import type { AgentParts } from '../platform/parts.js';

/** What tells which hosts a cluster has had, and whether they still run. */
export type KnownHosts = Pick<AgentParts, 'storage' | 'membership'>;

type Needs = Pick<AgentParts, 'env' | 'config' | 'storage' | 'membership' | 'peers'>;

/**
 * Lists the hosts that have a heartbeat or a lock in the catalog. A host makes its lock first, and its heartbeats may be
 * out of reach.
 */
export async function listKnownHosts({ membership, storage }: KnownHosts): Promise<string[]> {
  const names = await storage.catalogEnv.files.list(dirname(hostLockPath(storage, membership.id)));
  const locks = names.flatMap((name) => /^(.+)\.lock$/.exec(name)?.[1] ?? []);
  return [...new Set([...locks, ...membership.members.all().map((member) => member.id)])].sort();
}

/** The host's disks need no care, because other hosts take over from an owner that has no heartbeat. */
export async function removeHost(needs: Needs, id: string): Promise<void> {
  const { config, env, membership, peers, storage } = needs;
  const { members } = membership;
  const known = await listKnownHosts(needs);
  const ids = [id, id + RECOVER_SUFFIX].filter((it) => known.includes(it));
  if (ids.length === 0) {
    const names = known.map((it) => (it.endsWith(RECOVER_SUFFIX) ? `${it} (left by forebay recover)` : it));
    throw new UsageError(`cluster ${config.cluster} has no host named ${id}. It has: ${names.join(', ')}.`);
  }
  for (const it of ids) {
    if (members.up().some((member) => member.id === it) || (await membership.isRunning(it)))
      throw refusal(`host ${it} is still running`, 'Stop its agent first');
    if (!members.isGone(it)) throw refusal(`it is not yet known whether host ${it} has stopped`, 'Try again shortly');
  }
  await refuseIfOnlyHolder(needs, id, known);
  const removing = removeFiles(storage, config.cluster, ids);
  if (!(await finishesWithin(env.clock, config.ioTimeoutMs, removing))) throw timedOut('a pool', config.ioTimeoutMs);
  await storage.identity.checkPresent();
  // A host that does not hear this lists the removed one until its own restart.
  await Promise.allSettled(members.up().map((member) => peers.at(member.id)({ command: 'forgetHosts', hosts: ids })));
}

async function refuseIfOnlyHolder({ membership, storage }: Needs, id: string, known: readonly string[]): Promise<void> {
  if (storage.heldPools.size === 0 && !membership.members.find(id)?.localPools) return;
  for (const { name, record } of await storage.listDisks()) {
    const holders = wholeHolders(record).filter((host) => known.includes(host));
    if (holders.length === 0 || holders.some((host) => host !== id)) continue;
    throw refusal(
      `host ${id} has the only copy of the staged writes of disk ${name}`,
      `Start that host again, or give those writes up with forebay recover --discard-staged ${storage.locationOf(name).commandArguments}`,
    );
  }
}

/** The lock goes last, so that the host stays known until nothing else is left of it. */
async function removeFiles(storage: Storage, cluster: string, ids: readonly string[]): Promise<void> {
  const { pools } = storage.backupPlaces;
  // A pool that is not mounted would bring the host back later.
  for (const { name } of pools) await storage.checkPool(storage.pool(name));
  for (const id of ids) {
    for (const { env, path } of pools) {
      await env.files.remove(cacheDirectory(path, cluster, id));
      await env.files.remove(join(heartbeatDirectory(path, cluster), id));
    }
    await storage.catalogEnv.files.remove(join(heartbeatDirectory(storage.catalog.path, cluster), id));
    await storage.catalogEnv.files.remove(hostLockPath(storage, id));
  }
}
