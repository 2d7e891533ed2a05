import { roundDown, roundUp } from '../../src/util/units.js';
import type { SeededRandom } from './random.js';

const SECTOR_BYTES = 512;
const ZEROES = Buffer.alloc(1024 * SECTOR_BYTES);

/** What a sector once held: the part of `bytes` from `at` on. */
interface Version {
  readonly bytes: Buffer;
  readonly at: number;
  readonly before: Version | undefined;
}

/** Bytes on a device with a volatile cache. Until a sector is synced, a power cut may leave any version of it. */
export class Medium {
  /** The versions that each unsynced sector has had before its present one. */
  private readonly earlier = new Map<number, Version>();

  /** Counts the writes and power cuts, so that a check can tell that what it found is still there. */
  changes = 0;

  /** Another medium has the same `bytes`, so they are copied before the next write. */
  private isShared = false;

  /** @param bytes what a read sees */
  constructor(public bytes: Buffer) {}

  write(position: number, data: Buffer): void {
    const end = position + data.length;
    const start = roundDown(position, SECTOR_BYTES);
    const isAppended = start >= this.bytes.length && end - start <= ZEROES.length && end % SECTOR_BYTES === 0;
    if (end > this.bytes.length || this.isShared)
      this.bytes = Buffer.concat([this.bytes], Math.max(end, this.bytes.length));
    this.isShared = false;
    this.changes++;
    const before = isAppended ? ZEROES : Buffer.from(this.bytes.subarray(start, roundUp(end, SECTOR_BYTES)));
    for (let at = start; at < end; at += SECTOR_BYTES)
      this.earlier.set(at, { bytes: before, at: at - start, before: this.earlier.get(at) });
    data.copy(this.bytes, position);
  }

  /** Durably adds zeroes at the end. */
  grow(sizeBytes: number): void {
    if (sizeBytes <= this.bytes.length) return;
    this.bytes = Buffer.concat([this.bytes], sizeBytes);
    this.isShared = false;
  }

  /** Durably cuts off what lies beyond a size. */
  shrink(sizeBytes: number): void {
    if (sizeBytes >= this.bytes.length) return;
    this.sync(sizeBytes, this.bytes.length - sizeBytes);
    this.bytes = this.bytes.subarray(0, sizeBytes);
    this.changes++;
  }

  /** Makes a range durable, or without one the whole medium. */
  sync(position = 0, length?: number): void {
    if (length === undefined) return this.earlier.clear();
    for (let at = roundUp(position, SECTOR_BYTES); at < position + length; at += SECTOR_BYTES) this.earlier.delete(at);
  }

  /** What a sector has held since it was last synced, the durable version first. */
  versionsOf(position: number): Buffer[] {
    const versions = [this.bytes.subarray(position, position + SECTOR_BYTES)];
    for (let version = this.earlier.get(position); version; version = version.before)
      versions.unshift(version.bytes.subarray(version.at, version.at + SECTOR_BYTES));
    return versions;
  }

  isSynced(position: number): boolean {
    return this.earlier.size === 0 || !this.earlier.has(position);
  }

  get hasUnsynced(): boolean {
    return this.earlier.size > 0;
  }

  /** Lays the durable version of each unsynced sector in a range over `target`, at the same position. */
  undoUnsynced(target: Buffer, start: number, end: number): void {
    for (const [position, latest] of this.earlier) {
      if (position < start || position >= end) continue;
      let durable = latest;
      while (durable.before) durable = durable.before;
      durable.bytes.copy(target, position, durable.at, durable.at + SECTOR_BYTES);
    }
  }

  /** Loses any subset of the unsynced writes. With `garbles`, a sector may be left as noise instead. */
  loseUnsynced(random: SeededRandom, garbles: boolean): void {
    this.bytes = this.afterPowerCut(random, garbles).bytes;
    this.earlier.clear();
    this.changes++;
  }

  /** The same for one range. A direct write that fails does no harm to the others that are in flight. */
  loseUnsyncedIn(random: SeededRandom, position: number, length: number): void {
    const left = this.afterPowerCut(random, true).bytes;
    if (this.isShared) this.bytes = Buffer.from(this.bytes);
    this.isShared = false;
    left.copy(this.bytes, position, position, position + length);
    this.sync(position, length);
    this.changes++;
  }

  /**
   * A copy, as `loseUnsynced` would leave it.
   * @param mayShare nobody changes the `bytes` of either medium except through `write`, so they need not be copied yet
   */
  afterPowerCut(random: SeededRandom, garbles: boolean, mayShare = false): Medium {
    const lossChance = random.pick([0, 0.02, 0.5, 1]);
    if (mayShare && this.earlier.size === 0) {
      const twin = new Medium(this.bytes);
      twin.isShared = this.isShared = true;
      return twin;
    }
    const bytes = Buffer.from(this.bytes);
    for (const at of this.earlier.keys()) {
      if (!random.chance(lossChance)) continue;
      const versions = this.versionsOf(at).slice(0, -1);
      (garbles && random.chance(0.1) ? random.bytes(SECTOR_BYTES) : random.pick(versions)).copy(bytes, at);
    }
    return new Medium(bytes);
  }
}
