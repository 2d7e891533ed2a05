/**
 * A process that serves the modelled disk over NBD, from memory: `disk.js SOCKET BYTES`. Its parent sends `{ isTimed }`,
 * and gets the arm's totals back. While the disk is not timed, calls are only counted, which makes setting up quick.
 */
import { setTimeout as delay, setImmediate as nextTurn } from 'node:timers/promises';
import { NbdServer } from '../../src/frontend/server.js';
import { DATA } from '../../src/io/block-device.js';
import { SocketListener } from '../../src/socket/listener.js';
import { MiB } from '../../src/util/units.js';
import { quietEnvironment } from '../../test/support/nbd.js';
import { Arm } from './arm.js';

/** A timer may be about this late. */
const TIMER_SLACK_MS = 1.5;
const NEVER_NOTIFIED = new Int32Array(new SharedArrayBuffer(4));
const CHUNK_BYTES = MiB;
const EMPTY_CHUNK = Buffer.alloc(CHUNK_BYTES);

/** Most calls take less than a timer's precision, so the thread sleeps through the last part of the wait. */
async function waitUntil(dueMs) {
  const timerMs = dueMs - performance.now() - TIMER_SLACK_MS;
  await (timerMs >= 1 ? delay(timerMs) : nextTurn());
  Atomics.wait(NEVER_NOTIFIED, 0, 0, Math.max(dueMs - performance.now(), 0));
}

class SpinningDisk {
  isTimed = false;
  /** The contents by chunk number. A chunk that only ever held zeroes is left out. */
  #chunks = new Map();
  #queue = [];
  #isServing = false;

  constructor(sizeBytes) {
    this.sizeBytes = sizeBytes;
    this.arm = new Arm(sizeBytes);
  }

  async read(offset, length) {
    await this.#call('read', offset, length);
    const data = Buffer.alloc(length);
    for (const { number, at, part } of inChunks(offset, data)) this.#chunks.get(number)?.copy(part, 0, at);
    return data;
  }

  write(offset, data) {
    for (const { number, at, part } of inChunks(offset, data)) {
      if (!this.#chunks.has(number) && part.equals(EMPTY_CHUNK.subarray(0, part.length))) continue;
      if (!this.#chunks.has(number)) this.#chunks.set(number, Buffer.alloc(CHUNK_BYTES));
      part.copy(this.#chunks.get(number), at);
    }
    return this.#call('write', offset, data.length);
  }

  /** A spinning disk has no quicker way to clear a range than to write it. */
  zero(offset, length) {
    return this.write(offset, Buffer.alloc(length));
  }

  trim(offset, length) {
    return this.zero(offset, length);
  }

  flush() {
    return this.#call('flush', 0, 0);
  }

  async extents(offset, length) {
    return [{ length, ...DATA }];
  }

  #call(kind, offset, length) {
    return new Promise((resolve) => {
      this.#queue.push({ kind, offset, length, arrivedMs: performance.now(), resolve });
      if (!this.#isServing) void this.#serve();
    });
  }

  async #serve() {
    this.#isServing = true;
    // Each call begins when the last one was due, so that this process's own lateness does not add up.
    for (let dueMs = 0; this.#queue.length > 0;) {
      for (const call of this.arm.takeSweep(this.#queue)) {
        const costMs = this.arm.serve(call);
        if (this.isTimed) await waitUntil((dueMs = Math.max(dueMs, call.arrivedMs) + costMs));
        call.resolve();
      }
    }
    this.#isServing = false;
  }
}

function* inChunks(offset, data) {
  for (let done = 0; done < data.length;) {
    const at = (offset + done) % CHUNK_BYTES;
    const part = data.subarray(done, done + CHUNK_BYTES - at);
    yield { number: Math.floor((offset + done) / CHUNK_BYTES), at, part };
    done += part.length;
  }
}

const [path, sizeBytes] = process.argv.slice(2);
const disk = new SpinningDisk(Number(sizeBytes));
const nbd = new NbdServer(quietEnvironment, {
  names: async () => [''],
  find: async (name) => ({ name, sizeBytes: disk.sizeBytes, attach: () => disk }),
});
process.on('message', ({ isTimed = disk.isTimed }) => {
  disk.isTimed = isTimed;
  process.send(disk.arm.totals);
});
process.on('disconnect', () => process.exit());
await new SocketListener((socket) => nbd.accept(socket), console.error).listen({ path });
