import { connect } from 'node:net';
import { systemEnvironment } from '../../src/agent/platform/system.js';
import { shakeHands } from '../../src/nbd/client-handshake.js';
import { NbdClient } from '../../src/nbd/client.js';
import { Inbox } from '../../src/nbd/inbox.js';
import { Command } from '../../src/nbd/wire.js';
import { SocketListener } from '../../src/socket/listener.js';

const quiet = () => {};
export const quietEnvironment = systemEnvironment({ debug: quiet, info: quiet, warn: quiet, error: quiet });

/** One connection that never reconnects, so that a test knows exactly what was acknowledged. */
export async function connectOnce(address, name = '') {
  const socket = connect(typeof address === 'string' ? { path: address } : address);
  const inbox = new Inbox(socket);
  const client = new NbdClient(socket, inbox, await shakeHands(socket, inbox, name));
  const send = (command, offset, length, more) => client.send({ command, offset, length, ...more });
  return {
    socket,
    sizeBytes: client.exportInfo.sizeBytes,
    read: async (offset, length) => (await send(Command.read, offset, length)).data,
    write: (offset, data) => send(Command.write, offset, data.length, { data }),
    zero: (offset, length) => send(Command.writeZeroes, offset, length, { flags: 2 }),
    trim: (offset, length) => send(Command.trim, offset, length),
    flush: () => send(Command.flush, 0, 0),
    close: () => client.abandon(),
  };
}

/** Packs big-endian fields: [bytes, value] pairs, strings and buffers. */
export function pack(...fields) {
  return Buffer.concat(
    fields.map((field) =>
      Array.isArray(field)
        ? Buffer.from(
            BigInt(field[1])
              .toString(16)
              .padStart(field[0] * 2, '0'),
            'hex',
          )
        : Buffer.from(field),
    ),
  );
}

export function requestBytes({ command, flags = 0, cookie = 7n, offset = 0, length = 0 }) {
  return pack([4, 0x25609513], [2, flags], [2, command], [8, cookie], [8, offset], [4, length]);
}

/** A client that sends exactly the bytes that a test asks for. Its numbers come from the protocol, not from `src`. */
export class RawClient {
  static async connect(path, flags = 3) {
    const client = new RawClient();
    client.socket = connect({ path, allowHalfOpen: true });
    client.inbox = new Inbox(client.socket);
    client.greeting = await client.inbox.read(18);
    client.socket.write(pack([4, flags]));
    return client;
  }

  static async transmitting(path, { structured = false } = {}) {
    const client = await RawClient.connect(path);
    if (structured) {
      await client.option(8);
      await client.option(10, pack([4, 0], [4, 1], [4, 15], 'base:allocation'));
    }
    await client.option(7, pack([4, 0], [2, 0]));
    return client;
  }

  sendOption(option, payload = Buffer.alloc(0)) {
    this.socket.write(pack('IHAVEOPT', [4, option], [4, payload.length], payload));
  }

  /** Returns the replies up to the last one. */
  async option(option, payload) {
    this.sendOption(option, payload);
    const replies = [];
    for (let type = 0; type !== 1 && type < 2 ** 31;) {
      const header = await this.inbox.read(20);
      type = header.readUInt32BE(12);
      replies.push({ type, payload: await this.inbox.read(header.readUInt32BE(16)) });
    }
    return replies;
  }

  send(request) {
    this.socket.write(requestBytes(request));
    if (request.data) this.socket.write(request.data);
  }

  /** @param dataBytes what follows a simple reply that reports success */
  async reply(dataBytes = 0) {
    const header = await this.inbox.read(16);
    const cookie = header.readBigUInt64BE(8);
    if (header.readUInt32BE(0) === 0x67446698) {
      const errno = header.readUInt32BE(4);
      return { cookie, errno, payload: await this.inbox.read(errno === 0 ? dataBytes : 0) };
    }
    const chunk = header.readUInt16BE(6);
    const payload = await this.inbox.read((await this.inbox.read(4)).readUInt32BE());
    return { cookie, chunk, errno: chunk >= 2 ** 15 ? payload.readUInt32BE() : 0, payload };
  }

  request(request) {
    this.send(request);
    return this.reply(request.command === 0 ? request.length : 0);
  }

  isClosedByServer() {
    return this.inbox.read(1).then(
      () => false,
      () => true,
    );
  }
}

/** Lets an NBD server listen as an agent's does, and gives its address. */
export function listenFor(box, accept, address) {
  const listener = new SocketListener(accept, (error) => {
    throw error;
  });
  box.defer(() => listener.close());
  return listener.listen(address);
}
