import { Condition, sleep } from '../../src/util/clock.js';
import { ForebayError, IoError } from '../../src/util/errors.js';
import { KiB } from '../../src/util/units.js';
import { ConnectionLostError } from '../../src/nbd/client.js';
import { ForwardedDevice } from '../../src/nbd/forwarded-device.js';
import { SimulatedProcess } from '../fakes/process.js';
import { GuestModel } from '../support/guest-model.js';

export const SECTOR_BYTES = 512;
export const DISK_BYTES = 64 * KiB;
const DIAL_LIMIT_MS = 12_000;
const CHANGES = [...Array(6).fill('write'), 'zero', 'trim'];
const KINDS = [...CHANGES, 'read', 'read', 'read', 'flush', 'flush'];

/**
 * A virtual machine. Like QEMU, it sends its unanswered requests again after a lost connection. A local one uses a Unix
 * socket and dies with its host; a remote one uses TCP. It is the `BlockDevice` that its own model works on.
 */
export class Guest {
  longestWaitMs = 0;
  lostConnections = 0;
  #connection = undefined;
  #life = 0;
  #isFrozen = false;
  #wantedCommits = 0;
  #openRequests = new Set();
  #changing = new Set();
  /** Connections that it has closed, which their agents may not know yet. */
  #abandoned = [];

  /** @param patienceMs how long it puts up with a silent agent before it tries another */
  constructor(site, name, { isLocal, patienceMs }) {
    Object.assign(this, { site, name, isLocal, patienceMs, host: site.random.pick(site.hosts) });
    this.model = new GuestModel(DISK_BYTES, SECTOR_BYTES, site.guests.length + 1);
    this.model.areReadsBinding = !site.isAlwaysLocal;
    this.process = new SimulatedProcess(site.clock, site.random, () => undefined);
    this.changed = new Condition(site.clock);
    this.wantsCommits = new Condition(site.clock);
  }

  get isConnected() {
    return this.#connection !== undefined;
  }

  read = (offset, length) => {
    const reading = this.#send((device) => device.read(offset, length));
    return this.site.isOnHosts ? this.#bindIfReplicated(reading) : reading;
  };
  write = (offset, data) =>
    this.#send((device, connection) => device.write(offset, data).then(() => (connection.hasWritten = true)));
  zero = (offset, length) => this.#send((device) => device.zero(offset, length));
  trim = (offset, length) => this.#send((device) => device.trim(offset, length));
  flush = () => this.#send((device) => device.flush());

  /** Acts as one of the guest's queues. It works in bursts, and never has two changes to one sector in flight. */
  async work(isOver, pausesMs = [30, 600, 2500]) {
    const { clock, random } = this.site;
    while (!isOver()) {
      for (let left = random.pick([1, 1, 1, 3, 3, 15]); left > 0 && !isOver(); left--) await this.request();
      await sleep(clock, random.between(0, random.pick(pausesMs)));
    }
  }

  /** Acts as the queue of a database. It flushes after each change, and so leaves a backlog that is worth a batch. */
  async workAsDatabase(isOver) {
    const { clock, random } = this.site;
    while (!isOver()) {
      const restMs = random.pick([0, 0, 0, 20]);
      for (; this.#wantedCommits > 0 && !isOver(); this.#wantedCommits--) {
        await this.request(random.pick(CHANGES), random.pick([1, 8, 16]));
        await this.request('flush');
        if (restMs > 0) await sleep(clock, restMs);
      }
      await this.wantsCommits.wait(1000);
      if (this.site.isCoalescing && random.chance(0.05)) this.commitOften();
    }
  }

  /** A paced batch takes about a quarter of a burst, and needs eight barriers. */
  commitOften() {
    this.#wantedCommits = this.site.random.pick([40, 60]);
    this.wantsCommits.notify();
  }

