import type { SeededRandom } from './random.js';

const SECTOR_BYTES = 512;

/** Bytes on a device with a volatile cache. Until a sector is synced, a power cut may leave any version of it. */
export class Medium {
  /** The versions that each unsynced sector has had before its present one, the durable one first. */
  private readonly earlier = new Map<number, Buffer[]>();

  /** @param bytes what a read sees */
  constructor(public bytes: Buffer) {}

  write(position: number, data: Buffer): void {
    const end = position + data.length;
    if (end > this.bytes.length) this.bytes = Buffer.concat([this.bytes], end);
    for (let at = position - (position % SECTOR_BYTES); at < end; at += SECTOR_BYTES) {
      this.earlier.set(at, [...(this.earlier.get(at) ?? []), Buffer.from(this.bytes.subarray(at, at + SECTOR_BYTES))]);
    }
    data.copy(this.bytes, position);
  }

  sync(position = 0, length = Infinity): void {
    for (const at of this.earlier.keys()) if (at >= position && at < position + length) this.earlier.delete(at);
  }

  /** Loses any subset of the unsynced writes. With `garbles`, a sector may be left as noise instead. */
  loseUnsynced(random: SeededRandom, garbles: boolean): void {
    this.bytes = this.afterPowerCut(random, garbles).bytes;
    this.earlier.clear();
  }

  /** A copy, as `loseUnsynced` would leave it. */
  afterPowerCut(random: SeededRandom, garbles: boolean): Medium {
    const bytes = Buffer.from(this.bytes);
    const lossChance = random.pick([0, 0.02, 0.5, 1]);
    for (const [at, versions] of this.earlier) {
      if (!random.chance(lossChance)) continue;
      (garbles && random.chance(0.1) ? random.bytes(SECTOR_BYTES) : random.pick(versions)).copy(bytes, at);
    }
    return new Medium(bytes);
  }
}
