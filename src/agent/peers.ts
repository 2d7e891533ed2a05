/** The NBD connections on which agents forward to a disk's owner. */
import { parseAddress } from '../io/address.js';
import { ForebayError } from '../io/errors.js';
import { ForwardedDevice } from '../nbd/forwarded-device.js';
import type { Host } from './host.js';

/** The owner answers `EIO` at the I/O timeout, so a link that is silent for longer has failed. */
const LINK_GRACE_MS = 5000;

/** The export under which an owner takes one agent's forwarded requests. No disk's name has a slash. */
export function parsePeerExport(name: string): { disk: string; peer: string; term: number } | undefined {
  const [, disk, peer, term] = /^([^/]+)\/([^/]+)\/(\d+)$/.exec(name) ?? [];
  return disk && peer ? { disk, peer, term: Number(term) } : undefined;
}

export async function dialOwner(
  { env, members, platform }: Host,
  owner: string,
  exportName: string,
  limitMs: number,
): Promise<ForwardedDevice> {
  const spelt = members.all().find((member) => member.id === owner)?.address;
  if (!spelt) throw new ForebayError('its address is not known');
  const address = parseAddress(spelt);
  return ForwardedDevice.open(env, platform.connect(address), exportName, limitMs, platform.tlsTowards?.(address));
}

export function isLinkDead({ config, members }: Host, link: ForwardedDevice, owner: string): boolean {
  return link.silentMs > config.ioTimeoutMs + LINK_GRACE_MS || members.isGone(owner);
}
