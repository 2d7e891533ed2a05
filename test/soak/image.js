import { IoError } from '../../src/util/errors.js';
import { Medium } from '../fakes/medium.js';
import { SimulatedDevice, throwIfFailed } from '../fakes/simulated-device.js';
import { isJournal } from './journal.js';

/** How long the server keeps the locks of a host that has lost power and stays off. Linux's default is 90 s. */
const LOCK_LEASE_MS = 20_000;

/** The part of an agent's platform that makes, opens and removes images. */
export function imagesOf(host, process) {
  const { site } = host;
  const { images } = site;
  const refuseIfFull = (path) => throwIfFailed(site.isFull(path) ? 'ENOSPC' : undefined);
  const noteFreedSpace = (path) => {
    if (isJournal(path) && site.fullDatastores?.isEndedByJournal) site.fullDatastores = undefined;
  };
  return {
    async openImage(name, { isForMove }) {
      const isHelper = host.delegatedRounds > 0;
      throwIfFailed(await process.reach('open', 'image'));
      if (!images.has(host.resolve?.(name) ?? name)) throw new IoError('ENOENT', `there is no ${name}`);
      return images.get(name).open(process, { isForMove, isHelper });
    },
    async createImage(path, sizeBytes) {
      throwIfFailed(await process.reach('write', 'image'));
      if (images.has(path)) throw new IoError('EEXIST', `${path} exists`);
      refuseIfFull(path);
      if (isJournal(path)) site.say(path, 'is made');
      images.set(path, Object.assign(new SharedImage(site, Buffer.alloc(sizeBytes), true), { path }));
      await process.step('image');
      return path;
    },
    async growImage(path, sizeBytes) {
      throwIfFailed(await process.reach('write', 'image'));
      if (!images.has(path)) throw new IoError('ENOENT', `there is no ${path}`);
      refuseIfFull(path);
      images.get(path).medium.grow(sizeBytes);
      await process.step('image');
    },
    async shrinkImage(path, sizeBytes) {
      throwIfFailed(await process.reach('write', 'image'));
      if (!images.has(path)) throw new IoError('ENOENT', `there is no ${path}`);
      images.get(path).medium.shrink(sizeBytes);
      if (isJournal(path)) site.count('shrunkJournals');
      noteFreedSpace(path);
      await process.step('image');
    },
    measureImage: async (name) => images.get(host.resolve?.(name) ?? name)?.medium.bytes.length,
    async removeImage(path) {
      // If the call fails, or its process ends first, a journal is left for the operator to delete.
      if (images.has(path)) images.get(path).mayBeLeft = true;
      throwIfFailed(await process.reach('remove', 'image'));
      if (images.has(path)) noteFreedSpace(path);
      if (images.has(path)) images.get(path).isRemoved = true;
      if (images.has(path) && isJournal(path)) site.removedJournals.set(path, images.get(path));
      if (isJournal(path)) site.say(path, 'is removed');
      images.delete(path);
      await process.step('image');
    },
  };
}

/** A disk's image on shared storage: a file with NFSv4 locks, or a device that has none. */
export class SharedImage {
  /** Set if an agent has made the file. */
  path = undefined;
  /** By process: when its last flush succeeded. */
  flushedAtMs = new Map();
  /** Each is called with an operation and a device when a change reaches the image, and refuses the change if it throws. */
  onChange = new Set();
  /** One lock is for destage rounds and one for a move. Each has its holder, and the first opening that may still write. */
  #locks = [0, 1].map(() => ({ holder: undefined, firstAllowed: 0 }));
  #writer = undefined;
  #openings = 0;

  constructor(site, contents, hasLock) {
    Object.assign(this, { site, hasLock, medium: new Medium(contents) });
  }

  /** A helper opens the image between two of the owner's rounds, so the order of openings says nothing about its writes. */
  open(process, { isForMove = false, isHelper = false } = {}) {
    const opening = { process, number: ++this.#openings, lock: this.#locks[Number(isForMove)], isHelper };
    const device = new SimulatedDevice(process, this.medium);
    /** An owner with a local pool cannot read its predecessors' logs, so from now on none of their writes may land. */
    device.closeToEarlierOpenings = () =>
      (opening.lock.firstAllowed = Math.max(opening.lock.firstAllowed, opening.number));
    device.onChange = (operation) => {
      for (const listener of this.onChange) listener(operation, device);
      this.#change(opening, operation);
    };
    device.close = async () => unlock(opening);
    if (this.hasLock) device.tryLockRound = () => tryLock(opening);
    return device;
  }

  loseCacheOf(process) {
    if (this.#writer === process) this.medium.loseUnsynced(this.site.random, false);
  }

  /** Its lock stays until the server gives it up, and until then its writes may still land. */
  cutPowerOf(process) {
    this.loseCacheOf(process);
    for (const { holder } of this.#locksOf(process)) {
      holder.isLingering = true;
      this.site.clock.after(this.site.lockLeaseMs ?? LOCK_LEASE_MS, () => this.revokeLockOf(process));
    }
  }

  /** The server has not heard from that host for too long. */
  revokeLockOf(process) {
    for (const lock of this.#locksOf(process)) {
      lock.holder.hasLostLock = lock.holder.hasLostWrites = true;
      lock.holder = undefined;
      this.loseCacheOf(process);
    }
  }

  #locksOf(process) {
    return this.#locks.filter(({ holder }) => holder?.process === process);
  }

  #change(opening, operation) {
    const { isHelper, lock, number, process } = opening;
    if (opening.hasLostLock || (!process.isAlive && lock.holder !== opening))
      throw new IoError('EIO', 'the lock was lost');
    if (operation === 'flush' && this.isRemoved) throw new IoError('EIO', 'the file was deleted');
    if (operation === 'flush' && opening.hasLostWrites) {
      opening.hasLostWrites = false;
      throw new IoError('EIO', 'writes were lost with the lock');
    }
    if (operation === 'flush') return void this.flushedAtMs.set(process, this.site.clock.nowMs());
    // A journal's space was reserved when it grew.
    if (!isJournal(this.path ?? '') && this.site.isFull(this.path ?? '/slow')) throwIfFailed('ENOSPC');
    this.#writer = process;
    if (isHelper) return;
    if (number < lock.firstAllowed) this.site.fail("promise 4: a replaced owner wrote behind its successor's back");
    lock.firstAllowed = number;
  }
}

async function tryLock(opening) {
  const { lock, process } = opening;
  throwIfFailed(await process.reach('lock', 'image'));
  const { holder } = lock;
  if (holder && holder !== opening && (holder.process.isAlive || holder.isLingering)) return undefined;
  lock.holder = opening;
  opening.hasLostLock = false;
  return { release: () => process.reach('unlock', 'image').then(() => unlock(opening)) };
}

function unlock(opening) {
  if (opening.lock.holder === opening) opening.lock.holder = undefined;
}
