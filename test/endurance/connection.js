import { connect } from 'node:net';
import { pack, requestBytes } from '../support/nbd.js';

export const COMMANDS = { read: 0, write: 1, flush: 3, trim: 4, zero: 6 };

/** One NBD connection. It has nothing of Forebay's own client, so that the two cannot agree on a mistake. */
export class Connection {
  isOpen = true;
  #waiting = new Map();
  #cookies = 0;
  #onBytes = () => {};

  constructor(path, name) {
    this.socket = connect({ path });
    this.socket.on('readable', () => this.#onBytes()).on('error', () => {});
    this.socket.on('close', () => this.close());
    this.#receive(name).catch((error) => {
      // Anything but a closed connection is a broken reply, which ends the run.
      if (this.isOpen) throw error;
    });
  }

  /** Gives the reply's `errno` and `data`, or nothing if the connection ends first. */
  async send(request) {
    await this.#ready.promise;
    if (!this.isOpen) return undefined;
    const cookie = ++this.#cookies;
    this.socket.write(requestBytes({ ...request, command: COMMANDS[request.kind], cookie }));
    if (request.kind === 'write') this.socket.write(request.data);
    return new Promise((resolve) => this.#waiting.set(cookie, { request, resolve }));
  }

  close() {
    this.isOpen = false;
    this.socket.destroy();
    this.#onBytes();
    this.#ready.resolve();
    for (const { resolve } of this.#waiting.values()) resolve(undefined);
  }

  #ready = deferred();

  async #receive(name) {
    await this.#take(18);
    // Fixed newstyle with no padding, and NBD_OPT_EXPORT_NAME.
    this.socket.write(pack([4, 3], 'IHAVEOPT', [4, 1], [4, name.length], name));
    await this.#take(10);
    this.#ready.resolve();
    for (;;) {
      const header = await this.#take(16);
      const [errno, cookie] = [header.readUInt32BE(4), Number(header.readBigUInt64BE(8))];
      if (header.readUInt32BE(0) !== 0x67446698 || !this.#waiting.has(cookie))
        throw new Error(`${name} sent ${header.toString('hex')}, which answers no request`);
      const { request, resolve } = this.#waiting.get(cookie);
      const data = request.kind === 'read' && errno === 0 ? await this.#take(request.length) : undefined;
      this.#waiting.delete(cookie);
      resolve({ errno, data });
    }
  }

  async #take(length) {
    while (this.isOpen) {
      const bytes = this.socket.read(length);
      if (bytes?.length === length) return bytes;
      await new Promise((resolve) => (this.#onBytes = resolve));
    }
    throw new Error('the connection has ended');
  }
}

function deferred() {
  let resolve;
  return { promise: new Promise((settle) => (resolve = settle)), resolve };
}
