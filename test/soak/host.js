import { ClusterAgent } from '../../src/agent/agent.js';
import { dispatch } from '../../src/api/requests.js';
import { sleep } from '../../src/util/clock.js';
import { ForebayError } from '../../src/util/errors.js';
import { NbdServer } from '../../src/frontend/server.js';
import { SimulatedProcess } from '../fakes/process.js';
import { SimulatedFiles } from '../fakes/simulated-files.js';
import { imagesOf } from './image.js';

/** The volume has no limit, but a real file system always gives a number, and hosts send that to each other. */
const MOST_FREE_BYTES = 2 ** 50;

/** A simulated machine that runs the real agent. */
export class Host {
  isOn = true;
  process = undefined;
  agent = undefined;
  listener = undefined;
  /** Until then, its calls on storage hang. */
  unmountedUntilMs = 0;
  /** A mount point at which it finds an empty directory of its own. */
  missingMount = undefined;
  /** Called with each of its calls on storage, before the call sets out. */
  onCall = undefined;
  /** Called after each of its changes to storage. */
  onLanded = undefined;
  /** Whether its thread seems to have no time to spare. */
  isBusy = false;
  /** How many destage rounds it is carrying out for other hosts. */
  delegatedRounds = 0;
  zone = undefined;
  /** A destroyed host cannot be started. */
  isDestroyed = false;
  #stopping = undefined;
  #busy = { forMs: 0, atMs: 0 };

  constructor(site, id) {
    Object.assign(this, { site, id });
  }

  /** Where its local pool lies on the volume, if each host has one. */
  get drive() {
    return `/ssd@${this.id}`;
  }

  get isRunning() {
    return this.process?.isAlive === true;
  }

  get takesCommands() {
    return this.handlers !== undefined && !this.process.isPaused;
  }

