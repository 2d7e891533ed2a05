/** Checks what a cluster needs in order to keep the second copy of a log in another host's local pool. */
import { join } from 'node:path';
import { HOST_POOLS_FROM_LEVEL } from '../../catalog/host-pools.js';
import { CatalogIdentity } from '../../catalog/identity.js';
import type { HostInfo } from '../../cluster/messages.js';
import { parseAddress, formatAddress, type Address } from '../../io/address.js';
import type { Environment } from '../../io/environment.js';
import { PeerUnreachableError } from '../../peer/connection.js';
import type { PeerPools } from '../../peer/peer-pools.js';
import { findLackOfZones } from '../../placement/zones.js';
import { finishesWithin } from '../../util/clock.js';
import { ignoreUnlessBug } from '../../util/errors.js';
import { formatDuration } from '../../util/units.js';
import type { Config } from '../config/config.js';
import { readHolders, visitHolders } from '../offline/agents.js';
import { failure, ok, PATIENCE_MS, warning, type Result } from './finding.js';

export async function checkPeers(env: Environment, config: Config): Promise<Result[]> {
  const identity = new CatalogIdentity(env, join(config.catalog, config.cluster));
  if (await identity.exists()) await identity.checkPresent();
  const hosts = await readHolders(env, config);
  // The flags of this host's agent override the configuration, and its heartbeat shows the result.
  const own = hosts.find(({ id }) => id === config.hostId);
  const others = hosts.filter((host) => host !== own);
  const configured = config.advertise ?? config.listen.find((it) => 'host' in it);
  const areDisksOnHosts = config.copies > 1 && findLackOfZones(config.pools, (pool) => pool.isLocal) !== undefined;
  const results = [
    judgeZones((own ?? config).zone ?? config.hostId, others, areDisksOnHosts),
    judgeAddress(own?.address ? parseAddress(own.address) : configured),
  ];
  if (identity.id === undefined) return results;
  if (areDisksOnHosts && identity.level < HOST_POOLS_FROM_LEVEL) {
    const message = `copies on other hosts need format level ${HOST_POOLS_FROM_LEVEL}, so no disk with two copies can be made`;
    results.push(failure('level', message, 'Once every host runs this version, run forebay catalog upgrade.'));
  }
  const pools = visitHolders(env, config, identity.id, others);
  const reached = await Promise.all(others.map((host) => checkReach(env, pools, host))).finally(() => pools.close());
  return [...results, ...reached];
}

export function judgeZones(zone: string, others: readonly Pick<HostInfo, 'id' | 'zone'>[], isNeeded: boolean): Result {
  const apart = others.filter((host) => (host.zone ?? host.id) !== zone).map(({ id }) => id);
  if (apart.length > 0)
    return ok('other-zone', `outside zone ${zone}, second copies can go to host ${apart.join(' or ')}`);
  const message = `no host with a local pool is known outside zone ${zone}, so disks in local pools write through`;
  if (!isNeeded) return ok('other-zone', message);
  return warning('other-zone', message, 'Start an agent on another host, with a zone of its own or with none.');
}

/** @param address nothing stands for the default, which is a Unix socket */
export function judgeAddress(address: Address | undefined): Result {
  const isTcp = address !== undefined && 'host' in address;
  if (isTcp && !/^(localhost|127\.[\d.]+|::1)$/.test(address.host))
    return ok('advertise', `other hosts reach this one through ${formatAddress(address)}`);
  return warning(
    'advertise',
    `no other machine can reach ${isTcp ? formatAddress(address) : 'a Unix socket'}, so none can keep a copy here`,
    'Give the agent a TCP address in listen, and set advertise if the others know it by another.',
  );
}

/** Asks about a replica that does not exist. That changes nothing, and any answer shows that the host takes peers. */
async function checkReach(env: Environment, pools: PeerPools, { id: host, localPools }: HostInfo): Promise<Result> {
  let problem: string | undefined;
  const asking = pools
    .get({ pool: localPools![0]!.name, host })
    .check({ id: env.randomId(), logId: env.randomId() })
    .catch((error: unknown) => {
      ignoreUnlessBug(error);
      if (error instanceof PeerUnreachableError) problem = error.message;
    });
  if (!(await finishesWithin(env.clock, PATIENCE_MS, asking)))
    problem = `host ${host} did not answer within ${formatDuration(PATIENCE_MS)}`;
  if (problem === undefined) return ok('peer', `host ${host} answers over the peer protocol`);
  const fix = `Start its agent, and check its advertised address and tls. If it has left for good, run forebay host remove ${host}.`;
  return warning('peer', problem, fix);
}
