import { dirname } from 'node:path';
import { markImage } from '../../src/storage/image-marks.js';
import { balanceSchema } from '../../src/agent/config/balance-settings.js';
import { CACHE_POLICIES } from '../../src/cache/policy.js';
import { Catalog } from '../../src/catalog/catalog.js';
import { CatalogIdentity } from '../../src/catalog/identity.js';
import { newRecord } from '../../src/staging/open.js';
import { makeDurableDirectory } from '../../src/io/files.js';
import { KiB, MiB } from '../../src/util/units.js';
import { DEFAULT_RANK_SETTINGS } from '../../src/placement/rank.js';
import { SimulatedProcess } from '../fakes/process.js';
import { SeededRandom } from '../fakes/random.js';
import { SimulatedFiles } from '../fakes/simulated-files.js';
import { SimulatedRedis } from '../../src/sim/simulated-redis.js';
import { VirtualClock } from '../fakes/virtual-clock.js';
import { Volume } from '../fakes/volume.js';
import { insidesOf, ownedDisks } from '../support/insides.js';
import { Checks } from './checks.js';
import { Durability } from './durability.js';
import { Guest } from './guest.js';
import { Host } from './host.js';
import { imagesOf, SharedImage } from './image.js';
import { Network } from './network.js';
import { Ordering } from './ordering.js';
import { Sealing } from './sealing.js';

const ID = Buffer.alloc(16);

/** A whole cluster: hosts, guests, shared storage, Redis and the network. The seed decides everything. */
export class Site {
  /** How long `fenceCommand` takes. Unless a test sets this, it is random. */
  fenceMs = undefined;
  clock = new VirtualClock();
  volume = new Volume();
  redis = new SimulatedRedis(this.clock);
  network = new Network(this);
  checks = new Checks(this);
  images = new Map();
  /** By path: the journals that have been removed. A removal is not synced, so they may come back. */
  removedJournals = new Map();
  guests = [];
  /** Each takes a host, an operation and a target, and may give the call a fate. */
  troubles = new Set();
  isPoolTroubled = false;
  /** Set while no file on a datastore can grow, and no image can fill a hole. */
  fullDatastores = undefined;
  haveReadsFailed = false;
  /** If it is set, faults strike only this pool, so no disk may be lost. */
  weakPool = undefined;
  /** If it is set, bugs strike only this guest's disk. */
  onlyGuestWithBugs = undefined;
  /** The ids of the pools that have been wiped. */
  wiped = new Set();
  /** Whether the guests' disks belong to one virtual machine, and so form a consistency group. */
  isOneVm = false;
  /** How long destaging may wait for a rewind window, or for a group snapshot whose initiator is cut off. */
  mostHeldBackMs = 0;
  /** Whether a mirror was asked for on the spare datastore. */
  hasMirrored = false;
  haveClocksJumped = false;
  /** Whether the catalog starts at format level 1, as an older release would have left it. */
  startsAtLevel1 = false;
  /** From the moment at which an operator copies or loses the catalog until it has been rebuilt. */
  isCatalogMisplaced = false;
  wasCatalogLost = false;
  /** The paths that a host has looked for while their file system was not mounted there. */
  soughtUnderBareMounts = new Set();
  mayHostsStart = true;
  onClockJump = new Set();
  /** Called with a host that is asked to carry out a round for another. */
  onDelegation = undefined;
  /** The size of a step in copying an image. A guest's whole disk would fit in one step of the usual size. */
  copyStepBytes = undefined;
  /** How often things came about that no fault can force, such as a finished move. */
  counts = {};
  /** How often the fakes have reported each effect of a fault. */
  effects = new Map();

  /**
   * @param onEvent is told all that happens
   * @param layout `hosts` gives each host a local pool, and keeps each log on two hosts. `poolCount` then counts the hosts.
   */
  constructor(seed, onEvent, poolCount = undefined, layout = 'shared') {
    const random = new SeededRandom(Math.imul(seed, 0x9e3779b1));
    Object.assign(this, { random, onEvent, isOnHosts: layout === 'hosts' });
    for (const path of ['/slow', '/spare', '/third']) this.volume.names.set(path, 'directory');
    this.volume.syncDirectory('/');
    this.volume.onFull = () => this.noteEffect('a write finds no room');
    this.failed = new Promise((_, reject) => (this.reject = reject));
    const hostCount = (this.isOnHosts && poolCount) || random.pick([2, 3, 3]);
    this.hosts = ['a', 'b', 'c'].slice(0, hostCount).map((id) => new Host(this, id));
    this.hasLocks = random.chance(0.85);
    const windowMs = random.pick([200, 1500, 6000]);
    this.pools = ['ssd', 'ssd2', 'ssd3'].slice(0, poolCount ?? random.pick([1, 1, 1, 2, 3, 3]));
    const pool = { capacity: random.pick([1, 1, 4]) * MiB, isLocal: this.pools.length === 1 && random.chance(0.15) };
    const ioTimeoutMs = random.pick([2000, 8000, 30_000]);
    this.config = {
      path: 'forebay.yaml',
      cluster: 'soak',
      catalog: '/catalog',
      pools: Object.fromEntries(this.pools.map((name) => [name, { ...pool, path: `/${name}`, speed: 100 * MiB }])),
      mirror: { tries: 3, timeoutMs: Math.min(2000, ioTimeoutMs / 2) },
      placement: DEFAULT_RANK_SETTINGS,
      datastores: {
        slow: { path: '/slow', speed: MiB, maxRate: random.pick([Infinity, Infinity, Infinity, 256 * KiB]) },
        spare: { path: '/spare', speed: MiB, maxRate: random.pick([Infinity, 256 * KiB]) },
        third: { path: '/third', speed: MiB, maxRate: Infinity },
      },
      balance: { ...balanceSchema.parse({}), everyMs: 1000 },
      destage: {
        windowMs,
        maxAgeMs: 2 * windowMs,
        order: random.chance(0.6) ? 'fifo' : 'coalesce',
        rejoinBytes: 16 * KiB,
      },
      cache: { policy: random.pick(CACHE_POLICIES), sizeBytes: random.pick([32 * KiB, 64 * KiB, Infinity]) },
      schedules: [],
      ioTimeoutMs,
      fenceCommand: !this.hasLocks || random.chance(0.2) ? ['power-off'] : undefined,
    };
    if (this.isOnHosts) this.#giveEachHostAPool();
  }

