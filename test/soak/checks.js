/** The promises, as checks on storage and on what owners answer. The guests check what they read. */
import { Tenure } from '../../dist/agent/tenure.js';
import { ForebayError } from '../../dist/io/errors.js';
import { BLOCK_BYTES } from '../../dist/io/files.js';
import { SECTOR_BYTES } from './guest.js';

/** No simulated fault damages what was stored, so an agent that says so has lost track of it. */
const NEVER_TRUE = /internal error|is missing|fails its checksum|undefined|is not a function/;
/** An agent cannot tell these from a read that failed. */
const UNLESS_READS_FAIL = /is damaged|unreadable/;

/** An agent cannot know of a round whose reply is still on its way. */
const REPLY_MS = 1;

const begin = Tenure.begin.bind(Tenure);
Tenure.begin = async (host, judged, ...rest) => {
  host.env.site?.checks.claiming(judged);
  const tenure = await begin(host, judged, ...rest);
  host.env.site?.checks.watch(host, tenure);
  return tenure;
};

export class Checks {
  /** By disk: the highest epoch that has been opened. */
  epochs = new Map();
  /** By guest, for each sector: the file and the position at which a durable copy was last found. */
  #copies = new Map();
  /** By disk: the highest epoch that a host has set out to claim. */
  #claimed = new Map();

  constructor(site) {
    this.site = site;
  }

  afterStep(target) {
    if (target !== 'image' && !target.includes('/logs/')) return;
    const isGone = target !== 'image' && !this.site.volume.names.has(target);
    if (isGone) this.#forgetRemovedCopies();
    if (isGone) this.#checkNotNeeded(target);
    if (target !== 'image' && !isGone && !target.endsWith('.seg')) return;
    for (const guest of this.site.guests) {
      this.checkDurable(guest);
      if (target === 'image') this.#checkOrdered(guest);
    }
  }

  /** Promise 1: whatever a power cut now would lose, each acknowledged sector would be left in the image or the pool. */
  checkDurable(guest) {
    const { model } = guest;
    const copies = this.#copies.get(guest) ?? this.#copies.set(guest, []).get(guest);
    const image = this.site.images.get(guest.name).medium;
    const needsPool = !guest.isWrittenThrough && !this.site.config.pools.ssd.isLocal;
    for (let sector = 0; sector < model.known.length; sector++) {
      const least = needsPool ? model.known[sector] : model.answered[sector];
      const copy = copies[sector];
      if (copy && (needsPool || copy.medium === image) && holds(model, sector, least, copy.medium, copy.at)) continue;
      // A zeroing has no data to look for. Recovery and the reads that follow it check those.
      if (model.isAtLeast(sector, 0, least)) continue;
      const at = sector * SECTOR_BYTES;
      copies[sector] = holds(model, sector, least, image, at)
        ? { medium: image, at }
        : needsPool && this.#findInPool(model, sector);
      if (!copies[sector])
        this.site.fail(`promise 1: ${guest.name} has no durable copy of change ${least} at byte ${at}`);
    }
  }

  /** The image as the datastore holds it durably. */
  durableImage(guest) {
    const { medium } = this.site.images.get(guest.name);
    const bytes = Buffer.from(medium.bytes);
    for (let at = 0; at < bytes.length; at += SECTOR_BYTES)
      if (!medium.isSynced(at)) medium.versionsOf(at)[0].copy(bytes, at);
    return bytes;
  }

  claiming({ name, record }) {
    this.#claimed.set(name, Math.max(this.#claimed.get(name) ?? 0, record.epoch + 1));
  }

  /** Promises 4 and 5, on what an owner answers. */
  watch(host, { disk, entry }) {
    const { site } = this;
    const { name, record } = entry;
    this.#checkFoundation(host, disk, entry);
    if (site.config.pools.ssd.isLocal && host.env.clock.isAlive)
      site.images.get(name).closeToOthersThan(disk.parts.image);
    this.epochs.set(name, Math.max(this.epochs.get(name) ?? 0, record.epoch));
    for (const method of ['read', 'write', 'zero', 'trim', 'flush']) {
      const call = disk[method].bind(disk);
      disk[method] = async (...given) => {
        const result = await call(...given).catch((error) => {
          const idleMs = site.clock.nowMs() - (site.images.get(name).flushedAtMs.get(host.env.clock) ?? -Infinity);
          const isOwner = record.epoch === this.epochs.get(name);
          if (
            isOwner &&
            /has no room/.test(error.message) &&
            idleMs > REPLY_MS &&
            idleMs < site.config.ioTimeoutMs * 0.9 &&
            !site.isPoolTroubled
          )
            site.fail(`promise 5: a write to ${name} found no room ${idleMs} ms after the datastore took a round`);
          throw this.expectOrdinary(error);
        });
        if (record.epoch < this.epochs.get(name))
          site.fail(`promise 4: ${host.id} answered for ${name} after it was replaced`);
        return result;
      };
    }
  }

