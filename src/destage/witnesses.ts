/**
 * An operator who has lost the pool may restore the image from a backup, or repair it, before running `recover`. The batch
 * would then corrupt it, and a copy into the same file leaves no other sign. So the journal notes a few of the places that
 * its batch writes to, its witnesses. Each must hold either what it held before the batch, or what the batch puts there.
 */
import { crc32 } from '@node-rs/crc32';
import type { BlockDevice } from '../io/block-device.js';
import { giveBack } from '../io/buffers.js';
import type { Range } from '../util/range-set.js';
import type { Operation } from './round.js';

export interface Witness extends Range {
  readonly checksumBefore: number;
  readonly checksumAfter: number;
}

/** Each witness costs a seek, and all of them have to fit into the commit's one sector. */
const MOST_WITNESSES = 16;
const LEAST_CALLS_PER_WITNESS = 8;
/** A witness lies within one sector, so that no power cut leaves it half written. */
const SECTOR_BYTES = 512;

/** Chooses witnesses evenly among a batch's calls. */
export class Witnesses {
  readonly chosen: Witness[] = [];
  private readonly callsPerWitness: number;
  private calls = 0;

  constructor(
    private readonly image: BlockDevice,
    allCalls: number,
  ) {
    this.callsPerWitness = Math.max(allCalls / MOST_WITNESSES, LEAST_CALLS_PER_WITNESS);
  }

  /** Is shown each step of the batch, under the image's lock and before any of the batch has reached the image. */
  async look(operations: readonly Operation[], data: Buffer): Promise<void> {
    for (const { kind, offset, length: allBytes, sources } of operations) {
      const isDue = this.calls++ >= this.chosen.length * this.callsPerWitness;
      if (!isDue || kind !== 'write' || this.chosen.length === MOST_WITNESSES) continue;
      const length = Math.min(allBytes, SECTOR_BYTES - (offset % SECTOR_BYTES));
      const { position } = sources[0]!;
      const checksumBefore = await readChecksum(this.image, { offset, length });
      this.chosen.push({
        offset,
        length,
        checksumBefore,
        checksumAfter: crc32(data.subarray(position, position + length)),
      });
    }
  }
}

/** Gives a witness that shows that something other than the batch has changed the image. */
export async function findChanged(image: BlockDevice, witnesses: readonly Witness[]): Promise<Witness | undefined> {
  for (const witness of witnesses) {
    const checksum = await readChecksum(image, witness);
    if (checksum !== witness.checksumBefore && checksum !== witness.checksumAfter) return witness;
  }
  return undefined;
}

async function readChecksum(image: BlockDevice, { offset, length }: Range): Promise<number> {
  const data = await image.read(offset, length);
  const checksum = crc32(data);
  giveBack(data);
  return checksum;
}