  /** Every host finds its own drive at `/ssd`. On the simulated volume, that of host a is `/ssd@a`. */
  #giveEachHostAPool() {
    this.config.pools = { ssd: { ...this.config.pools.ssd, isLocal: true } };
    this.pools = this.hosts.map(({ drive }) => drive.slice(1));
    for (const { drive } of this.hosts) this.volume.names.set(drive, 'directory');
    this.volume.syncDirectory('/');
    this.sealing = new Sealing(this);
  }

  /** Where a file of a replica lies on the volume, given the path by which a record or an owner names it. */
  locate(path) {
    return this.isOnHosts ? path.replace(/^(?:\w:)?\/ssd(\/copies\/soak\/(\w))/, '/ssd@$2$1') : path;
  }

  zoneOf(pool) {
    const [name, host] = pool.split('@');
    return host ? (this.host(host).zone ?? host) : (this.config.pools[name].zone ?? name);
  }

  /** Whether the only pool is a local one that holds no copies for other hosts. */
  get isAlwaysLocal() {
    return this.config.pools.ssd.isLocal && !this.isOnHosts;
  }

  host(id) {
    return this.hosts.find((host) => host.id === id);
  }

  guest(name) {
    return this.guests.find((guest) => guest.name === name);
  }

  /** The insides of every disk that some host has open. */
  get openDisks() {
    return this.hosts.flatMap((host) => ownedDisks(host.agent).map(insidesOf));
  }

  /** Whether some disk is set to destage in batches. */
  get isCoalescing() {
    const orderOf = ({ durability }) => durability.record.shared.order ?? this.config.destage.order;
    return !this.isOneVm && !this.isAlwaysLocal && this.guests.some((it) => orderOf(it) === 'coalesce');
  }

  /** For a command that runs with no agent. No fault strikes it. */
  operatorsMachine(who) {
    const process = new SimulatedProcess(this.clock, this.random, () => undefined);
    process.onStep = (target) => this.checks.afterStep(target);
    const log = (fields, message) => this.checks.logged(who, message, fields);
    const env = {
      files: new SimulatedFiles(process, this.volume),
      clock: process,
      logger: { debug: log, info: log, warn: log, error: log },
      randomId: () => this.randomId(),
    };
    return { env, platform: imagesOf({ site: this, delegatedRounds: 0 }, process) };
  }

  randomId() {
    for (let at = 0; at < ID.length; at += 4) ID.writeUInt32BE(this.random.below(2 ** 32), at);
    return ID.toString('hex');
  }

  async addGuest(habits) {
    const name = `vm${this.guests.length + 1}`;
    const guest = new Guest(this, name, habits);
    const image = `/slow/${name}.raw`;
    this.images.set(image, new SharedImage(this, guest.model.firstContents, this.hasLocks));
    guest.durability = new Durability(this, guest);
    guest.ordering = new Ordering(this, guest);
    const process = new SimulatedProcess(this.clock, this.random, () => undefined);
    const env = { files: new SimulatedFiles(process, this.volume), randomId: () => this.randomId() };
    const writer = { host: null, term: 1 };
    // An older release could not keep copies on other hosts.
    const pools = this.isOnHosts && this.startsAtLevel1 ? ['ssd'] : this.pools.slice(0, 2);
    const shared = {
      datastore: 'slow',
      pools,
      copies: pools.length,
      order: null,
      priority: 'normal',
      mode: 'write-back',
      allow: [],
      writer,
      placed: false,
      unfenced: [],
      removed: false,
      vm: this.isOneVm ? { name: 'guest', disks: ['vm1', 'vm2'] } : undefined,
    };
    const record = { ...newRecord(env, 'soak'), image, sizeBytes: guest.model.sizeBytes, shared };
    const identity = new CatalogIdentity(env, '/catalog/soak');
    if (this.startsAtLevel1) await makeDurableDirectory(env.files, '/catalog/soak/disks');
    await identity.establish();
    await markImage({ env, config: this.config }, image, { disk: name });
    await new Catalog(env, '/catalog/soak', { identity }).update({ name, version: 0 }, record);
    this.guests.push(guest);
    guest.durability.readCatalog();
    if (this.isOneVm) guest.host = this.guests[0].host;
    for (const { model } of this.guests) model.peers = this.guests.map((it) => it.model);
    return guest;
  }

  count(what) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }

  /** The fakes report here what a fault has done, so that the fault can tell whether it has struck. */
  noteEffect(effect) {
    this.effects.set(effect, (this.effects.get(effect) ?? 0) + 1);
  }

  jumpClock(skew, spanMs) {
    skew.wallMs += spanMs;
    this.haveClocksJumped = true;
    for (const listener of this.onClockJump) listener();
  }

  fateOf(host, operation, target) {
    const hangsMs = Math.max(host.unmountedUntilMs - this.clock.nowMs(), 0);
    if (hangsMs > 0) this.noteEffect(`a call of ${host.id} hangs`);
    const fate = { delayMs: hangsMs + (target === 'image' ? 1 : 0), error: undefined };
    for (const trouble of this.troubles) {
      const { delayMs = 0, error } = trouble(host, operation, target) ?? {};
      fate.delayMs += delayMs;
      fate.error ??= error;
    }
    this.haveReadsFailed ||= operation === 'read' && fate.error !== undefined;
    return fate;
  }

  replyMsOf(host, target) {
    let delayMs = this.random.fraction() * 0.2;
    for (const trouble of this.troubles) delayMs += trouble(host, 'reply', target)?.delayMs ?? 0;
    return delayMs;
  }

  isFull(path) {
    const isFull = this.fullDatastores !== undefined && /^\/(slow|spare|third)\b/.test(path);
    if (isFull) this.noteEffect('a datastore has no room');
    return isFull;
  }

  /** The datastores have not heard from that process for too long. */
  revokeLocksOf(process) {
    for (const image of this.images.values()) image.revokeLockOf(process);
  }

  /** Undoes the removal of a journal. */
  bringBack(path) {
    const file = this.removedJournals.get(path);
    this.say(path, 'is back');
    this.images.set(path, Object.assign(file, { isRemoved: false, mayBeLeft: true }));
  }

  /** The storage servers go down too, and lose what they had not synced. */
  cutAllPower() {
    const processes = this.hosts.map((host) => host.process);
    for (const host of this.hosts) host.cutPower();
    for (const process of processes) process.lateMs = undefined;
    for (const guest of this.guests) guest.reboot();
    for (const { medium } of this.images.values()) medium.loseUnsynced(this.random, false);
    const { capacityBytes, onFull } = this.volume;
    this.volume = Object.assign(this.volume.afterPowerCut(this.random), { capacityBytes, onFull });
    this.checks.afterStep('/catalog/soak/disks/');
    this.redis.flush();
  }

  /** Empties a pool unless that would end the run's checks, and gives whether it did. Files that are open stay usable, as they do on a local file system. */
  wipe(pool, { evenIfNeeded = this.random.chance(0.15) } = {}) {
    const id = this.idOf(pool);
    const isNeeded = ({ durability }) => !durability.record?.pools.some((it) => it.id !== id && this.isWhole(it));
    // A disk that is lost shows nothing more, so that is kept rare.
    if (!id || (this.guests.some(isNeeded) && !evenIfNeeded) || this.hasOtherDisks) return false;
    this.wiped.add(id);
    this.empty(pool);
    return true;
  }

  idOf(pool) {
    const [, host] = pool.split('@');
    const identity = this.volume.names.get(`/${pool}${host ? `/copies/soak/${host}` : ''}/pool.json`);
    return identity && JSON.parse(identity.bytes).content.id;
  }

  empty(pool) {
    this.say(`pool ${pool}`, 'is wiped');
    this.isPoolTroubled = true;
    for (const path of [...this.volume.names.keys()]) if (path.startsWith(`/${pool}/`)) this.volume.names.delete(path);
    this.volume.syncDirectory(`/${pool}`);
    this.checks.afterStep('/catalog/soak/disks/');
  }

  /** Clones and split copies have no model of what is durable, so their pools are never wiped. */
  get hasOtherDisks() {
    return [...this.volume.names.keys()].some((path) => /^\/catalog\/soak\/disks\/(clone|vm\d-m)/.test(path));
  }

  isWhole({ id, fromEpoch }) {
    return !fromEpoch && !this.wiped.has(id);
  }

  remove(path) {
    this.volume.names.delete(path);
    this.volume.syncDirectory(dirname(path));
  }

  say(who, what, details) {
    this.onEvent?.(
      `${(this.clock.nowMs() / 1000).toFixed(4)} ${who} ${what}${details ? ` ${JSON.stringify(details)}` : ''}`,
    );
  }

  fail(message) {
    this.say('FAILED:', message);
    this.reject(new Error(message));
  }
}
