/** Tells whether two names lead to the same image on this host. */
import { lookup } from 'node:dns/promises';
import { stat } from '../io/bounded-fs.js';
import { isUri, parseNbdUri } from '../nbd/uri.js';
import { ignore } from '../util/errors.js';

/** A name that cannot be looked up on this host counts as another image. */
export async function isSameImage(one: string, other: string): Promise<boolean> {
  if (!isUri(one) || !isUri(other)) return !isUri(one) && !isUri(other) && isSameFile(one, other);
  const [a, b] = [parseNbdUri(one), parseNbdUri(other)];
  if (a.exportName !== b.exportName) return false;
  if ('path' in a.address || 'path' in b.address)
    return 'path' in a.address && 'path' in b.address && isSameFile(a.address.path, b.address.path);
  if (a.address.port !== b.address.port) return false;
  const [ours, theirs] = await Promise.all([addressesOf(a.address.host), addressesOf(b.address.host)]);
  return ours.some((address) => theirs.includes(address));
}

export async function hasHardLinks(path: string): Promise<boolean> {
  return (await stat(path)).nlink > 1;
}

async function isSameFile(one: string, other: string): Promise<boolean> {
  const [a, b] = await Promise.all([one, other].map((path) => stat(path, { bigint: true }).catch(ignore)));
  if (!a || !b) return false;
  return a.isBlockDevice() && b.isBlockDevice() ? a.rdev === b.rdev : a.dev === b.dev && a.ino === b.ino;
}

async function addressesOf(host: string): Promise<string[]> {
  const found = await lookup(host, { all: true }).catch(() => []);
  return [host.toLowerCase(), ...found.map(({ address }) => address)];
}
