import { destageDelegatedRound, type DelegatedRound } from '../destage/delegated-round.js';
import { logDirectory } from '../log/pool.js';
import type { Storage } from '../storage/storage.js';
import { ForebayError } from '../util/errors.js';
import type { OwnedDisk } from './control.js';
import type { Counts } from './counts.js';

export interface HelperNeeds {
  readonly config: { readonly cluster: string };
  readonly storage: Pick<Storage, 'readDisk' | 'pool' | 'openImage'>;
  readonly counts: Pick<Counts, 'helpedBytes'>;
  readonly disks: { get(name: string): { readonly owned: OwnedDisk | undefined } | undefined };
}

/** Carries out one destage round that another host has delegated. Nothing is kept from one round to the next. */
export async function destageForOwner(
  { config, counts, disks, storage }: HelperNeeds,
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
  // The disk may move to this host during the round. Its destager then waits for the lock that this round holds.
  const onProgress = (): void => disks.get(disk)?.owned?.control.noteProgress();
  const bytes = await destageDelegatedRound(replicas, image, round, onProgress).finally(() => image.close());
  counts.helpedBytes += bytes;
}
