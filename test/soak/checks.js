/** The promises, as checks on storage and on what owners answer. The guests check what they read. */
import { ForebayError } from '../../src/util/errors.js';
import { BLOCK_BYTES } from '../../src/io/files.js';
import { insidesOf } from '../support/insides.js';
import { BUG_MESSAGE } from './bugs.js';
import { durableImage } from './ordering.js';

/** No simulated fault damages what was stored, so an agent that reports damage has a bug. */
const NEVER_TRUE = /internal error|is missing|fails its checksum|undefined|is not a function/;
/** An agent may say these after a read that failed, because it cannot tell that from damage. */
const UNLESS_READS_FAIL = /is damaged|unreadable/;

/** What is counted by the agents' log messages. */
const COUNTED = new Map([
  ['finishing the batch that the last owner began', 'inheritedBatches'],
  ['giving up a replica of the log', 'givenUpReplicas'],
  ['the new replica of the log is whole', 'backfills'],
  ['cannot coalesce; destaging in fifo order for now', 'givenUpBatches'],
]);

/** An agent cannot know of a round whose reply is still on its way. */
const REPLY_MS = 1;

/** A dead host's write may land late, and unsynced, on a repair that holds the same. */
function isDurable(medium, position) {
  if (medium.isSynced(position)) return true;
  const [durable, ...later] = medium.versionsOf(position);
  return later.every((version) => version.equals(durable));
}

export class Checks {
  /** By disk: the highest epoch that has been opened. */
  epochs = new Map();
  /** By disk: the host that opened it last, and how often that was another host than before. */
  owners = new Map();
  /** By disk: the highest epoch that a host has set out to claim. */
  #claimed = new Map();
  /** By the control of each disk that has met a simulated bug: its host's process, and when the agent reported the bug. */
  #bugs = new Map();

  constructor(site) {
    this.site = site;
  }

  /** Called after each change to storage. It runs the checks that the change could break. */
  afterStep(target) {
    for (const { ordering } of this.site.guests) ordering.checkIfBatchHasEnded();
    const isCatalog = target.startsWith('/catalog/soak/disks/');
    if (target !== 'image' && !target.includes('/logs/') && !isCatalog) return;
    const isGone = target !== 'image' && !this.site.volume.names.has(target);
    if (isGone) this.#checkNotNeeded(target);
    if (target !== 'image' && !isGone && !isCatalog && !target.endsWith('.seg')) return;
    for (const guest of this.site.guests) {
      const { durability } = guest;
      if (isCatalog && !durability.readCatalog() && target.endsWith('.tmp')) continue;
      if (!isCatalog && target !== 'image' && !durability.isInWholeCopy(target) && target.includes('.')) continue;
      if (isGone && !target.endsWith('.tmp')) durability.forgetRemovedFiles();
      durability.check();
      if (target === 'image' || isCatalog) guest.ordering.checkIfChanged();
    }
  }

  /** A guest's image, or a file by its name, as the datastore holds it durably. */
  durableImage(guest) {
    return durableImage(this.site, guest);
  }

  /** The `DiskObserver` of the agent that a host is starting. */
  observerFor({ id, process }) {
    return {
      claiming: ({ name, record }) => {
        this.#claimed.set(name, Math.max(this.#claimed.get(name) ?? 0, record.epoch + 1));
        this.site.sealing?.noteClaim(process, name);
      },
      opened: (owned, device) =>
        this.site.guest(owned.control.name) ? this.#watch(id, process, owned, device) : device,
    };
  }

  /** Checks a disk that has just been opened. Gives a device that checks promises 4 and 5 on each of its answers. */
  #watch(hostId, process, owned, device) {
    const { site } = this;
    const { name, record, imageFiles, log } = insidesOf(owned);
    site.guest(name).ordering.noteOwner(owned);
    if (process.isAlive) this.#checkOpenedOnDurable(name, record, log);
    if (process.isAlive) site.sealing?.noteOpened(process, name, record, log.own.epoch);
    const isLocal = [log.own.epoch, ...record.epochs].some((epoch) => epoch.isLocal);
    if (isLocal && process.isAlive) for (const file of imageFiles) file.closeToEarlierOpenings();
    const last = this.owners.get(name);
    if (last?.hostId !== hostId) this.owners.set(name, { hostId, count: (last?.count ?? 0) + 1 });
    const { flushedAtMs } = site.images.get(record.image) ?? { flushedAtMs: new Map() };
    this.epochs.set(name, Math.max(this.epochs.get(name) ?? 0, record.epoch));
    const checkResult = (result) => {
      if (record.epoch < this.epochs.get(name))
        site.fail(`promise 4: ${hostId} answered for ${name} after it was replaced`);
      if (site.clock.nowMs() > this.#bugs.get(owned.control)?.reportedAtMs)
        site.fail(`${hostId} answered for ${name} after a bug had stopped it`);
      site.sealing?.checkAnswer(hostId, name, log.own.epoch);
      return result;
    };
    const checkError = (error) => {
      const idleMs = site.clock.nowMs() - (flushedAtMs.get(process) ?? -Infinity);
      const isOwner = record.epoch === this.epochs.get(name);
      const isDestaging = idleMs > REPLY_MS && idleMs < site.config.ioTimeoutMs * 0.9;
      if (isOwner && isDestaging && !site.isPoolTroubled && /has no room/.test(error.message))
        site.fail(`promise 5: a write to ${name} found no room ${idleMs} ms after the datastore took a round`);
      throw this.expectOrdinary(error);
    };
    const watched = { sizeBytes: device.sizeBytes, concurrency: device.concurrency, close: () => device.close() };
    for (const method of ['read', 'write', 'zero', 'trim', 'flush', 'extents'])
      watched[method] = (...given) => device[method](...given).then(checkResult, checkError);
    if (site.isOnHosts) watched.write = this.#checkingZones(owned, watched.write);
    return watched;
  }

