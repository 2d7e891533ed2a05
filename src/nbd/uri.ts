/** NBD URIs (NetworkBlockDevice/nbd, doc/uri.md). */
import { formatAddress, unixAddress } from '../io/address.js';
import type { Address } from '../io/address.js';
import { UsageError } from '../io/errors.js';
import { DEFAULT_PORT } from './wire.js';

export interface NbdTarget {
  readonly address: Address;
  readonly exportName: string;
}

export function isUri(text: string): boolean {
  return /^[a-z][a-z0-9+.-]*:\/\//i.test(text);
}

export function parseNbdUri(text: string): NbdTarget {
  try {
    const url = new URL(text);
    const exportName = decodeURIComponent(url.pathname.slice(1));
    // Not `searchParams`, which would read a plus sign in the path as a space.
    const socket = /[?&]socket=([^&]+)/.exec(url.search)?.[1];
    if (url.protocol === 'nbd+unix:' && socket) return { address: unixAddress(decodeURIComponent(socket)), exportName };
    if (url.protocol === 'nbd:' && url.hostname) {
      return {
        address: { host: url.hostname.replace(/^\[|\]$/g, ''), port: Number(url.port || DEFAULT_PORT) },
        exportName,
      };
    }
  } catch (error) {
    if (error instanceof UsageError) throw error;
  }
  throw new UsageError(
    `"${text}" is not an NBD URI that Forebay can use. Write nbd://HOST[:PORT]/[EXPORT] or ` +
      'nbd+unix:///[EXPORT]?socket=PATH. TLS (nbds) is not supported.',
  );
}

export function formatNbdUri({ address, exportName }: NbdTarget): string {
  const encodePath = (path: string): string => path.split('/').map(encodeURIComponent).join('/');
  if ('path' in address) return `nbd+unix:///${encodePath(exportName)}?socket=${encodePath(address.path)}`;
  return `nbd://${formatAddress(address)}/${encodePath(exportName)}`;
}