  /** Starts the agent unless it runs. One that fails to start is started again, as an init system would. */
  async start() {
    const { site, id } = this;
    if (this.isRunning || this.isDestroyed || !site.mayHostsStart) return;
    site.say(id, 'starts');
    if (this.process) site.revokeLocksOf(this.process);
    const process = new SimulatedProcess(site.clock, site.random, (...call) => {
      this.onCall?.(...call);
      site.sealing?.noteCall(...call);
      return site.fateOf(this, ...call);
    });
    process.skew.speed = site.random.between(0.98, 1.02);
    process.replyMs = (target) => site.replyMsOf(this, target);
    process.onStep = (target) => {
      site.sealing?.afterStep(target);
      site.checks.afterStep(target);
      this.onLanded?.(target);
    };
    const log = (fields, message) => process.isAlive && site.checks.logged(id, message, fields);
    const env = {
      files: this.#throughMounts((this.files = new SimulatedFiles(process, site.volume))),
      clock: process,
      logger: { debug: () => {}, info: log, warn: log, error: log },
      randomId: () => site.randomId(),
      copyStepBytes: site.copyStepBytes,
    };
    if (site.sealing) this.files.onWrite = (path, data) => site.sealing.checkWrite(path, data);
    Object.assign(this, {
      process,
      isOn: true,
      delegatedRounds: 0,
      died: new Promise((resolve) => (this.onDeath = resolve)),
    });
    try {
      this.agent = await ClusterAgent.start(env, { ...site.config, hostId: id, zone: this.zone }, this.#platform(env));
      this.#watchDelegation(this.agent.handlers);
    } catch (error) {
      if (!(error instanceof ForebayError)) throw error;
      site.say(id, `cannot start: ${error.message}`);
      this.kill();
      await sleep(site.clock, 1000);
      await this.start();
    }
  }

  /** Stops the agent in an orderly way. `onStopping` is called if there is one to stop. */
  async stop(onStopping) {
    const { agent, process } = this;
    if (!agent || this.#stopping === agent) return;
    this.#stopping = agent;
    onStopping?.();
    await agent.stop().catch((error) => this.site.checks.expectOrdinary(error));
    if (this.process === process) this.kill();
  }

  /** @param isSilent its peers are not told that its sockets have closed */
  kill(isSilent = false) {
    const { process, site } = this;
    if (!this.isRunning) return;
    site.say(this.id, 'is dead');
    process.isAlive = false;
    process.resume();
    this.onDeath();
    site.network.closeSocketsOf(process, isSilent);
    this.agent = this.listener = this.handlers = undefined;
  }

  cutPower() {
    const { process, site } = this;
    if (this.isRunning) {
      // What a paused process wrote has long been on the server.
      if (!process.isPaused) for (const { medium } of this.files.writing) medium.loseUnsynced(site.random, true);
      for (const image of site.images.values()) image.cutPowerOf(process);
      process.lateMs = (target) =>
        target.startsWith(this.drive) ? undefined : site.random.pick([undefined, 1, 3000, 7000, 12_000]);
    }
    this.kill(true);
    this.isOn = false;
    if (site.isOnHosts) {
      site.volume.cutPowerUnder(this.drive, site.random);
      for (const { durability } of site.guests) durability.forgetRemovedFiles();
      site.checks.afterStep('/catalog/soak/disks/');
    }
    for (const guest of site.guests) if (guest.isLocal && guest.host === this) guest.reboot();
  }

  /** Runs an operator's command, and gives whether it was carried out. If so, `onDone` gets its result. */
  async command(request, onDone) {
    const { isDone, result } = await this.attempt(request);
    if (isDone) onDone?.(result);
    return isDone;
  }

  /** Runs a command. Like the command line, it ends when the agent dies, and its outcome is then unsure. */
  async attempt(request) {
    if (!this.takesCommands) return { isDone: false };
    this.site.say(this.id, `is told ${JSON.stringify(request)}`);
    const outcome = dispatch(this.handlers, request, () => {}).then(
      (result) => ({ isDone: true, result }),
      (error) => {
        this.site.say(this.id, `fails to ${request.command}: ${this.site.checks.expectOrdinary(error).message}`);
        return { isDone: false, isUnsure: !/Nothing was changed/.test(error.message) };
      },
    );
    return Promise.race([outcome, this.died.then(() => ({ isDone: false, isUnsure: true }))]);
  }

  /** Files that are open stay usable, as after a lazy unmount. Gives where the bare mount point lies. */
  unmount(mount) {
    this.missingMount = mount;
    const bare = this.resolve(mount);
    this.site.volume.names.set(bare, 'directory');
    this.site.volume.syncDirectory('/');
    return bare;
  }

  resolve(path) {
    if (this.site.isOnHosts && /^\/ssd(\/|$)/.test(path)) return this.drive + path.slice('/ssd'.length);
    const mount = this.missingMount;
    if (!mount || !`${path}/`.startsWith(`${mount}/`)) return path;
    this.site.noteEffect(`${this.id} finds a bare mount point`);
    this.site.soughtUnderBareMounts.add(path);
    return `/bare-${this.id}-${path.slice(1)}`;
  }

  #throughMounts(files) {
    const mounted = {};
    for (const name of ['open', 'readText', 'writeText', 'list', 'makeDirectory', 'syncDirectory', 'remove'])
      mounted[name] = (path, second) => files[name](this.resolve(path), second);
    for (const name of ['freeBytes', 'space', 'tryLock', 'isLocked'])
      mounted[name] = (path) => files[name](this.resolve(path));
    const { freeBytes } = mounted;
    mounted.freeBytes = (path) =>
      freeBytes(path).then((bytes) => Math.min(bytes, this.site.isFull(path) ? 0 : MOST_FREE_BYTES));
    for (const name of ['rename', 'link'])
      mounted[name] = (from, to) => files[name](this.resolve(from), this.resolve(to));
    return mounted;
  }

  #measureBusyMs() {
    const atMs = this.site.clock.nowMs();
    this.#busy = { forMs: this.#busy.forMs + (this.isBusy ? atMs - this.#busy.atMs : 0), atMs };
    return this.#busy.forMs;
  }

  #watchDelegation(handlers) {
    const { destageRound } = handlers;
    handlers.destageRound = async (request) => {
      this.delegatedRounds++;
      this.site.say(this.id, `is to destage ${JSON.stringify(request.loan)}`);
      this.site.noteEffect('a round is delegated');
      this.site.onDelegation?.(this);
      await destageRound(request).finally(() => this.delegatedRounds--);
      this.site.count('delegatedRounds');
    };
  }

  #platform(env) {
    const { site } = this;
    const process = env.clock;
    const listeners = {
      addresses: [{ host: this.id, port: 10809 }],
      urisOf: () => [],
      open: async ({ exports, handlers }) => {
        const nbd = new NbdServer(env, exports);
        if (process.isAlive)
          Object.assign(this, { nbd, handlers, listener: { process, accept: (it) => nbd.accept(it) } });
      },
      close: async () => {
        this.listener = this.handlers = undefined;
        await this.nbd?.close();
      },
    };
    return {
      openBus: async () => site.network.openBus(this, process),
      ...imagesOf(this, process),
      observer: site.checks.observerFor(this),
      busyMs: () => this.#measureBusyMs(),
      prepareListeners: async () => listeners,
      connect: (address) => site.network.connect({ host: this, process }, site.host(address.host), false),
      runHook: async (hook, [id]) => {
        if (hook !== 'fenceCommand' || !site.config.fenceCommand) return;
        await sleep(process, site.fenceMs ?? site.random.pick([1, 500, 3000]));
        site.say(this.id, `powers ${id} off`);
        site.host(id).cutPower();
        site.clock.after(site.random.between(1000, 8000), () => site.host(id).start());
        await sleep(process, 1);
      },
    };
  }
}