  /** A log on hosts writes back only while it has replicas in two zones. */
  #checkingZones(owned, write) {
    const { site } = this;
    return async (...given) => {
      const { name, pools } = insidesOf(owned);
      const zones = new Set(pools.map((pool) => site.zoneOf(pool)));
      await write(...given);
      if (zones.size < 2 && !insidesOf(owned).writesThrough)
        site.fail(`promise 1: ${name} wrote back while its log was only in ${pools}`);
    };
  }

  expectHalt({ id, process }, { control }) {
    if (!this.#bugs.has(control)) this.#bugs.set(control, { id, process, reportedAtMs: undefined });
  }

  /** A disk that is still open after a bug has swallowed the error, or has retried it like a failure of storage. */
  checkHalted() {
    for (const [control, { id, process }] of this.#bugs)
      if (process.isAlive && !control.isClosed) this.site.fail(`${id} went on serving ${control.name} after a bug`);
  }

  logged(who, message, fields) {
    this.site.say(who, message, fields);
    if (COUNTED.has(message)) this.site.count(COUNTED.get(message));
    if (fields.cause?.includes(BUG_MESSAGE)) {
      for (const [control, bug] of this.#bugs)
        if (bug.id === who && control.name === fields.disk) bug.reportedAtMs ??= this.site.clock.nowMs();
      return;
    }
    // A background task does not end the process when it meets a bug, so only its log message shows one.
    const isBug = /internal error/.test(message) || fields.stack !== undefined;
    if (isBug || this.#isFalse(fields.cause ?? '')) this.site.fail(`${who} says: ${message}: ${fields.cause}`);
  }

  /** Fails on an error that shows a real bug. Gives the error. */
  expectOrdinary(error) {
    if (error.message.includes(BUG_MESSAGE)) return error;
    if (!(error instanceof ForebayError || /^Redis/.test(error.message)) || this.#isFalse(error.message))
      this.site.fail(error.stack);
    return error;
  }

  /** Promise 4: nobody removes a segment that the owner uses. An open file outlives its name, so only the next owner would miss it. */
  #checkNotNeeded(path) {
    for (const { name, record, log } of this.site.openDisks) {
      const segment = log.segments.find((it) => this.site.locate(it.path) === path);
      if (segment && record.epoch === this.#claimed.get(name) && this.site.guest(name)?.durability.isInWholeCopy(path))
        this.site.fail(`promise 4: ${path} was taken from under the owner of ${name}`);
    }
  }

  /** Promise 1: an owner builds only on records that are durable, under a catalog entry that is. */
  #checkOpenedOnDurable(name, record, log) {
    const { volume } = this.site;
    const { key } = log.own.epoch;
    const namesEpoch = ([path, node]) =>
      path.startsWith('/catalog/') && volume.isDurable(path) && path.endsWith('.json') && node.bytes.includes(key);
    if (record.epoch === this.#claimed.get(name) && ![...volume.names].some(namesEpoch))
      this.site.fail(`promise 1: ${name} was opened before its epoch was durable in the catalog`);
    for (const { path: named, checksums } of log.segments) {
      const path = this.site.locate(named);
      const medium = this.site.guest(name).durability.isInWholeCopy(path) && volume.names.get(path);
      if (medium && checksums.some((checksum, block) => checksum !== 0 && !isDurable(medium, block * BLOCK_BYTES)))
        this.site.fail(`promise 1: ${name} was opened on a record in ${path} that is not durable`);
    }
  }

  #isFalse(claim) {
    if (this.#bugs.size > 0) claim = claim.replace('halted because of an internal error', '');
    if (this.site.guests.some(({ durability }) => durability.isLost))
      return /internal error|is not a function/.test(claim);
    if (this.site.wiped.size > 0 && /has another (copy|replica)/.test(claim)) return false;
    return NEVER_TRUE.test(claim) || (UNLESS_READS_FAIL.test(claim) && !this.site.haveReadsFailed);
  }
}
