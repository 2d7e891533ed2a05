/** A host that holds replicas and the owners that use it, all in this process and over a real socket. */
import { connect } from 'node:net';
import { NbdServer } from '../../src/frontend/server.js';
import { clusterExports } from '../../src/host/exports.js';
import { borrow } from '../../src/io/buffers.js';
import { makeDurableDirectory } from '../../src/io/files.js';
import { askForOption } from '../../src/nbd/client-handshake.js';
import { Inbox } from '../../src/nbd/inbox.js';
import { Option } from '../../src/nbd/wire.js';
import { FrameReader, sendFrame } from '../../src/peer/frames.js';
import { PeerPools } from '../../src/peer/peer-pools.js';
import { SteppedClock } from '../../src/sim/stepped-clock.js';
import { HeldPool } from '../../src/storage/held-pool.js';
import { ignore, isBug } from '../../src/util/errors.js';
import { MiB } from '../../src/util/units.js';
import { listenFor, quietEnvironment } from './nbd.js';

export const CATALOG_ID = 'c'.repeat(32);
export const SETTINGS = { cluster: 'test', ioTimeoutMs: 30_000, mirror: { tries: 3, timeoutMs: 2000 } };
export const GREETING = { version: 1, catalogId: CATALOG_ID, from: 'a', to: 'b', pool: 'nvme', channel: 'data' };

export const blocksOf = (fill, bytes = 4096) => borrow(bytes).fill(fill);

export async function readBlock(file, position = 0) {
  const block = borrow(4096);
  await file.read(block, position);
  return block;
}

/** Collects the frames that `sendFrame` makes. */
export function frameBytes(...frames) {
  const parts = [];
  for (const frame of frames) sendFrame({ cork: ignore, uncork: ignore, write: (part) => parts.push(part) }, frame);
  return Buffer.concat(parts);
}

/** Host b, with a local pool named nvme. Time passes only in `pass`, so no limit can run out on a slow machine. */
export class HoldingHost {
  clock = new SteppedClock();
  openFiles = 0;
  /** Called before each call on storage, with its name, its path and its arguments. It may wait or fail. */
  before = ignore;
  bugs = [];
  /** The owners' ends of all connections. */
  sockets = [];
  isGone = false;
  run = 0;

  static async start(box, tls) {
    const host = Object.assign(new HoldingHost(), { box, tls });
    const note = (fields, message) => host.bugs.push({ ...fields, message });
    const logger = { ...quietEnvironment.logger, error: note };
    host.env = { ...quietEnvironment, clock: host.clock, logger, files: host.watch(quietEnvironment.files) };
    host.boot();
    const offer = tls && { accept: tls.accept, isRequired: false };
    host.address = await listenFor(box, (socket) => host.server.accept(socket, offer), { path: box.path('b.sock') });
    box.defer(() => host.server.close());
    return host;
  }

  boot() {
    const { env, tls } = this;
    const settings = { path: this.box.path('nvme'), capacity: 16 * MiB, isLocal: true };
    this.pool = new HeldPool(env, { ...SETTINGS, hostId: 'b' }, settings, 'b', async () => {});
    const storage = { identity: { id: CATALOG_ID }, heldPools: new Map([['nvme', this.pool]]) };
    const membership = { id: 'b', members: { all: () => [] } };
    this.server = new NbdServer(env, clusterExports({ env, storage, membership, listeners: { tls } }));
    this.run++;
  }

  /** The new agent knows only what is stored. */
  async restart() {
    await this.cut();
    await this.server.close();
    this.boot();
  }

  /** Returns once the owners have noticed. */
  async cut() {
    const close = (socket) => socket.closed || new Promise((resolve) => socket.destroy().once('close', resolve));
    await Promise.all(this.sockets.map(close));
  }

  async pass(spanMs) {
    for (let leftMs = spanMs; leftMs > 0; leftMs -= 50) await this.clock.skip(50);
  }

  /** Makes the matching calls wait, and lists them in `calls`. */
  stall(matches) {
    const stalled = { calls: [] };
    const ended = new Promise((resolve) => (stalled.end = resolve));
    this.before = (...call) => (matches(...call) ? stalled.calls.push(call) && ended : undefined);
    this.box.defer(stalled.end);
    return stalled;
  }

  /** The pool as one more run of another host's agent reaches it. */
  reach({ from = 'a', to = 'b', pool = 'nvme', catalogId = CATALOG_ID, tls, through = (socket) => socket } = {}) {
    const network = {
      connect: (address) => this.sockets[this.sockets.push(through(connect(address))) - 1],
      tlsTowards: (address) => tls?.towards(address),
      find: () => ({ address: `unix:${this.address.path}`, run: String(this.run) }),
      isGone: () => this.isGone,
    };
    const pools = new PeerPools(this.clock, network, { ...SETTINGS, hostId: from }, catalogId);
    this.box.defer(() => pools.close());
    return pools.get({ pool, host: to });
  }

  /** A connection that sends exactly what a test asks for. `reply` gives nothing once the host has closed it. */
  async greet(greeting = GREETING) {
    const socket = connect(this.address);
    const inbox = new Inbox(socket);
    this.sockets.push(socket);
    const payload = Buffer.isBuffer(greeting) ? greeting : Buffer.from(JSON.stringify(greeting));
    await askForOption(inbox, Option.logCopies, payload);
    const frames = new FrameReader(inbox, MiB);
    const reply = async () => {
      for (let frame; ; await new Promise((resolve) => (inbox.onChange = resolve)))
        if ((frame = frames.next()) || inbox.isExhausted) return frame;
    };
    const send = (...all) => socket.write(frameBytes(...all));
    const ask = async (message, data) => (send({ id: 1, message, data }), (await reply()).message);
    return { socket, send, reply, ask };
  }

  watch(files) {
    const watched = (target, pathOf) =>
      Object.fromEntries(
        Object.entries(target).map(([name, call]) => [
          name,
          async (...args) => {
            await this.before(name, pathOf(args), ...args);
            return call(...args).catch((error) => {
              if (isBug(error)) this.bugs.push(error);
              throw error;
            });
          },
        ]),
      );
    const open = async (path, mode) => {
      const { size, read, write, allocate, sync, close } = await files.open(path, mode);
      this.openFiles++;
      return watched(
        { size, read, write, allocate, sync, close: () => close().then(() => this.openFiles--) },
        () => path,
      );
    };
    return watched({ ...files, open }, ([path]) => path);
  }
}

export const EPOCH_NAME = 'epoch-1-11111111';

/** Begins a log in a pool as an owner does, with a fence file and one segment. */
export async function beginLog(pool, identity, logId = quietEnvironment.randomId()) {
  const { files, directory } = pool.locate({ ...identity, logId });
  const path = (name = '') => `${directory}/${EPOCH_NAME}${name && '/'}${name}`;
  await makeDurableDirectory(files, path());
  const fence = await files.open(path('fence'), 'create');
  await fence.write(blocksOf('fence'), 0);
  const segment = await files.open(path('00000001.seg'), 'create');
  await segment.write(blocksOf('first'), 0);
  return { replica: { id: identity.id, logId }, files, directory, path, fence, segment };
}

export const admit = (pool) => pool.admit({ bytes: 0, isRenewal: false });
