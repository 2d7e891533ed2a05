/** The hosts that have ever run in a cluster, and `forebay host remove` for one that has left for good. */
import { dirname, join } from 'node:path';
import type { Peers } from '../../api/peers.js';
import type { Members } from '../../cluster/members.js';
import { hostLockPath, RECOVER_SUFFIX, type Membership } from '../../cluster/membership.js';
import type { Environment } from '../../io/environment.js';
import { cacheDirectory } from '../../log/pool.js';
import { heartbeatDirectory } from '../../storage/pool-registry.js';
import type { Storage } from '../../storage/storage.js';
import { timedOut } from '../../util/call-limiter.js';
import { finishesWithin } from '../../util/clock.js';
import { UsageError } from '../../util/errors.js';
import { refusal } from '../../util/refusal.js';

/** What tells which hosts a cluster has had, and whether they still run. */
export interface KnownHosts {
  readonly storage: Storage;
  readonly members: Members;
  readonly membership: Pick<Membership, 'id' | 'isRunning'>;
}

interface Needs extends KnownHosts {
  readonly env: Environment;
  readonly config: { readonly cluster: string; readonly ioTimeoutMs: number };
  readonly peers: Pick<Peers, 'at'>;
}

/**
 * Lists the hosts that have a heartbeat or a lock in the catalog. A host makes its lock first, and its heartbeats may be
 * out of reach.
 */
export async function listKnownHosts({ members, membership, storage }: KnownHosts): Promise<string[]> {
  const names = await storage.catalogEnv.files.list(dirname(hostLockPath(storage, membership.id)));
  const locks = names.flatMap((name) => /^(.+)\.lock$/.exec(name)?.[1] ?? []);
  return [...new Set([...locks, ...members.all().map((member) => member.id)])].sort();
}

/** The host's disks need no care, because other hosts take over from an owner that has no heartbeat. */
export async function removeHost(needs: Needs, id: string): Promise<void> {
  const { config, env, members, membership, peers, storage } = needs;
  const known = await listKnownHosts(needs);
  const ids = [id, id + RECOVER_SUFFIX].filter((it) => known.includes(it));
  if (ids.length === 0)
    throw new UsageError(`cluster ${config.cluster} has no host named ${id}. It has: ${known.join(', ')}.`);
  for (const it of ids) {
    if (members.up().some((member) => member.id === it) || (await membership.isRunning(it)))
      throw refusal(`host ${it} is still running`, 'Stop its agent first');
    if (!members.isGone(it)) throw refusal(`it is not yet known whether host ${it} has stopped`, 'Try again shortly');
  }
  const removing = removeFiles(storage, config.cluster, ids);
  if (!(await finishesWithin(env.clock, config.ioTimeoutMs, removing))) throw timedOut('a pool', config.ioTimeoutMs);
  await storage.identity.checkPresent();
  // A host that does not hear this lists the removed one until its own restart.
  await Promise.allSettled(members.up().map((member) => peers.at(member.id)({ command: 'forgetHosts', hosts: ids })));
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
