/** How a tool that is no agent reaches the replicas on other hosts: through the agents that run there. */
import { join } from 'node:path';
import { listIfThere } from '../../catalog/backup-files.js';
import { readBeat } from '../../cluster/heartbeat-files.js';
import type { HostInfo } from '../../cluster/messages.js';
import { AgentTls } from '../../frontend/tls.js';
import type { Environment } from '../../io/environment.js';
import { connectTo } from '../../nbd/link.js';
import { PeerPools } from '../../peer/peer-pools.js';
import { heartbeatDirectory } from '../../storage/pool-registry.js';
import { ignoreUnlessBug } from '../../util/errors.js';
import type { Config } from '../config/config.js';
import type { Dialer } from '../platform/join.js';

/** The agent's credentials are read at the first connection, so a tool that needs no other host works without them. */
export function dialAsAgent({ logger }: Pick<Environment, 'logger'>, { tls }: Config): Dialer {
  let loading: Promise<AgentTls> | undefined;
  return {
    connect: connectTo,
    tlsTowards: (address) =>
      tls && (async (plain) => (await (loading ??= AgentTls.load(logger, tls, true))).towards(address)(plain)),
  };
}

/** What each host with a local pool last said of itself. Such a host has its heartbeat in the catalog. */
export async function readHolders({ files }: Environment, { catalog, cluster }: Config): Promise<HostInfo[]> {
  const directory = heartbeatDirectory(join(catalog, cluster), cluster);
  const names = (await listIfThere(files, directory)).sort();
  const beats = await Promise.all(names.map((name) => readBeat(files, join(directory, name)).catch(ignoreUnlessBug)));
  return beats.flatMap((beat) => (beat?.info?.localPools?.length ? beat.info : []));
}

/** For a tool that only reads, and has no heartbeat. The caller closes the result. */
export function visitHolders(
  env: Environment,
  config: Config,
  catalogId: string,
  hosts: readonly HostInfo[],
): PeerPools {
  const find = (host: string): HostInfo | undefined => hosts.find(({ id }) => id === host);
  const network = { ...dialAsAgent(env, config), find, isGone: (host: string) => find(host)?.left ?? false };
  // A new connection ends its sender's earlier one, so this must not pass for an agent or for another run of the tool.
  return new PeerPools(env.clock, network, { ...config, hostId: `reader.${env.randomId()}` }, catalogId);
}