  async request(kind = this.site.random.pick(KINDS), mostSectors = this.site.random.pick([1, 8, 16, 64])) {
    const { model, site } = this;
    const sectors = 1 + site.random.below(mostSectors);
    const offset = site.random.below(DISK_BYTES / SECTOR_BYTES - sectors + 1) * SECTOR_BYTES;
    const range = { offset, end: offset + sectors * SECTOR_BYTES };
    if (kind === 'flush') return model.flush(this);
    if (kind === 'read' || [...this.#changing].some((other) => other.offset < range.end && offset < other.end)) {
      // Some reads go on in sequence, so that the owner reads ahead.
      const [length, reads] = [range.end - offset, site.random.pick([1, 1, 1, 8])];
      for (let at = offset; at < offset + reads * length && at + length <= DISK_BYTES; at += length)
        await model
          .checkRead(this, at, length)
          .catch((error) => site.fail(`promise 2: ${this.name}: ${error.message}`));
    } else {
      this.#changing.add(range);
      const what = `${kind} ${model.changes.length} at ${offset}+${range.end - offset}`;
      site.say(this.name, `sends ${what}`);
      await model.change(this, kind, offset, range.end - offset);
      site.say(this.name, `is done with ${what}`);
      this.#changing.delete(range);
    }
    this.durability.check();
  }

  /** The destination connects and reads early. The switch comes with nothing in flight, and is not announced. */
  async migrate(host, onMigrated) {
    const { clock, random } = this.site;
    const next = this.#dial(host);
    const device = await next.device;
    if (device)
      await this.model.checkRead(device, 0, 4 * KiB).catch((error) => this.site.fail(`promise 2: ${error.message}`));
    if (!device || this.#isFrozen) return void next.socket.destroy();
    this.#isFrozen = true;
    while (this.#openRequests.size > 0) await this.changed.wait();
    const last = this.#connection;
    if (host.isOn) {
      [this.host, this.#connection] = [host, next];
      onMigrated?.();
    }
    this.#isFrozen = false;
    this.changed.notify();
    this.#announceLeaving(this.host);
    this.site.say(this.name, `has migrated to ${this.host.id}`);
    clock.after(random.pick([1, 2000]), () => (this.#connection === next ? last : next)?.socket.destroy());
  }

  /** Leaves with requests in flight, and sends them again through an agent that may be the same. */
  reconnect(host = this.site.random.pick(this.site.hosts)) {
    this.site.say(this.name, `reconnects to ${host.id}`);
    this.host = host;
    this.disconnect();
  }

  /** What it had in flight is never sent again. */
  reboot() {
    this.#life++;
    this.reconnect();
  }

  disconnect() {
    this.#connection?.socket.destroy();
    if (this.#connection) this.#abandoned.push(this.#connection);
    this.#connection = undefined;
  }

  /** The stated limit: with one copy in a local pool, a read may show an unanswered write that is then lost. */
  async #bindIfReplicated(reading) {
    const { durability } = this;
    const [wasLocal, versions] = [durability.isLocal, durability.localVersions];
    const data = await reading;
    this.model.areReadsBinding = !wasLocal && versions === durability.localVersions;
    return data;
  }

  async #send(operation) {
    const { clock } = this.site;
    const life = this.#life;
    while (this.#isFrozen) await this.changed.wait();
    const request = { startedMs: clock.nowMs() };
    this.#openRequests.add(request);
    try {
      for (;;) {
        if (life !== this.#life) throw new IoError('EIO', 'the guest was restarted');
        const connection = (this.#connection ??= this.#dial(this.host));
        const giveUp = () => this.#connection === connection && this.reconnect();
        const cancel = this.patienceMs < Infinity ? clock.after(this.patienceMs, giveUp) : undefined;
        try {
          const device = await connection.device;
          if (device && this.#connection === connection && life === this.#life)
            return await operation(device, connection);
        } catch (error) {
          if (!(error instanceof ConnectionLostError)) throw error;
          // A connection that the guest has closed itself was not lost.
          if (this.#connection === connection) this.lostConnections++;
        } finally {
          cancel?.();
        }
        await this.#afterLoss(connection);
      }
    } finally {
      this.longestWaitMs = Math.max(this.longestWaitMs, clock.nowMs() - request.startedMs);
      this.#openRequests.delete(request);
      this.changed.notify();
    }
  }

  async #afterLoss(connection) {
    const { clock, random } = this.site;
    if (this.#connection === connection) this.reconnect(random.chance(0.7) ? this.host : undefined);
    await sleep(clock, random.pick([1, 100, 1000]));
  }

  /**
   * The stated limit for TCP: an agent that has not learnt of a guest's leaving is harmless only if the guest has
   * written there, and now writes elsewhere. So in every other case the agent is told at once.
   */
  #announceLeaving(nextHost) {
    for (const { socket, hasWritten } of this.#abandoned)
      if (!hasWritten || socket.peer.host === nextHost) socket.peer.rush();
    this.#abandoned = this.#abandoned.filter(({ socket }) => !socket.peer.isRushed);
  }

  #dial(host) {
    this.#announceLeaving(host);
    const { network } = this.site;
    const socket = network.connect({ host: this.isLocal ? host : this, process: this.process }, host, this.isLocal);
    const device = ForwardedDevice.open({ clock: this.process }, socket, this.name, DIAL_LIMIT_MS).catch((error) => {
      if (!(error instanceof ForebayError)) throw error;
      this.site.checks.logged(this.name, `cannot connect to ${host.id}`, { cause: error.message });
    });
    return { socket, device };
  }

  /** A remote guest is its own host to the network, and that host is never off. */
  get isOn() {
    return true;
  }
}
