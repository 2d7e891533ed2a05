/** Finds out which host a tool runs on. An agent may have its id from `--host-id`, which the configuration does not show. */
import { listIfThere } from '../../catalog/backup-files.js';
import type { Environment } from '../../io/environment.js';
import { heldPoolPath } from '../../storage/held-pool.js';
import { finishesWithin } from '../../util/clock.js';
import { isName } from '../../util/names.js';
import { readConfig, type Config } from '../config/config.js';

export async function readOwnConfig(env: Environment, file: string, hostId: string | undefined): Promise<Config> {
  const config = await readConfig(file, hostId);
  return hostId === undefined ? withOwnHost(env, config) : config;
}

/** A local pool has a folder in the name of its host. If the pools here name just one host, this is that host. */
export async function withOwnHost(env: Environment, config: Config): Promise<Config> {
  const found = new Set<string>();
  const look = async (path: string): Promise<void> => {
    for (const name of await listIfThere(env.files, heldPoolPath(path, config.cluster, '')))
      if (isName(name)) found.add(name);
  };
  const looks = Object.values(config.pools).flatMap(({ isLocal, path }) => (isLocal ? look(path) : []));
  await finishesWithin(env.clock, config.mirror.timeoutMs, Promise.allSettled(looks));
  const [only, second] = found;
  if (second !== undefined && !found.has(config.hostId)) {
    const advice = 'the local pools here hold copies of several hosts, and none is used. Name one with --host-id';
    env.logger.warn({ hosts: [...found] }, advice);
  }
  return only !== undefined && second === undefined ? { ...config, hostId: only } : config;
}
