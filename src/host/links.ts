/** The NBD connections on which agents forward to a disk's owner. */
import { parseAddress } from '../io/address.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import { FIRST_FORMAT_VERSION } from '../util/format.js';
import { ForwardedDevice } from '../nbd/forwarded-device.js';
import { AccessDeniedError } from '../frontend/negotiation.js';
import type { Host } from './host.js';

/** The owner answers `EIO` at the I/O timeout, so a link that is silent for longer has failed. */
const LINK_GRACE_MS = 5000;
/** Short at first, so that a paused owner delays no takeover; then longer, for one that is only slow. */
const DIAL_LIMIT_MS = { first: 500, most: 4000 };

/** The owner is alive, or not yet known to have failed, and does not answer. */
export class OwnerUnreachableError extends ForebayError {}

export interface PeerExport {
  readonly disk: string;
  readonly peer: string;
  readonly term: number;
  /** Left out by and for agents of format 1. */
  readonly catalogId?: string;
}

/** The export under which an owner takes one agent's forwarded requests. No disk's name has a slash. */
export function parsePeerExport(name: string): PeerExport | undefined {
  const [, disk, peer, term, catalogId] = /^([^/]+)\/([^/]+)\/(\d+)(?:\/([^/]+))?$/.exec(name) ?? [];
  return disk && peer ? { disk, peer, term: Number(term), catalogId } : undefined;
}

/**
 * Refuses an agent of another cluster. It can get here when this agent listens where one of its own did, and its
 * requests would then go to this cluster's disk of the same name.
 */
export function refuseOtherCluster(
  { id, members, storage: { identity } }: Host,
  { peer, catalogId }: PeerExport,
): void {
  // From level 2 on, every other host of this cluster names the catalog. One that has its id and does not is a namesake.
  const isOtherMember = peer !== id && members.all().some((member) => member.id === peer);
  const mayOmitId = identity.level === FIRST_FORMAT_VERSION || !isOtherMember;
  if (catalogId === undefined ? mayOmitId : catalogId === identity.id) return;
  throw new AccessDeniedError(`host ${id} at this address belongs to another cluster than host ${peer}`);
}

export async function dialOwner(
  { env, members, platform, scope }: Host,
  owner: string,
  exportName: string,
  limitMs: number,
): Promise<ForwardedDevice> {
  const spelt = members.all().find((member) => member.id === owner)?.address;
  if (!spelt) throw new ForebayError('its address is not known');
  const address = parseAddress(spelt);
  const name = scope.runsOlderAgent(owner) ? exportName : `${exportName}/${scope.catalogId}`;
  return ForwardedDevice.open(env, platform.connect(address), name, limitMs, platform.tlsTowards?.(address));
}

/** Makes the links for one disk's requests. */
export class Dialler {
  private limitMs = DIAL_LIMIT_MS.first;

  constructor(
    private readonly host: Host,
    private readonly disk: string,
  ) {}

  /** @param term the writer's term in which the link is to be used */
  async dial(owner: string, term: number): Promise<ForwardedDevice> {
    const { env, id } = this.host;
    const startedMs = env.clock.nowMs();
    try {
      const device = await dialOwner(this.host, owner, `${this.disk}/${id}/${term}`, this.limitMs);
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

export function isLinkDead({ config, members }: Host, link: ForwardedDevice, owner: string): boolean {
  return link.silentMs > config.ioTimeoutMs + LINK_GRACE_MS || members.isGone(owner);
}
