/** Chooses and checks the host pools of a log that has its two replicas on two hosts. */
import { hostOf, hostPool, HOST_POOLS_FROM_LEVEL, parseHostPool } from '../catalog/host-pools.js';
import { findLackOfZones } from '../placement/zones.js';
import { UsageError } from '../util/errors.js';
import { refusal } from '../util/refusal.js';
import type { SchedulerParts } from './parts.js';

type Needs = Pick<SchedulerParts, 'config' | 'storage' | 'membership' | 'placement'>;

/** Whether a new log with two replicas goes to local pools. Unless one is named, shared pools in two zones come first. */
export function belongsOnHosts({ config, storage }: Needs, named: readonly string[]): boolean {
  if (named.length > 0) return named.length === 1 && storage.heldPools.has(named[0]!);
  return storage.heldPools.size > 0 && findLackOfZones(config.pools, (pool) => pool.isLocal) !== undefined;
}

/** One pool is this host's. If no host in another zone is up, the other is that of one which is away. */
export function chooseHostPools(needs: Needs, [named]: readonly string[]): string[] {
  const { config, membership, placement } = needs;
  checkFormatLevel(needs);
  const own = named === undefined ? placement.rankPools([], true)[0]! : hostPool(named, config.hostId);
  const zone = placement.zoneOf(own);
  const known = membership.members
    .all()
    .flatMap(({ id, localPools = [] }) => localPools.map((it) => hostPool(it.name, id)));
  const other = placement.rankPools([own])[0] ?? known.find((it) => placement.zoneOf(it) !== zone);
  if (other !== undefined) return [own, other];
  throw refusal(
    `the second copy of a log in a local pool goes to a host outside zone ${zone}, and the cluster has none`,
    'Start an agent in another zone, or use --copies 1',
  );
}

export function checkFormatLevel({ storage }: Pick<Needs, 'storage'>): void {
  if (storage.identity.level >= HOST_POOLS_FROM_LEVEL) return;
  throw refusal(
    `copies of a log on other hosts need format level ${HOST_POOLS_FROM_LEVEL}`,
    'Once every host runs this version, run forebay catalog upgrade',
  );
}

/** Refuses anything but two host pools in two zones, as the destination of a move. */
export function checkHostPools({ membership, placement }: Needs, wanted: readonly string[]): void {
  const refuse = (cause: string): never => {
    throw new UsageError(`${cause}. Nothing was changed. Name two local pools as POOL@HOST, in different zones.`);
  };
  for (const name of wanted) {
    const { localPools = [] } = membership.members.find(hostOf(name) ?? '') ?? {};
    if (!localPools.some((it) => it.name === parseHostPool(name)?.pool)) refuse(`no host has a local pool ${name}`);
  }
  if (wanted.length !== 2 || placement.countZones(wanted) < 2) refuse('the log needs a replica in each of two zones');
}
