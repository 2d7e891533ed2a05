/** Finds the place that a pool's name stands for: a shared pool, a local pool of this host, or that of another host. */
import { parseHostPool, type HostPoolName } from '../catalog/host-pools.js';
import type { HostPool, LogPool } from '../log/log-pool.js';
import { logDirectory } from '../log/pool.js';
import { DirectoryPool } from '../storage/directory-pool.js';
import { ForebayError } from '../util/errors.js';
import type { StorageAccess } from './needs.js';

/** It does no I/O. A pool that this process has no way to is given as one whose every check fails. */
export function findLogPool(access: StorageAccess, name: string): LogPool {
  const { config, storage } = access;
  const onHost = parseHostPool(name);
  if (onHost) return findHostPool(access, onHost);
  const pool = storage.pools.get(name);
  if (pool && !pool.isLocal) return new DirectoryPool(pool, config);
  return outOfReach(access, `${config.path} does not list it as a shared pool`, true);
}

export function findHostPool(access: StorageAccess, name: HostPoolName): HostPool {
  const { config, peerPools, storage } = access;
  if (name.host === storage.machine) {
    const unlisted = `${config.path} does not list ${name.pool} as a local pool`;
    return storage.heldPools.get(name.pool) ?? outOfReach(access, unlisted, true);
  }
  if (!peerPools) return outOfReach(access, `it is on host ${name.host}, and this is host ${storage.machine}`, false);
  const { network } = peerPools;
  const isRemoved = network.isGone(name.host) && !network.find(name.host);
  return isRemoved ? outOfReach(access, `the cluster has no host ${name.host}`, true) : peerPools.get(name);
}

/** @param isForGood its replicas need no tombstones, since the pool is no part of the cluster */
function outOfReach({ config, env }: StorageAccess, cause: string, isForGood: boolean): HostPool {
  const refuse = (): Promise<never> => Promise.reject(new ForebayError(cause));
  return {
    locate: ({ logId, path }) => ({ files: env.files, directory: logDirectory(path, config.cluster, logId) }),
    admit: refuse,
    check: refuse,
    release: () => Promise.resolve(isForGood),
  };
}
