import { destageDelegatedRound, type DelegatedRound } from '../destage/delegated-round.js';
import { logDirectory } from '../log/pool.js';
import type { Storage } from '../storage/storage.js';
import { ForebayError } from '../util/errors.js';
import type { Counts } from './counts.js';

export interface HelperNeeds {
  readonly config: { readonly cluster: string };
  readonly storage: Pick<Storage, 'readDisk' | 'pool' | 'openImage'>;
  readonly counts: Pick<Counts, 'helpedBytes'>;
}

/** Carries out one destage round that another host has delegated. Nothing is kept from one round to the next. */
export async function destageForOwner(
  { config, counts, storage }: HelperNeeds,
  disk: string,
  round: DelegatedRound,
): Promise<void> {
  const entry = await storage.readDisk(disk);
  const { id: diskId, epochs, logId, pools, shared } = entry.record;
  const replicas = pools.map((replica, at) => {
    const { env, path } = storage.pool(shared.pools[at]!);
    const log = { directory: logDirectory(path, config.cluster, replica.logId ?? logId), diskId, epochs };
    return { files: env.files, log, fromEpoch: replica.fromEpoch ?? 0 };
  });
  // The round is read from the first replica, which must not be one that still lacks earlier epochs.
  replicas.sort((a, b) => a.fromEpoch - b.fromEpoch);
  if (epochs.at(-1)?.key !== round.owner)
    throw new ForebayError(`disk ${disk} has been opened anew since this round was delegated`);
  const image = await storage.openImage(entry);
  const bytes = await destageDelegatedRound(replicas, image, round).finally(() => image.close());
  counts.helpedBytes += bytes;
}
