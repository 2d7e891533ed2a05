/** The addresses that Forebay listens on and connects to. */
import { lookup } from 'node:dns/promises';
import { BlockList } from 'node:net';
import { resolve } from 'node:path';
import { errorMessage, UsageError } from '../util/errors.js';

export type UnixAddress = { readonly path: string };
export type TcpAddress = { readonly host: string; readonly port: number };
export type Address = UnixAddress | TcpAddress;

/** Linux's limit. Node would silently truncate a longer path. */
const LONGEST_SOCKET_PATH_BYTES = 107;

const loopback = new BlockList();
loopback.addSubnet('127.0.0.0', 8, 'ipv4');
loopback.addAddress('::1', 'ipv6');

export function unixAddress(path: string): UnixAddress {
  const absolute = resolve(path);
  if (Buffer.byteLength(absolute) <= LONGEST_SOCKET_PATH_BYTES) return { path: absolute };
  throw new UsageError(
    `a socket's path may have ${LONGEST_SOCKET_PATH_BYTES} bytes; choose a shorter one than ${absolute}.`,
  );
}

/** Reads `unix:PATH`, `HOST:PORT` or `[IPV6]:PORT`. */
export function parseAddress(text: string): Address {
  if (/^unix:./s.test(text)) return unixAddress(text.slice('unix:'.length));
  const [, bracketed, plain, port] = /^(?:\[([^\]\s]+)\]|([^:/\s]+)):(\d{1,5})$/.exec(text.trim()) ?? [];
  const host = bracketed ?? plain;
  if (host !== undefined && Number(port) <= 65_535) return { host, port: Number(port) };
  throw new UsageError(`"${text}" is not an address. Write it like unix:/run/vm1.sock or 127.0.0.1:10809.`);
}

export function parseTcpAddress(text: string): TcpAddress {
  const address = parseAddress(text);
  if ('host' in address) return address;
  throw new UsageError('Write it like HOST:PORT.');
}

export function parseAdminAddress(text: string): UnixAddress {
  if (/^unix:./s.test(text)) return unixAddress(text.slice('unix:'.length));
  throw new UsageError('The admin address must be a Unix socket, like unix:/run/forebay.admin.');
}

export function parseSocketMode(text: string): number {
  if (/^0?[0-7]{3}$/.test(text)) return parseInt(text, 8);
  throw new UsageError('Write three octal digits, like 660.');
}

export function formatAddress(address: Address): string {
  if ('path' in address) return `unix:${address.path}`;
  return `${address.host.includes(':') ? `[${address.host}]` : address.host}:${address.port}`;
}

/** Replaces a host's name by its IP address, so that the address that is checked for being loopback is the one used. */
export async function resolveHost({ host, port }: TcpAddress): Promise<{ address: TcpAddress; isLoopback: boolean }> {
  const found = await lookup(host).catch((error: unknown) => {
    throw new UsageError(`cannot resolve "${host}": ${errorMessage(error)}`);
  });
  const isLoopback = loopback.check(found.address, found.family === 6 ? 'ipv6' : 'ipv4');
  return { address: { host: found.address, port }, isLoopback };
}
