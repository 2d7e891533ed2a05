/** Promise 3: whenever the pool is lost, the datastore alone gives a state that the guest could have left. */
import { insidesOf } from '../support/insides.js';
import { DISK_BYTES } from './guest.js';
import { batchesIn, layOver, NO_BATCH } from './journal.js';
import { mirrorOf } from './operator.js';

/** Images are looked at after every change to one, and fresh memory each time would cost a sixth of a run. */
const [CACHED, DURABLE] = [Buffer.alloc(DISK_BYTES), Buffer.alloc(DISK_BYTES)];

/** Checks that for one guest, on its image with the journal's batch laid over it, and on its mirror. */
export class Ordering {
  /** The insides of the disk in each of its owners. One that was replaced or is dead may still have a write on its way. */
  #owners = [];
  /**
   * The stated limit: a mirror, and an image without a journal, are in order only between batches. For each of the two, this
   * has the end of a batch that may be half applied to it, or 0.
   */
  #halfApplied = { image: 0, mirror: 0 };
  /** What was last checked. A flush alone needs no check, since it only rules out some of the states that were checked. */
  #checked = { imageChanges: 0, otherChanges: 0, versions: undefined };

  constructor(site, guest) {
    Object.assign(this, { site, guest });
  }

  noteOwner(owned) {
    this.#owners.push(insidesOf(owned));
  }

  /** Called after each change to any storage, since a batch ends with a change to the pool. */
  checkIfBatchHasEnded() {
    const { image, mirror } = this.#halfApplied;
    if (mirror === 0) return;
    const checkpoint = Math.max(...this.#owners.map(({ log }) => log.checkpointSequence));
    if (checkpoint < (image || mirror)) return;
    this.site.count(image > 0 ? 'batchesWithoutJournal' : 'batches');
    this.#halfApplied = { image: 0, mirror: checkpoint < mirror ? mirror : 0 };
    this.#check();
  }

  /** Called after each change to a datastore or to the catalog. */
  checkIfChanged() {
    const { versions } = this.guest.durability;
    let [imageChanges, otherChanges] = [this.#mirror?.medium.changes ?? 0, 0];
    for (const { record, stretches } of versions) {
      for (const { medium } of stretches) imageChanges += medium.changes;
      const journal = this.#journalOf(record);
      if (journal) otherChanges += journal.medium.changes + Number(this.site.images.has(record.journal));
    }
    const last = this.#checked;
    this.#checked = { imageChanges, otherChanges, versions };
    if (imageChanges !== last.imageChanges) this.#noteBatches();
    else if (otherChanges === last.otherChanges && versions === last.versions) return;
    this.#check();
  }

  /** The durable image with the journal's batch laid over it, which is what `recover --discard-staged` must leave. */
  get withoutPool() {
    const { record, stretches } = this.guest.durability;
    const [batch] = this.#batchesOf(record);
    return Buffer.from(gather(this.site, stretches, true, DURABLE, batch));
  }

  get #mirror() {
    const { state, image, until } = mirrorOf(this.guest) ?? {};
    const isCurrent = state === 'current' && !until && !this.guest.durability.isLocal;
    return isCurrent ? this.site.images.get(image) : undefined;
  }

  #journalOf({ journal }) {
    return journal && (this.site.images.get(journal) ?? this.site.removedJournals.get(journal));
  }

  /** A removal is not synced, so a journal that is still named may or may not be there after a power cut. */
  #batchesOf(record) {
    const journal = this.#journalOf(record);
    if (!journal) return [NO_BATCH];
    const batches = batchesIn(journal.medium);
    return this.site.images.has(record.journal) ? batches : [NO_BATCH, ...batches];
  }

  #noteBatches() {
    const halfApplied = this.#halfApplied;
    const mayBeAtLevel1 = this.site.startsAtLevel1 && !this.guest.durability.record.journal;
    for (const { batchEnd, image } of this.#owners) {
      if (!batchEnd || this.#owners.some(({ log }) => log.checkpointSequence >= batchEnd)) continue;
      halfApplied.mirror = Math.max(halfApplied.mirror, batchEnd);
      if (mayBeAtLevel1 || !image.tryLockRound) halfApplied.image = Math.max(halfApplied.image, batchEnd);
    }
  }

  #check() {
    const { guest, site } = this;
    const mirror = this.#halfApplied.mirror === 0 && this.#mirror;
    try {
      for (const { record, stretches } of this.#halfApplied.image === 0 ? guest.durability.versions : [])
        for (const batch of this.#batchesOf(record)) this.#checkImage(stretches, batch);
      if (mirror) this.#checkImage(wholeFile(mirror));
      if (site.isOneVm) this.#checkOtherDisks();
    } catch (error) {
      site.fail(`promise 3: ${guest.name}: ${error.message}`);
    }
  }

  /** Checks both if the datastore keeps all that is in its cache, and if it keeps only the newest write. */
  #checkImage(stretches, batch) {
    const { guest, site } = this;
    const cached = gather(site, stretches, false, CACHED, batch);
    guest.model.checkOrdered(cached);
    if (stretches.some(({ medium }) => medium.hasUnsynced))
      guest.model.checkOrdered(gather(site, stretches, true, DURABLE, batch), cached);
  }

  #checkOtherDisks() {
    const { site } = this;
    const { durability, model } = this.guest;
    const { flushedBefore } = model.changes[model.newestIn(gather(site, durability.stretches, false, CACHED))];
    for (const other of flushedBefore ? site.guests : []) {
      const image = gather(site, other.durability.stretches, true, DURABLE);
      other.model.checkComplete(image, 0, flushedBefore.get(other.model));
    }
  }
}

/** A guest's image, or a file by its name, as the datastore holds it durably. */
export function durableImage(site, { name, durability }) {
  return Buffer.from(gather(site, durability?.stretches ?? wholeFile(site.images.get(name)), true, DURABLE));
}

function wholeFile({ medium }) {
  return [{ medium, offset: 0, length: DISK_BYTES }];
}

/** Puts an image together from its parts and a batch. The result is `bytes`, or the image's own memory where that will do. */
function gather(site, stretches, onlySynced, bytes, batch = NO_BATCH) {
  for (const { medium, offset, length } of stretches) {
    if (medium.bytes.length !== bytes.length) site.fail('an image has the wrong size');
    if (length === bytes.length && batch === NO_BATCH && !(onlySynced && medium.hasUnsynced)) return medium.bytes;
    medium.bytes.copy(bytes, offset, offset, offset + length);
    if (onlySynced) medium.undoUnsynced(bytes, offset, offset + length);
  }
  layOver(bytes, batch);
  return bytes;
}
