/** The Linux calls on sockets, through koffi. None of them waits. */
import koffi from 'koffi';
import type { Address, TcpAddress } from '../io/address.js';
import { addressOf } from '../io/syscalls.js';
import { ForebayError, systemError } from '../util/errors.js';

const libc = koffi.load(null);
const native = {
  socket: libc.func('int socket(int, int, int)'),
  setsockopt: libc.func('int setsockopt(int, int, int, void *, unsigned int)'),
  getsockopt: libc.func('int getsockopt(int, int, int, void *, void *)'),
  ioctl: libc.func('int ioctl(int, unsigned long, void *)'),
  bind: libc.func('int bind(int, void *, unsigned int)'),
  listen: libc.func('int listen(int, int)'),
  accept: libc.func('int accept4(int, void *, void *, int)'),
  getsockname: libc.func('int getsockname(int, void *, void *)'),
  getpeername: libc.func('int getpeername(int, void *, void *)'),
  getnameinfo: libc.func('int getnameinfo(void *, unsigned int, void *, unsigned int, void *, unsigned int, int)'),
  parseIp: libc.func('int inet_pton(int, const char *, void *)'),
  interfaceNumber: libc.func('unsigned int if_nametoindex(const char *)'),
  recv: libc.func('long recv(int, void *, size_t, int)'),
  sendmsg: libc.func('long sendmsg(int, void *, int)'),
  shutdown: libc.func('int shutdown(int, int)'),
  close: libc.func('int close(int)'),
};

const Family = { unix: 1, ipv4: 2, ipv6: 10 };
const SOCK = { stream: 1, nonBlocking: 0x800, closeOnExec: 0x80000 };
const OPTIONS = {
  reuseAddress: [1, 2],
  keepAlive: [1, 9],
  noDelay: [6, 1],
  keepAliveIdleSeconds: [6, 4],
  keepAliveIntervalSeconds: [6, 5],
  keepAliveProbes: [6, 6],
  ipv6Only: [41, 26],
} as const;
/** A connection inherits these from the socket that accepts it. */
const TCP_SETTINGS = {
  reuseAddress: 1,
  noDelay: 1,
  keepAlive: 1,
  keepAliveIdleSeconds: 30,
  keepAliveIntervalSeconds: 1,
  keepAliveProbes: 10,
};
const ADDRESS_BYTES = { unix: 110, ipv4: 16, ipv6: 28 };
/** The option, and the places of `tcpi_bytes_acked` and `tcpi_bytes_received` in its `struct tcp_info`. */
const TCP_INFO = { option: [6, 11], sentAt: 120, receivedAt: 128, bytes: 136 };
const FIONREAD = 0x541b;
const NUMERIC_HOST = 1;
const SHUT_BOTH_WAYS = 2;
const MSG_DONTWAIT = 0x40;
/** A send to a peer that has left fails with `EPIPE`, and raises no signal. */
export const MSG_NOSIGNAL = 0x4000;

function checked(name: keyof typeof native, ...parameters: unknown[]): number {
  const result = native[name](...parameters) as number;
  if (result < 0) throw systemError(koffi.errno(), name);
  return result;
}

/** Opens a socket that listens. A TCP address must name its host by an IP address. */
export function openListener(address: Address, backlog: number): number {
  const encoded = encodeAddress(address);
  const family = encoded.readUInt16LE();
  const fd = checked('socket', family, SOCK.stream | SOCK.nonBlocking | SOCK.closeOnExec, 0);
  try {
    const settings = family === Family.unix ? {} : { ...TCP_SETTINGS, ...(family === Family.ipv6 && { ipv6Only: 0 }) };
    for (const [name, value] of Object.entries<number>(settings))
      checked('setsockopt', fd, ...OPTIONS[name as keyof typeof OPTIONS], Int32Array.of(value), 4);
    checked('bind', fd, encoded, encoded.length);
    checked('listen', fd, backlog);
    return fd;
  } catch (error) {
    close(fd);
    throw error;
  }
}

