import { once } from 'node:events';
import { chmod, lstat, unlink } from 'node:fs/promises';
import { connect, type AddressInfo, type Server } from 'node:net';
import { dirname } from 'node:path';
import { errorCode, errorMessage, ForebayError, unlessMissing } from '../util/errors.js';
import { formatAddress, type Address } from './address.js';
import { PRIVATE_FILE } from './system-files.js';

/** After a restart all guests reconnect at once, and Node's default of 511 would turn some away. */
export const BACKLOG = 4096;

/** Starts one of Node's servers and returns its address, with the port that it got. */
export function listen(server: Server, address: Address): Promise<Address> {
  return bindSafely(address, PRIVATE_FILE, async () => {
    await once(server.listen({ ...address, backlog: BACKLOG }), 'listening');
    return (server.address() as AddressInfo).port;
  });
}

/**
 * Has `bind` open a listening socket, and returns its address. A Unix socket that a dead process left is replaced.
 * @param bind creates the socket before it returns, and gives the port if there is one
 */
export async function bindSafely(
  address: Address,
  socketMode = PRIVATE_FILE,
  bind: () => Promise<number> | number | undefined,
): Promise<Address> {
  try {
    if (!('path' in address)) return { host: address.host, port: (await bind())! };
    await lstat(dirname(address.path));
    if ((await unlessMissing(lstat(address.path)))?.isSocket() === false)
      throw new ForebayError('a file that is not a socket has that name, and was left alone');
    await removeIfAbandoned(address.path);
    await withPrivateUmask(bind);
    await chmod(address.path, socketMode);
    return address;
  } catch (error) {
    const cause = errorCode(error) === 'EADDRINUSE' ? 'it is in use' : errorMessage(error);
    throw new ForebayError(`cannot listen on ${formatAddress(address)}: ${cause}. Choose another address.`);
  }
}

/** Other users can never connect to a socket that is created under this umask, not even before its mode is set. */
function withPrivateUmask<T>(create: () => T): T {
  const umask = process.umask(0o177);
  try {
    return create();
  } finally {
    process.umask(umask);
  }
}

export async function isListening(path: string): Promise<boolean> {
  const socket = connect({ path });
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    return errorCode(error) !== 'ECONNREFUSED' && errorCode(error) !== 'ENOENT';
  } finally {
    socket.destroy();
  }
}

export async function removeIfAbandoned(path: string): Promise<void> {
  const found = await unlessMissing(lstat(path));
  if (found?.isSocket() && !(await isListening(path))) await unlessMissing(unlink(path));
}
