import { once } from 'node:events';
import { chmod, lstat, unlink } from 'node:fs/promises';
import { connect, type AddressInfo, type Server } from 'node:net';
import { dirname } from 'node:path';
import { errorCode, errorMessage, ForebayError, unlessMissing } from '../util/errors.js';
import { formatAddress, type Address } from './address.js';
import { PRIVATE_FILE } from './system-files.js';

/** After a restart all guests reconnect at once, and Node's default of 511 would turn some away. */
const BACKLOG = 4096;

/** Starts a server and returns its address, with the port that it got. A socket that a dead process left is replaced. */
export async function listen(server: Server, address: Address, socketMode = PRIVATE_FILE): Promise<Address> {
  try {
    if (!('path' in address)) {
      await once(server.listen({ ...address, backlog: BACKLOG }), 'listening');
      return { host: address.host, port: (server.address() as AddressInfo).port };
    }
    await lstat(dirname(address.path));
    await removeIfAbandoned(address.path);
    // `listen` creates the socket before it returns, so with this umask other users can never connect to it.
    const umask = process.umask(0o177);
    server.listen({ ...address, backlog: BACKLOG });
    process.umask(umask);
    await once(server, 'listening');
    await chmod(address.path, socketMode);
    return address;
  } catch (error) {
    const cause = errorCode(error) === 'EADDRINUSE' ? 'it is in use' : errorMessage(error);
    throw new ForebayError(`cannot listen on ${formatAddress(address)}: ${cause}. Choose another address.`);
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
