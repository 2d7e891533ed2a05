/** NBD URIs (NetworkBlockDevice/nbd, doc/uri.md), with libnbd's parameters for TLS. */
import { formatAddress, unixAddress, type Address } from '../io/address.js';
import { UsageError } from '../util/errors.js';
import { credentialPath } from './credentials.js';
import { DEFAULT_PORT } from './wire.js';

/** Where a client's credentials are, and never the credentials themselves: a URI is logged and stored. */
export interface TlsParameters {
  readonly certificates?: string;
  readonly pskFile?: string;
  readonly user?: string;
  readonly hostname?: string;
}

export interface NbdTarget {
  readonly address: Address;
  readonly exportName: string;
  readonly tls?: TlsParameters;
}

const TLS_PARAMETERS =
  /^tls-((certificates|psk-file|username|hostname)=.+|type=(x509|psk)|verify-peer=(1|true|yes|on))$/s;

export function isUri(text: string): boolean {
  return /^[a-z][a-z0-9+.-]*:\/\//i.test(text);
}

export function parseNbdUri(text: string): NbdTarget {
  // `URL` refuses a user with no host, which is how one is given for a Unix socket.
  const [, start = '', user = '', rest = text] = /^([^/]*\/\/)([^/?#]*)@(.*)$/s.exec(text) ?? [];
  if (user.includes(':')) throw new UsageError('an NBD URI takes no password. Name a file of keys with tls-psk-file.');
  try {
    const url = new URL(start + rest);
    const [, secure, unix] = /^nbd(s?)(\+unix)?:$/.exec(url.protocol)!;
    const query = parseQuery(url.search);
    const tls = parseTls(secure === 's', query, decodeURIComponent(user));
    const basics = { exportName: decodeURIComponent(url.pathname.slice(1)), ...(tls && { tls }) };
    const socket = query.get('socket');
    if (unix && socket) return { address: unixAddress(socket), ...basics };
    const host = url.hostname.replace(/^\[|\]$/g, '');
    if (!unix && host) return { address: { host, port: Number(url.port || DEFAULT_PORT) }, ...basics };
  } catch (error) {
    if (error instanceof UsageError) throw error;
  }
  throw new UsageError(
    `"${text}" is not an NBD URI that Forebay can use. Write nbd://HOST[:PORT]/[EXPORT] or ` +
      'nbd+unix:///[EXPORT]?socket=PATH, with nbds for TLS.',
  );
}

export function formatNbdUri({ address, exportName, tls }: NbdTarget): string {
  const encodePath = (path: string): string => path.split('/').map(encodeURIComponent).join('/');
  // A parser resolves `.` and `..` between slashes, and would then ask for another export.
  const name = /(^|\/)\.\.?(\/|$)/.test(exportName) ? encodeURIComponent(exportName) : encodePath(exportName);
  const isUnix = 'path' in address;
  const query = Object.entries({
    socket: isUnix ? address.path : undefined,
    'tls-certificates': tls?.certificates,
    'tls-psk-file': tls?.pskFile,
    'tls-hostname': tls?.hostname,
  }).flatMap(([key, value]) => (value === undefined ? [] : `${key}=${encodePath(value)}`));
  const scheme = `${tls ? 'nbds' : 'nbd'}${isUnix ? '+unix' : ''}`;
  const authority = `${tls?.user ? `${encodeURIComponent(tls.user)}@` : ''}${isUnix ? '' : formatAddress(address)}`;
  return `${scheme}://${authority}/${name}${query.length > 0 ? '?' : ''}${query.join('&')}`;
}

/** `URL.searchParams` will not do, because it reads a plus sign in a path as a space. */
function parseQuery(search: string): Map<string, string> {
  const pairs = [...search.slice(1).matchAll(/([^&=]+)=?([^&]*)/g)];
  return new Map(pairs.map(([, key, value]) => [key!, decodeURIComponent(value!)]));
}

function parseTls(isSecure: boolean, query: Map<string, string>, user: string): TlsParameters | undefined {
  for (const [key, value] of query) {
    if (!key.startsWith('tls')) continue;
    if (!isSecure) throw new UsageError(`a URI with ${key} must start with nbds, or it would not use TLS.`);
    if (!TLS_PARAMETERS.test(`${key}=${value}`)) {
      throw new UsageError(
        `cannot use this ${key} in a URI. The server is always verified: give tls-certificates=DIR, with ` +
          'tls-hostname=NAME if need be, or tls-psk-file=FILE.',
      );
    }
  }
  if (!isSecure) return undefined;
  const [certificates, pskFile] = [query.get('tls-certificates'), query.get('tls-psk-file')];
  if (certificates && pskFile) throw new UsageError('a URI takes tls-certificates or tls-psk-file. Leave one out.');
  return {
    certificates: certificates && credentialPath(certificates),
    pskFile: pskFile && credentialPath(pskFile),
    user: query.get('tls-username') ?? (user || undefined),
    hostname: query.get('tls-hostname'),
  };
}
