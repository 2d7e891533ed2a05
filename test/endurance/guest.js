import { randomFillSync } from 'node:crypto';
import { KiB, MiB } from '../../src/util/units.js';
import { Connection } from './connection.js';
import { isChange, Model, mustEqual } from './model.js';

export const DISK_BYTES = 16 * MiB;
const QUEUES = 6;
const KINDS = [...Array(9).fill('write'), ...Array(3).fill('read'), 'zero', 'trim', 'flush'];
const [FUA, NO_HOLE] = [1, 2];

/** A client that checks every read, and sends a request again until it succeeds. */
export class Guest {
  model = new Model(DISK_BYTES);
  longestWaitMs = 0;
  #connection;
  #recent = [];

  constructor(run, name, socket) {
    Object.assign(this, { run, name, socket, random: run.newRandom() });
  }

  /** Leaves with requests open, as a guest does that is started again on another host. */
  moveTo(socket) {
    this.socket = socket;
    this.#connection?.close();
  }

  async work(isOver) {
    const queue = async () => {
      while (!isOver()) {
        const request = this.#choose();
        // Else most lost writes would be overwritten unseen. Not always, since a read also fills the cache.
        if (isChange(request) && this.random.chance(0.9) && this.model.isFree(request))
          await this.#carryOut({ kind: 'read', offset: request.offset, length: request.length });
        if (this.model.isFree(request)) await this.#carryOut(request);
        if (this.random.chance(0.25)) await this.run.sleep(this.random.between(0, 600));
      }
    };
    await Promise.all(Array.from({ length: QUEUES }, queue));
  }

  /** Only while it does not work. */
  async readAll() {
    for (let offset = 0; offset < DISK_BYTES; offset += MiB)
      await this.#carryOut({ kind: 'read', offset, length: MiB });
  }

  leave() {
    this.#connection?.close();
  }

  #choose() {
    const { random } = this;
    const kind = random.pick(KINDS);
    if (kind === 'flush') return { kind, offset: 0, length: 0 };
    const unit = random.pick([1, 512, 4 * KiB]);
    const most = random.chance(0.01) ? MiB : random.pick([512, 4 * KiB, 16 * KiB, 64 * KiB]);
    const length = Math.ceil((1 + random.below(most)) / unit) * unit;
    // Going back to recent places meets data that is still staged, and shows a write that lands twice.
    const place = (random.chance(0.5) && random.pick(this.#recent)) || random.below(DISK_BYTES);
    const offset = Math.floor(Math.min(place, DISK_BYTES - length) / unit) * unit;
    if (kind === 'read') return { kind, offset, length };
    this.#recent = [offset, ...this.#recent.slice(0, 31)];
    const flags = (random.chance(0.05) ? FUA : 0) | (kind === 'zero' && random.chance(0.5) ? NO_HOLE : 0);
    return { kind, offset, length, flags, data: kind === 'write' ? randomFillSync(Buffer.alloc(length)) : undefined };
  }

  async #carryOut(request) {
    const { kind, offset, length } = request;
    const what = `a ${kind} of ${length} bytes at ${offset} of ${this.name}`;
    const end = this.model.begin(request);
    const sentMs = performance.now();
    const { data } = await this.run.within(what, () => this.#send(what, request));
    if (kind === 'read') mustEqual(what, data, this.model.bytes.subarray(offset, offset + length), offset);
    end();
    this.#noteWait(what, performance.now() - sentMs);
    this.run.count(kind === 'read' ? 'reads checked' : 'other requests');
  }

  #noteWait(what, ms) {
    if (ms <= this.longestWaitMs) return;
    this.longestWaitMs = ms;
    this.run.say(`${what} took ${Math.round(ms)} ms, its guest's longest wait so far`);
  }

  async #send(what, request) {
    for (;;) {
      if (!this.#connection?.isOpen) this.#connection = new Connection(this.socket, this.name);
      const reply = await this.#connection.send(request);
      if (reply?.errno === 0) return reply;
      if (reply) this.run.note('I/O errors', `${what} failed with errno ${reply.errno}`);
      await this.run.sleep(250);
    }
  }
}
