import { GiB, MiB } from '../util/units.js';

/** One byte in each stretch of this size is watched, and stands for the whole stretch. */
const SAMPLE_BYTES = MiB;
const SAMPLES = 1024;
const FIRST_CREDIT_BYTES = 4 * MiB;
/** A guest may write several hundred MiB before it reads any of them back. */
const TRIAL_CREDIT_BYTES = 512 * MiB;
const MOST_CREDIT_BYTES = GiB;
/** Caching goes on while the disk reads back one in this many of the bytes that it writes. */
const CREDIT_PER_BYTE_READ = 8;

/**
 * Judges whether a disk is likely to read what it destages. Destaged bytes use up a credit, and reading them back earns
 * more. A disk starts with little, and gets enough for a trial when it first reads anything from its image.
 */
export class ReadBack {
  private creditBytes = FIRST_CREDIT_BYTES;
  private hasRead = false;
  /** The numbers, plus one, of the samples that were written and not read since. A later one may displace an earlier. */
  private readonly unread = new Uint32Array(SAMPLES);

  /** Notes a write to the image, and gives whether it is likely to be read. */
  noteWrite(offset: number, length: number): boolean {
    for (let sample = Math.ceil(offset / SAMPLE_BYTES); sample * SAMPLE_BYTES < offset + length; sample++)
      this.unread[sample % SAMPLES] = sample + 1;
    const isLikely = this.creditBytes > 0;
    this.creditBytes = Math.max(this.creditBytes - length, 0);
    return isLikely;
  }

  noteRead(offset: number, length: number): void {
    if (!this.hasRead) this.creditBytes += TRIAL_CREDIT_BYTES;
    this.hasRead = true;
    for (let sample = Math.ceil(offset / SAMPLE_BYTES); sample * SAMPLE_BYTES < offset + length; sample++) {
      if (this.unread[sample % SAMPLES] !== sample + 1) continue;
      this.unread[sample % SAMPLES] = 0;
      this.creditBytes = Math.min(this.creditBytes + CREDIT_PER_BYTE_READ * SAMPLE_BYTES, MOST_CREDIT_BYTES);
    }
  }
}
