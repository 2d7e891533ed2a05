import { constants } from 'node:os';
import { getSystemErrorMap, getSystemErrorName } from 'node:util';
import { checkRange, DATA, type BlockDevice, type Extent } from '../../src/io/block-device.js';
import { ignore, IoError } from '../../src/util/errors.js';
import type { Medium } from './medium.js';
import type { SimulatedProcess } from './process.js';

/** An image on a datastore that caches writes, and that forgets its cache when a flush fails. */
export class SimulatedDevice implements BlockDevice {
  readonly sizeBytes: number;
  readonly concurrency = 4;
  /** Called when a change has reached the datastore, which refuses it if this throws. */
  onChange: (operation: 'write' | 'flush') => void = ignore;

  constructor(
    private readonly process: SimulatedProcess,
    private readonly medium: Medium,
  ) {
    this.sizeBytes = medium.bytes.length;
  }

  async read(offset: number, length: number): Promise<Buffer> {
    checkRange(this, offset, length);
    throwIfFailed(await this.process.reach('read', 'image'));
    const data = Buffer.from(this.medium.bytes.subarray(offset, offset + length));
    throwIfFailed(await this.process.reach('reply', 'image'));
    return data;
  }

  async write(offset: number, data: Buffer): Promise<void> {
    checkRange(this, offset, data.length);
    const error = await this.process.reachEvenIfDead('write', 'image');
    // A process that has died must not hear of a refusal either.
    try {
      this.onChange('write');
    } catch (refusal) {
      await this.process.step('image');
      throw refusal;
    }
    if (!error || this.process.random.chance(0.5)) this.medium.write(offset, data);
    await this.process.step('image');
    throwIfFailed(error);
  }

  async zero(offset: number, length: number): Promise<void> {
    checkRange(this, offset, length);
    await this.write(offset, Buffer.alloc(length));
  }

  trim(offset: number, length: number): Promise<void> {
    return this.zero(offset, length);
  }

  async flush(): Promise<void> {
    const error = await this.process.reach('flush', 'image');
    this.onChange('flush');
    if (error) this.medium.loseUnsynced(this.process.random, false);
    else this.medium.sync();
    await this.process.step('image');
    throwIfFailed(error);
  }

  async extents(offset: number, length: number): Promise<Extent[]> {
    checkRange(this, offset, length);
    throwIfFailed(await this.process.reach('extents', 'image'));
    return [{ length, ...DATA }];
  }

  close(): Promise<void> {
    return Promise.resolve();
  }
}

/** Where Node has no name for an errno, as for EDQUOT and ESTALE, the error has the shape that Node then gives it. */
export function throwIfFailed(code: string | undefined): void {
  if (!code) return;
  const errno = -constants.errno[code as keyof typeof constants.errno];
  if (Number.isNaN(errno) || getSystemErrorMap().has(errno)) throw new IoError(code, `${code}: simulated failure`);
  const name = getSystemErrorName(errno);
  throw Object.assign(new Error(`${name}: ${name}, simulated`), { errno, code: name });
}
