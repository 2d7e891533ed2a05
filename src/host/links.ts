/** Links are the NBD connections on which a host forwards its clients' requests to a disk's owner. */
import type { Duplex } from 'node:stream';
import type { CatalogIdentity } from '../catalog/identity.js';
import type { Membership } from '../cluster/membership.js';
import { AccessDeniedError } from '../frontend/negotiation.js';
import { parseAddress, type Address } from '../io/address.js';
import type { Environment } from '../io/environment.js';
import { ForwardedDevice } from '../nbd/forwarded-device.js';
import type { ConnectTls } from '../nbd/tls.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { FIRST_FORMAT_VERSION } from '../util/format.js';

/** How this host reaches the others. The fault simulation has a network of its own. */
export interface Network {
  connect(address: Address): Duplex;
  /** How a connection to another agent is secured, if it is. */
  tlsTowards?(address: Address): ConnectTls | undefined;
}

export interface LinkNeeds {
  readonly env: Environment;
  readonly config: { readonly ioTimeoutMs: number };
  readonly membership: Pick<Membership, 'id' | 'members' | 'scope'>;
  readonly platform: Network;
}

/** The owner answers `EIO` at the I/O timeout, so a link that is silent for longer has failed. */
const LINK_GRACE_MS = 5000;
/** The limit is short at first, so that a paused owner delays no takeover. It grows for an owner that is only slow. */
const DIAL_LIMIT_MS = { first: 500, most: 4000 };
const LOOK_FOR_FAILURE_EVERY_MS = 200;

/** The owner does not answer, but is not yet known to have failed. */
export class OwnerUnreachableError extends ForebayError {}

interface PeerExport {
  readonly disk: string;
  readonly peer: string;
  readonly term: number;
  /** Left out by and for agents of format 1. */
  readonly catalogId?: string;
}

/** A link asks for the export `disk/peer/term/catalogId`. No client's export looks like that, as no name has a slash. */
export function parsePeerExport(name: string): PeerExport | undefined {
  const [, disk, peer, term, catalogId] = /^([^/]+)\/([^/]+)\/(\d+)(?:\/([^/]+))?$/.exec(name) ?? [];
  return disk && peer ? { disk, peer, term: Number(term), catalogId } : undefined;
}

/**
 * Refuses an agent of another cluster. It can get here when this agent listens where one of its own did, and its
 * requests would then go to this cluster's disk of the same name.
 */
export function refuseOtherCluster(
  { id, members }: Pick<Membership, 'id' | 'members'>,
  identity: Pick<CatalogIdentity, 'id' | 'level'>,
  { peer, catalogId }: PeerExport,
): void {
  // From format level 2 on, every other member names the catalog. A peer that uses a member's id and names no catalog
  // therefore belongs to another cluster, which happens to have a host of that name.
  const isOtherMember = peer !== id && members.all().some((member) => member.id === peer);
  const mayOmitId = identity.level === FIRST_FORMAT_VERSION || !isOtherMember;
  if (catalogId === undefined ? mayOmitId : catalogId === identity.id) return;
  throw new AccessDeniedError(`host ${id} at this address belongs to another cluster than host ${peer}`);
}

export async function dialOwner(
  { env, membership: { members, scope }, platform }: LinkNeeds,
  owner: string,
  exportName: string,
  limitMs: number,
): Promise<ForwardedDevice> {
  const advertised = members.all().find((member) => member.id === owner)?.address;
  if (!advertised) throw new ForebayError('its address is not known');
  const address = parseAddress(advertised);
  const name = scope.runsOlderAgent(owner) ? exportName : `${exportName}/${scope.catalogId}`;
  const socket = platform.connect(address);
  const opening = ForwardedDevice.open(env, socket, name, limitMs, platform.tlsTowards?.(address));
  // A host without power refuses nothing. The takeover must not wait for the limit once that host is known to have failed.
  while (!(await finishesWithin(env.clock, LOOK_FOR_FAILURE_EVERY_MS, opening)))
    if (members.isGone(owner)) socket.destroy();
  return opening;
}

/** Makes the links for one disk's requests. */
export class Dialler {
  private limitMs = DIAL_LIMIT_MS.first;

  constructor(
    private readonly needs: LinkNeeds,
    private readonly disk: string,
  ) {}

  /** @param term the writer term in which the link is to be used */
  async dial(owner: string, term: number): Promise<ForwardedDevice> {
    const { env, membership } = this.needs;
    const startedMs = env.clock.nowMs();
    try {
      const device = await dialOwner(this.needs, owner, `${this.disk}/${membership.id}/${term}`, this.limitMs);
      this.limitMs = DIAL_LIMIT_MS.first;
      return device;
    } catch (error) {
      if (env.clock.nowMs() - startedMs >= this.limitMs / 2)
        this.limitMs = Math.min(this.limitMs + DIAL_LIMIT_MS.first, DIAL_LIMIT_MS.most);
      throw new OwnerUnreachableError(
        `cannot reach host ${owner}, which owns disk ${this.disk}: ${errorMessage(error)}. Check its --advertise.`,
      );
    }
  }
}

export function isLinkDead(
  { config, membership }: Pick<LinkNeeds, 'config' | 'membership'>,
  link: ForwardedDevice,
  owner: string,
): boolean {
  return link.silentMs > config.ioTimeoutMs + LINK_GRACE_MS || membership.members.isGone(owner);
}