/** Gives a `struct sockaddr`. */
function encodeAddress(address: Address): Buffer {
  const kind = 'path' in address ? 'unix' : address.host.includes(':') ? 'ipv6' : 'ipv4';
  const encoded = Buffer.alloc(ADDRESS_BYTES[kind]);
  encoded.writeUInt16LE(Family[kind]);
  if ('path' in address) {
    encoded.write(address.path, 2);
    return encoded;
  }
  const [ip, zone] = address.host.split('%');
  encoded.writeUInt16BE(address.port, 2);
  if (native.parseIp(Family[kind], ip, encoded.subarray(kind === 'ipv6' ? 8 : 4)) !== 1)
    throw new ForebayError(`${address.host} is not an IP address`);
  if (zone) encoded.writeUInt32LE(Number(zone) || (native.interfaceNumber(zone) as number), 24);
  return encoded;
}

/** The address of one end of a TCP socket. A Unix socket has none, and nor has a peer that has reset the connection. */
export function tcpAddressOf(fd: number, end: 'local' | 'remote'): TcpAddress | undefined {
  const encoded = Buffer.alloc(ADDRESS_BYTES.unix);
  const failed: unknown = native[end === 'local' ? 'getsockname' : 'getpeername'](
    fd,
    encoded,
    Int32Array.of(encoded.length),
  );
  if (failed || encoded.readUInt16LE() === Family.unix) return undefined;
  const host = Buffer.alloc(128);
  native.getnameinfo(encoded, ADDRESS_BYTES.ipv6, host, host.length, null, 0, NUMERIC_HOST);
  return { host: host.toString('latin1', 0, host.indexOf(0)), port: encoded.readUInt16BE(2) };
}

/** Gives the next connection. It fails with `EAGAIN` if none is waiting. */
export function accept(listener: number): number {
  return checked('accept', listener, null, null, SOCK.closeOnExec);
}

/** Gives the number of bytes, or a negative errno, as a ring does. */
export function tryReceive(fd: number, buffer: Buffer): number {
  const result = native.recv(fd, buffer, buffer.length, MSG_DONTWAIT) as number;
  return result < 0 ? -koffi.errno() : result;
}

export function trySend(fd: number, message: Message): number {
  const result = native.sendmsg(fd, message.header, MSG_DONTWAIT | MSG_NOSIGNAL) as number;
  return result < 0 ? -koffi.errno() : result;
}

/** How many bytes have crossed a TCP connection in both directions. It is 0 for a Unix socket. */
export function countTcpBytes(fd: number): number {
  const info = Buffer.alloc(TCP_INFO.bytes);
  native.getsockopt(fd, ...TCP_INFO.option, info, Int32Array.of(info.length));
  return Number(info.readBigUInt64LE(TCP_INFO.sentAt) + info.readBigUInt64LE(TCP_INFO.receivedAt));
}

/** How many bytes have arrived and are not yet received. */
export function countUnreadBytes(fd: number): number {
  const count = Int32Array.of(0);
  native.ioctl(fd, FIONREAD, count);
  return count[0]!;
}

/** Ends the connection, and with it every call that waits on it. The descriptor stays open. */
export function shutDown(fd: number): void {
  native.shutdown(fd, SHUT_BOTH_WAYS);
}

export function close(fd: number): void {
  native.close(fd);
}

const MOST_PARTS = 128;
const HEADER_BYTES = 56;
const PART_BYTES = 16;

/** A `struct msghdr` with its list of `struct iovec`s, which tells the kernel where the bytes to send are. */
export class Message {
  readonly header = Buffer.alloc(HEADER_BYTES + MOST_PARTS * PART_BYTES);
  readonly address = addressOf(this.header);
  private readonly view = new DataView(this.header.buffer, this.header.byteOffset);

  constructor() {
    this.view.setBigUint64(16, this.address + BigInt(HEADER_BYTES), true);
  }

  /** Points at as many of the parts from `first` on as fit. The caller keeps them alive until the send has ended. */
  describe(parts: readonly Buffer[], first: number): void {
    const count = Math.min(parts.length - first, MOST_PARTS);
    this.view.setUint32(24, count, true);
    for (let index = 0, at = HEADER_BYTES; index < count; index++, at += PART_BYTES) {
      const part = parts[first + index]!;
      this.view.setBigUint64(at, addressOf(part), true);
      this.view.setUint32(at + 8, part.length, true);
    }
  }
}
