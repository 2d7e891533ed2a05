/** Sockets and Redis connections that can be slow, cut and dropped. */
import { Duplex } from 'node:stream';
import { parseMessage } from '../../src/cluster/messages.js';
import { IoError } from '../../src/util/errors.js';

/** When TCP's keep-alive gives a vanished peer up. */
const KEEP_ALIVE_MS = 20_000;
const REDIS_TIMEOUT_MS = 1000;
const NONE = [];

/** One end of a connection. Its `end` of the wire is a process on a host. */
class Socket extends Duplex {
  /** What is on its way to this end, in order: data, null for the peer's closing, or an error. */
  #arriving = [];
  #isReset = false;
  #writes = 0;
  #trips = 0;
  /** Until then, nothing arrives at this end. */
  heldUntilMs = 0;
  /** Set on the accepting end of a connection over which another host keeps replicas. */
  isHolder = false;

  constructor(network, { host, process }, isUnix, allowHalfOpen) {
    super({ allowHalfOpen });
    Object.assign(this, { network, host, process, isUnix, remoteAddress: isUnix ? undefined : 'peer' });
    (process.sockets ??= new Set()).add(this);
  }

  get isGone() {
    return this.destroyed || !this.process.isAlive;
  }

  _read() {}

  _writev(chunks, done) {
    if (!this.process.isAlive) return;
    if (this.#isReset || (this.isUnix && this.peer.isGone)) return done(new IoError('EPIPE', 'the peer has gone'));
    const data = Buffer.concat(chunks.map(({ chunk }) => chunk));
    if (this.network.site.isOnHosts && this.#writes++ < 3 && data.includes('"catalogId"')) this.peer.isHolder = true;
    if (data.length > 0) this.peer.expect(data);
    done();
  }

  _final(done) {
    this.peer.expect(null);
    done();
  }

  _destroy(error, done) {
    this.process.sockets.delete(this);
    if (this.process.isAlive) this.peer.expect(null);
    done(error);
  }

  /** Lets all that is on its way here arrive now, whatever is wrong with the network. */
  rush() {
    this.isRushed = true;
    if (this.#arriving.length > 0) this.#carry();
  }

  get hasDataOnItsWay() {
    return this.#arriving.some(Buffer.isBuffer);
  }

  /** Ends the connection at this end. The other end still gets what is on its way there, but perhaps not all of the last write. */
  reset(random) {
    const arriving = this.peer.#arriving;
    const last = arriving.at(-1);
    if (Buffer.isBuffer(last) && random.chance(0.3))
      arriving.splice(-1, 1, last.subarray(0, 1 + random.below(last.length)));
    this.peer.expect(new IoError('ECONNRESET', 'the connection was reset'));
    this.#arriving.length = 0;
    this.expect(new IoError('ECONNRESET', 'the connection was reset'));
    this.isCut = this.peer.isCut = true;
  }

  #carry() {
    const trip = ++this.#trips;
    this.network.carry(this.peer, this, () => this.#arrive(trip));
  }

  expect(item) {
    if (this.isCut) return;
    if (this.#arriving.push(item) === 1) this.#carry();
  }

  /** The kernel answers for a closed socket, and holds what comes for a paused process. */
  #arrive(trip) {
    if (trip !== this.#trips) return;
    if (!this.isGone) return void this.process.after(0, () => trip === this.#trips && this.#deliver());
    const hasData = this.#arriving.splice(0).some(Buffer.isBuffer);
    if (!hasData || !this.host.isOn) return;
    this.peer.#isReset = !this.isUnix;
    this.peer.expect(new IoError('ECONNRESET', 'the peer has gone'));
  }

  #deliver() {
    const [item] = this.#arriving;
    if (this.isHolder && Buffer.isBuffer(item)) this.network.site.sealing.noteArrival(this, item);
    if (item instanceof Error) this.destroy(item);
    else if (typeof item === 'function') item();
    else if (!this.destroyed) this.push(item);
    this.#arriving.shift();
    if (this.#arriving.length > 0) this.#carry();
  }
}

export class Network {
  /** Hosts that reach no other host. */
  cutOff = new Set();
  /** Each names a direction in which no packet passes between two hosts, as `{ from, to }`. */
  cuts = new Set();
  /** Hosts that do not reach Redis. */
  withoutRedis = new Set();
  /** The chance that a packet is held up, and that a message to or from Redis is late or lost. */
  lateChance = 0;
  redisTroubleChance = 0;

  constructor(site) {
    this.site = site;
  }

  connect(from, to, isUnix) {
    const server = to.listener;
    const client = new Socket(this, from, isUnix, false);
    const accepted = new Socket(this, { host: to, process: server?.process ?? { isAlive: false } }, isUnix, true);
    [client.peer, accepted.peer] = [accepted, client];
    if (server?.process.isAlive) accepted.expect(() => server.accept(accepted));
    else if (to.isOn) client.expect(new IoError('ECONNREFUSED', 'nobody listens'));
    return client;
  }

  carry(from, to, arrive) {
    const { clock, random } = this.site;
    const isFar = !from.isUnix && !to.isRushed && from.host !== to.host;
    const travel = () => {
      if (to.heldUntilMs > clock.nowMs())
        return void clock.after(Math.min(to.heldUntilMs - clock.nowMs(), 500) + 0.01, travel);
      if (isFar && this.cuts.size > 0 && [...this.cuts].some((cut) => cut.from === from.host && cut.to === to.host)) {
        this.site.noteEffect('a packet between two hosts is held up');
        return void clock.after(random.between(200, 600), travel);
      }
      const cutOff =
        isFar && this.cutOff.size > 0 ? [from.host, to.host].filter((host) => this.cutOff.has(host)) : NONE;
      if (cutOff.length === 0) return arrive();
      for (const { id } of cutOff) this.site.noteEffect(`a packet of ${id} is held up`);
      clock.after(random.between(200, 600), travel);
    };
    const isLate = isFar && random.chance(this.lateChance);
    if (isLate) this.site.noteEffect('a packet is late');
    clock.after(isLate ? random.pick([50, 800, 5000]) : random.fraction() * 0.2, travel);
  }

  /** The kernel closes a killed process's sockets. A host without power says nothing. */
  closeSocketsOf(process, isSilent) {
    for (const socket of process.sockets ?? []) {
      if (!isSilent) socket.peer.expect(null);
      else
        this.site.clock.after(KEEP_ALIVE_MS, () => socket.peer.expect(new IoError('ETIMEDOUT', 'the peer is silent')));
    }
  }

  /** A connection to Redis. A command that times out may have run, or may still. */
  openBus(host, process) {
    const { clock, random, redis } = this.site;
    const direct = redis.connect(host.id);
    const travel = (timers, arrive) => {
      const isTroubled = random.chance(this.redisTroubleChance);
      if (this.withoutRedis.has(host)) return this.site.noteEffect(`${host.id} misses Redis`);
      if (isTroubled) this.site.noteEffect('a message is late or lost');
      if (isTroubled && random.chance(0.5)) return;
      timers.after(isTroubled ? random.pick([100, 1500, 6000]) : random.fraction(), arrive);
    };
    const call = (command) =>
      new Promise((resolve, reject) => {
        if (!process.isAlive) return;
        const cancel = process.after(REDIS_TIMEOUT_MS, () => reject(new Error('Redis timed out')));
        const answer = (settle) => (outcome) => travel(process, () => settle(outcome, cancel()));
        travel(clock, () => {
          if (!redis.isUp) this.site.noteEffect('Redis refuses');
          command().then(answer(resolve), answer(reject));
        });
      });
    const bus = {
      send: (to, message) => {
        const text = JSON.stringify(message);
        return call(() => direct.send(to, text));
      },
      campaign: (...given) => call(() => direct.campaign(...given)),
      resign: (token) => call(() => direct.resign(token)),
      close: () => direct.close(),
    };
    direct.onMessage = (text) =>
      travel(process, () => bus.onMessage(parseMessage(text) ?? this.site.fail(`an agent cannot read ${text}`)));
    return bus;
  }
}
