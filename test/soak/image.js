import { IoError } from '../../dist/io/errors.js';
import { Medium } from '../../dist/sim/medium.js';
import { SimulatedDevice, throwIfFailed } from '../../dist/sim/simulated-device.js';

/** How long the server keeps the locks of a host that has lost power and stays off. Linux's default is 90 s. */
const LOCK_LEASE_MS = 20_000;

/** The part of an agent's platform that makes, opens and removes images. */
export function imagesOf(site, process) {
  const { images } = site;
  return {
    async openImage(name) {
      throwIfFailed(await process.reach('open', 'image'));
      if (!images.has(name)) throw new IoError('ENOENT', `there is no ${name}`);
      return images.get(name).open(process);
    },
    async createImage(path, sizeBytes) {
      throwIfFailed(await process.reach('write', 'image'));
      if (images.has(path)) throw new IoError('EEXIST', `${path} exists`);
      images.set(path, new SharedImage(site, Buffer.alloc(sizeBytes), true));
      await process.step('image');
      return path;
    },
    async removeImage(path) {
      throwIfFailed(await process.reach('remove', 'image'));
      if (images.has(path)) images.get(path).isRemoved = true;
      images.delete(path);
      await process.step('image');
    },
  };
}

/** A disk's image on shared storage: a file with an NFSv4 lock, or a device that has none. */
export class SharedImage {
  /** By process: when its last flush succeeded. */
  flushedAtMs = new Map();
  /** The openings that hold the lock, and that last wrote. */
  #holder = undefined;
  #writer = undefined;
  #openings = 0;
  /** Openings before this one may no longer write. */
  #firstAllowed = 0;

  constructor(site, contents, hasLock) {
    Object.assign(this, { site, hasLock, medium: new Medium(contents) });
  }

  open(process) {
    const opening = { process, number: ++this.#openings, hasLostLock: false };
    const device = new SimulatedDevice(process, this.medium);
    device.opening = opening;
    device.onChange = (operation) => this.#change(opening, operation);
    device.close = async () => this.#unlock(opening);
    if (this.hasLock) device.tryLockRound = () => this.#tryLock(opening);
    return device;
  }

  /** For an owner that has no log of its predecessors' to lay over their late writes. */
  closeToOthersThan({ opening }) {
    this.#firstAllowed = Math.max(this.#firstAllowed, opening.number);
  }

  loseCacheOf(process) {
    if (this.#writer?.process === process) this.medium.loseUnsynced(this.site.random, false);
  }

  /** Its lock stays until the server gives it up, and until then its writes may still land. */
  cutPowerOf(process) {
    this.loseCacheOf(process);
    const holder = this.#holder;
    if (holder?.process !== process) return;
    holder.isLingering = true;
    this.site.clock.after(LOCK_LEASE_MS, () => this.revokeLockOf(process));
  }

  /** The server has not heard from that host for too long. */
  revokeLockOf(process) {
    if (this.#holder?.process !== process) return;
    this.#holder.hasLostLock = this.#holder.hasLostWrites = true;
    this.#holder = undefined;
    this.loseCacheOf(process);
  }

  async #tryLock(opening) {
    throwIfFailed(await opening.process.reach('lock', 'image'));
    const holder = this.#holder;
    if (holder && holder !== opening && (holder.process.isAlive || holder.isLingering)) return undefined;
    this.#holder = opening;
    opening.hasLostLock = false;
    const release = async () => {
      await opening.process.reach('unlock', 'image');
      this.#unlock(opening);
    };
    return { release };
  }

  #unlock(opening) {
    if (this.#holder === opening) this.#holder = undefined;
  }

  #change(opening, operation) {
    const isRefused = !opening.process.isAlive && this.#holder !== opening;
    if (opening.hasLostLock || isRefused) throw new IoError('EIO', 'the lock was lost');
    if (operation === 'flush' && this.isRemoved) throw new IoError('EIO', 'the file was deleted');
    if (operation === 'flush' && opening.hasLostWrites) {
      opening.hasLostWrites = false;
      throw new IoError('EIO', 'writes were lost with the lock');
    }
    if (operation === 'flush') return void this.flushedAtMs.set(opening.process, this.site.clock.nowMs());
    if (opening.number < Math.max(this.#writer?.number ?? 0, this.#firstAllowed))
      this.site.fail("promise 4: a replaced owner wrote behind its successor's back");
    this.#writer = opening;
  }
}
