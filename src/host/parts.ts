import type { Peers } from '../api/peers.js';
import type { Membership } from '../cluster/membership.js';
import type { Engine } from '../engine/engine.js';
import type { PeerPools } from '../peer/peer-pools.js';
import type { StorageContext } from '../storage/context.js';
import type { HostDisks } from './host-disks.js';

/** The names and types of a host's parts. No function takes them all: each picks those that it uses. */
export interface HostParts extends StorageContext {
  readonly membership: Membership;
  readonly engine: Engine;
  readonly peers: Peers;
  readonly peerPools?: PeerPools;
  readonly disks: HostDisks;
}