  logged(who, message, fields) {
    this.site.say(who, message, fields);
    if (this.#isFalse(fields.cause ?? '')) this.site.fail(`${who} says: ${message}: ${fields.cause}`);
  }

  expectOrdinary(error) {
    if (!(error instanceof ForebayError || /^Redis/.test(error.message)) || this.#isFalse(error.message))
      this.site.fail(error.stack);
    return error;
  }

  /** Promise 4. An open file outlives its name, so only the next owner after this one would miss it. */
  #checkNotNeeded(path) {
    for (const { disk, entry } of this.site.tenures) {
      const { name, record } = entry;
      const segment = disk.log.segments.find((it) => it.path === path);
      if (segment && record.epoch === this.#claimed.get(name))
        this.site.fail(`promise 4: ${path} was taken from under the owner of ${name}`);
    }
  }

  /** Promise 1: an owner builds only on records that are durable, under a catalog entry that is. */
  #checkFoundation(host, { log }, { name, record }) {
    const { volume } = this.site;
    const { key } = log.own.epoch;
    if (!host.env.clock.isAlive) return;
    const namesEpoch = ([path, node]) =>
      path.startsWith('/catalog/') && volume.isDurable(path) && path.endsWith('.json') && node.bytes.includes(key);
    if (record.epoch === this.#claimed.get(name) && ![...volume.names].some(namesEpoch))
      this.site.fail(`promise 1: ${name} was opened before its epoch was durable in the catalog`);
    for (const { path, checksums } of log.segments) {
      const medium = volume.names.get(path);
      if (medium && checksums.some((checksum, block) => checksum !== 0 && !medium.isSynced(block * BLOCK_BYTES)))
        this.site.fail(`promise 1: ${name} was opened on a record in ${path} that is not durable`);
    }
  }

  #isFalse(claim) {
    return NEVER_TRUE.test(claim) || (UNLESS_READS_FAIL.test(claim) && !this.site.haveReadsFailed);
  }

  /** Promise 3, both if the datastore keeps all that is in its cache, and if it keeps only the newest write. */
  #checkOrdered(guest) {
    if (this.site.config.destage.order !== 'fifo') return;
    const { bytes } = this.site.images.get(guest.name).medium;
    try {
      guest.model.checkOrdered(bytes);
      guest.model.checkOrdered(this.durableImage(guest), bytes);
    } catch (error) {
      this.site.fail(`promise 3: ${guest.name}: ${error.message}`);
    }
  }

  #segments() {
    const { volume } = this.site;
    return [...volume.names].flatMap(([path, node]) => (path.endsWith('.seg') && volume.isDurable(path) ? node : []));
  }

  #findInPool(model, sector) {
    const least = model.known[sector];
    // The sector before it mostly comes from the same write.
    if (this.last?.model === model && holds(model, sector, least, this.last.medium, this.last.at)) return this.last;
    for (const medium of this.#segments().reverse()) {
      for (let at = 0; at < medium.bytes.length; at += SECTOR_BYTES)
        if (model.numberIn(medium.bytes, at) >= least && holds(model, sector, least, medium, at))
          return (this.last = { model, medium, at });
    }
    return undefined;
  }

  #forgetRemovedCopies() {
    const kept = new Set(this.#segments());
    this.last = undefined;
    for (const copies of this.#copies.values())
      copies.forEach((copy, sector) => kept.has(copy?.medium) || (copies[sector] = undefined));
  }
}

function holds(model, sector, least, medium, at) {
  if (medium.isSynced(at)) return model.isAtLeast(sector, model.numberIn(medium.bytes, at), least);
  return medium.versionsOf(at).every((bytes) => model.isAtLeast(sector, model.numberIn(bytes), least));
}
