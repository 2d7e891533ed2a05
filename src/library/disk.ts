/** The library's `openDisk`: the disk of `forebay serve`, with no sockets. */
import { z } from 'zod';
import { scalar, section } from '../agent/config/schema.js';
import { FinalDrain, IncompleteCloseError } from '../agent/final-drain.js';
import { describeBacklog } from '../api/status.js';
import { CACHE_POLICIES } from '../cache/policy.js';
import { parseCacheSize } from '../cache/pool-cache.js';
import { MODES } from '../catalog/record.js';
import { DESTAGE_ORDERS } from '../destage/round.js';
import type { OwnedDisk, StagingControl } from '../engine/control.js';
import { DEFAULT_SETTINGS, openStandalone } from '../engine/locked-disk.js';
import { parseCapacity } from '../log/layout.js';
import { LARGEST_PAYLOAD_BYTES } from '../nbd/wire.js';
import { StandaloneDisk } from '../standalone/standalone-disk.js';
import { ForebayError, ignore, IoError } from '../util/errors.js';
import { parseTimeSpan } from '../util/units.js';
import { checked, diskSize, environment, logger, nonEmpty, rethrow, size } from './boundary.js';
import { settingsOf } from './settings.js';
import type { Disk, DiskOptions } from './types.js';

const THREADS = 64;

const optionsSchema = section({
  size: diskSize.optional(),
  staging: nonEmpty.optional(),
  stagingSize: size(parseCapacity).default(DEFAULT_SETTINGS.capacityBytes),
  window: scalar(parseTimeSpan).default(DEFAULT_SETTINGS.windowMs),
  maxAge: scalar(parseTimeSpan).optional(),
  order: z.enum(DESTAGE_ORDERS).default(DEFAULT_SETTINGS.order),
  mode: z.enum(MODES).default(DEFAULT_SETTINGS.mode),
  cachePolicy: z.enum(CACHE_POLICIES).default(DEFAULT_SETTINGS.cachePolicy),
  cacheSize: size(parseCacheSize).optional(),
  ioTimeout: scalar(parseTimeSpan).default(DEFAULT_SETTINGS.ioTimeoutMs),
  format: z.literal('raw').optional(),
  imageMoved: z.boolean().optional(),
  logger: logger.optional(),
});
const closeSchema = section({ drain: z.boolean().default(true) });
const dataSchema = z.instanceof(Uint8Array);

export async function open(image: string, given: DiskOptions): Promise<Disk> {
  checked('image', nonEmpty, image);
  const options = checked('options', optionsSchema, given);
  const env = environment(THREADS, options.logger);
  const location = await StandaloneDisk.find(env, { ...options, image }).catch(rethrow);
  const owned = await openStandalone(env, location, settingsOf(options)).catch(rethrow);
  return expose(owned, new FinalDrain(env.clock, location, owned.control, options.ioTimeout));
}

function expose({ device, control }: OwnedDisk<StagingControl>, finalDrain: FinalDrain): Disk {
  const running = new Set<Promise<unknown>>();
  let closing: Promise<void> | undefined;

  async function run<T>(work: () => Promise<T>): Promise<T> {
    if (closing) throw new IoError('EIO', 'the disk is closed');
    const call = work();
    running.add(call);
    return call.catch(rethrow).finally(() => running.delete(call));
  }

  return {
    sizeBytes: device.sizeBytes,
    // A copy, since the engine's small buffers share their memory with other disks' data.
    read: (offset, length) =>
      run(async () => new Uint8Array(await device.read(...range(offset, length, LARGEST_PAYLOAD_BYTES)))),
    write: (offset, data) =>
      run(() => {
        range(offset, checked('data', dataSchema, data).length, LARGEST_PAYLOAD_BYTES);
        return device.write(offset, Buffer.from(data));
      }),
    zero: (offset, length) => run(() => device.zero(...range(offset, length))),
    trim: (offset, length) => run(() => device.trim(...range(offset, length))),
    flush: () => run(() => device.flush()),
    drain: () => run(() => control.drain().then(ignore)),
    status() {
      const { dirtyBytes, oldestDirtySeconds, throttled, destageError } = describeBacklog(control.status());
      return { dirtyBytes, oldestDirtySeconds, throttled, destageError };
    },
    async close(options = {}) {
      const { drain } = checked('options', closeSchema, options);
      closing ??= Promise.allSettled(running).then(() => close(finalDrain, drain, control.commandArguments));
      await closing.catch(rethrow);
    },
  };
}

/** The engine checks a range against the disk, but trusts its callers to give it whole numbers. */
function range(offset: number, length: number, mostBytes = Number.MAX_SAFE_INTEGER): [number, number] {
  if (!Number.isSafeInteger(offset) || !Number.isSafeInteger(length))
    throw new IoError('EINVAL', 'an offset and a length must be whole numbers');
  if (length > mostBytes) throw new IoError('EINVAL', `one call takes up to ${mostBytes} bytes, not ${length}`);
  return [offset, length];
}

async function close(finalDrain: FinalDrain, shouldDrain: boolean, commandArguments: string): Promise<void> {
  try {
    await (shouldDrain ? finalDrain.drain() : finalDrain.stopWriting());
  } catch (error) {
    await finalDrain.close().catch(ignore);
    throw error;
  }
  await (shouldDrain ? finalDrain.closeDrained() : finalDrain.close()).catch((error: unknown) => {
    if (!(error instanceof IncompleteCloseError)) throw error;
    throw new ForebayError(`${error.message} Open it again, or run: forebay recover ${commandArguments}`);
  });
}
