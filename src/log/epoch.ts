/** Creates the small files with which an owner begins its epoch. Segments come later, from `supply.ts`. */
import { join } from 'node:path';
import { ZEROES } from '../io/buffers.js';
import type { Environment } from '../io/environment.js';
import { ensureDirectory, makeDurableDirectory, type Files } from '../io/files.js';
import { ignore } from '../util/errors.js';
import { KiB } from '../util/units.js';
import type { IssuedMark } from './issued.js';
import { chooseSegmentBytes, epochDirectory, type Epoch, type StoredLog } from './layout.js';
import { ENDLESS_LEASE, FenceLease, type Lease, type LeaseOptions } from './lease.js';
import type { RecoveredLog } from './recovery.js';
import { Register } from './register.js';

const RESERVE_BYTES = 64 * KiB;

export interface OpenEpoch {
  readonly epoch: Epoch;
  readonly head: Register;
  readonly checkpoint: Register;
  readonly issued: Register;
  readonly lease: Lease;
}

export async function closeEpoch({ head, checkpoint, issued, lease }: Partial<OpenEpoch>): Promise<void> {
  for (const file of [head, checkpoint, issued, lease]) await file?.close().catch(ignore);
}

/** Makes a new epoch's files durable. They mean nothing until the catalog names the epoch. */
export async function createEpoch(
  env: Environment,
  log: StoredLog,
  number: number,
  capacityBytes: number,
  recovered: RecoveredLog & { issued: IssuedMark },
  leaseOptions: LeaseOptions | undefined,
): Promise<OpenEpoch> {
  const { files } = env;
  // If the log has epochs, its directory is durable already. A replica that is new gets a durable one from `files` itself.
  await (log.epochs.length > 0 ? ensureDirectory : makeDurableDirectory)(files, log.directory);
  const heldBytes = recovered.segments.reduce((sum, segment) => sum + segment.sizeBytes, 0);
  const segmentBytes = chooseSegmentBytes(capacityBytes, heldBytes + (await files.freeBytes(log.directory)));
  const epoch = {
    number,
    key: env.randomId(),
    segmentBytes,
    end: null,
    ...(leaseOptions?.isLocal && { isLocal: true }),
  };
  const directory = epochDirectory(log, epoch);
  await ensureDirectory(files, directory);
  await files.syncDirectory(log.directory);
  if (epoch.isLocal) await makeDurableDirectory(files, log.fenceDirectory!);
  const head = await Register.create(files, log, epoch, 'head', { ...recovered.end, epoch: number, segment: 0 });
  let checkpoint: Register | undefined;
  let issued: Register | undefined;
  let lease = ENDLESS_LEASE;
  try {
    checkpoint = await Register.create(files, log, epoch, 'checkpoint', recovered.checkpoint);
    issued = await Register.create(files, log, epoch, 'issued', { ...recovered.issued, epoch: number, segment: 0 });
    if (leaseOptions) lease = await FenceLease.create(env, log, epoch, leaseOptions);
    await files.syncDirectory(directory);
    if (epoch.isLocal) await files.syncDirectory(log.fenceDirectory!);
    return { epoch, head, checkpoint, issued, lease };
  } catch (error) {
    await closeEpoch({ head, checkpoint, issued, lease });
    throw error;
  }
}

export function reservePath(log: StoredLog, epoch: Epoch): string {
  return join(epochDirectory(log, epoch), 'reserve');
}

/** Sets aside a little space. If the next start finds the pool's file system full, it frees this for its own epoch. */
export async function reserveForNextEpoch(files: Files, log: StoredLog, epoch: Epoch): Promise<void> {
  const file = await files.open(reservePath(log, epoch), 'create');
  await file.write(ZEROES.subarray(0, RESERVE_BYTES), 0).catch(ignore);
  await file.close();
}
