/** How a process joins and leaves a cluster. An agent and `forebay recover` do both in the same way. */
import { Membership } from '../../cluster/membership.js';
import { Engine, type EngineHooks } from '../../engine/engine.js';
import type { Environment } from '../../io/environment.js';
import type { PeerNetwork } from '../../peer/peer-link.js';
import { PeerPools } from '../../peer/peer-pools.js';
import { Placement } from '../../scheduler/placement.js';
import { machineOf } from '../../storage/settings.js';
import { Storage } from '../../storage/storage.js';
import { ignore } from '../../util/errors.js';
import type { Config } from '../config/config.js';
import type { AgentParts } from './parts.js';
import type { Platform } from './platform.js';

/** How long a start waits for the comparison of the catalog with its backups. */
const SURVEY_LIMIT_MS = 1000;

/** What a process needs in order to open the cluster's disks. */
export interface Joined extends Pick<
  AgentParts,
  'env' | 'config' | 'storage' | 'images' | 'membership' | 'placement' | 'engine' | 'peerPools'
> {
  /** Call it once the disks are closed. It removes the read caches, and writes the backups of records that are due. */
  readonly leave: () => Promise<void>;
}

/** How a process connects to the agents of other hosts. */
export type Dialer = Pick<PeerNetwork, 'connect' | 'tlsTowards'>;

/**
 * Checks the catalog, or creates it for a new cluster, and then starts this host's heartbeats.
 * @param dialer an agent uses its platform. Without one, `forebay recover` has only the replicas on its own host.
 */
export async function joinCluster(
  given: Environment,
  config: Config,
  platform: Platform,
  hooks?: EngineHooks,
  dialer: Dialer | undefined = machineOf(config.hostId) === config.hostId ? platform : undefined,
): Promise<Joined> {
  const storage = new Storage(given, config, platform);
  await storage.guard.refuseIfLost();
  await storage.identity.establish();
  await storage.reserve.refill();
  await storage.guard.survey(SURVEY_LIMIT_MS);
  const membership = await Membership.join(config, platform, storage);
  for (const pool of storage.pools.values()) if (pool.isLocal) storage.clearOnce(pool).catch(ignore);

  const peerPools = dialer && connectPeers(storage, config, dialer, membership);
  const context = { env: storage.catalogEnv, config, storage, images: platform, membership, peerPools };
  const placement = new Placement(context);
  const engine = new Engine({ ...context, placement }, hooks);
  const leave = (): Promise<void> => {
    peerPools?.close();
    return membership.leave([engine.close(), storage.backups.catchUp()]);
  };
  return { ...context, placement, engine, leave };
}

function connectPeers(storage: Storage, config: Config, dialer: Dialer, { members }: Membership): PeerPools {
  const network: PeerNetwork = {
    connect: (address) => dialer.connect(address),
    tlsTowards: (address) => dialer.tlsTowards?.(address),
    find: (host) => members.find(host),
    isGone: (host) => members.isGone(host),
  };
  return new PeerPools(storage.catalogEnv.clock, network, config, storage.identity.id!);
}
