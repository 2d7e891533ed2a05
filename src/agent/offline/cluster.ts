/** Work on a cluster's disks with no agent and no Redis. Earlier owners are fenced as in any takeover. */
import { mayHaveStagedWrites } from '../../catalog/record.js';
import { changeOwnRecord, claimDisk, fenceDirectoryOf, storedLog } from '../../staging/claim.js';
import { discardStaged, salvage } from '../../staging/salvage.js';
import type { Salvaged } from '../../staging/salvage.js';
import { sleep } from '../../util/clock.js';
import type { Environment } from '../../io/environment.js';
import { ForebayError, ignore } from '../../util/errors.js';
import { ignoreUnlessNewer } from '../../util/format.js';
import { ENDLESS_LEASE, fenceEpochs } from '../../log/lease.js';
import { NO_RATE } from '../../rate/share.js';
import type { Config } from '../config/config.js';
import { drainDisk } from '../commands/drain.js';
import type { DrainProgress } from '../commands/drain.js';
import { RECOVER_SUFFIX } from '../../cluster/membership.js';
import { Host } from '../../host/host.js';
import { RecordWriter } from '../../catalog/record-writer.js';
import { ImageGuard } from '../../engine/image-guard.js';
import { systemPlatform } from '../platform/platform.js';
import { openGenerations } from '../../snapshot/difference-paths.js';
import { findStagedLog } from '../../replica/staged-log.js';
import type { StagedLog } from '../../replica/staged-log.js';
import type { ClusterEntry } from '../../storage/storage.js';
import { OwnedDisk } from '../../engine/owned-disk.js';
import { Storage } from '../../storage/storage.js';

/** Long enough to see a living host's heartbeat change. */
const WATCH_MS = 3500;
const WATCH_STEP_MS = 50;

export class OfflineCluster {
  private readonly joinedAtMs: number;

  private constructor(readonly host: Host) {
    this.joinedAtMs = host.env.clock.nowMs();
  }

  /** It keeps a heartbeat, so that an agent that starts meanwhile leaves its disks alone. */
  static async join(env: Environment, config: Config): Promise<OfflineCluster> {
    const alone = {
      ...config,
      hostId: config.hostId + RECOVER_SUFFIX,
      redis: undefined,
      cache: { policy: 'none', sizeBytes: 0 },
    } as const;
    const platform = systemPlatform(env, alone);
    // An agent would make a catalog for a new cluster. Here, that would make a wrong path look like one with no disks.
    await new Storage(env, alone, platform).identity.checkPresent();
    const host = await Host.join(env, alone, platform);
    await host.storage.guard.survey(config.ioTimeoutMs);
    return new OfflineCluster(host);
  }

  get storage(): Storage {
    return this.host.storage;
  }

  leave(): Promise<void> {
    return this.host.leave();
  }

  /** Returns the bytes that were drained. */
  async drain(name: string, onProgress: (progress: DrainProgress) => void): Promise<number> {
    const entry = await this.findStaged(name);
    if (!entry) return 0;
    const { shared } = entry.record;
    const { env, storage } = this.host;
    const owned = await OwnedDisk.begin(this.host, entry, ignore);
    const limitBytesPerSecond = storage.datastore(shared.datastore).maxRate;
    owned.disk.allow({ ...NO_RATE, limitBytesPerSecond });
    // Destaging waits at a split until that is decided.
    owned.keeper.books.task.start();
    return drainDisk(env.clock, owned, onProgress).finally(() => owned.end(null));
  }

  /** For `--image-moved`. */
  async acceptImage(name: string): Promise<void> {
    const { storage } = this.host;
    const entry = (await this.findStaged(name, () => true))!;
    const image = await storage.openImage({ name, record: { ...entry.record, imageIdentities: undefined } });
    await image.close();
    await RecordWriter.withoutEpoch(storage.catalog, entry).changeIfLatest({ imageIdentities: image.identities });
  }

  async salvage(name: string): Promise<Salvaged | undefined> {
    await this.endLocalEpoch(name);
    const entry = await this.findStaged(name);
    if (!entry) return undefined;
    const { storage } = this.host;
    const staged = await findStagedLog(this.host, entry, 'salvage');
    const image = await storage.openImage(entry);
    return this.whileClaimed(entry, staged, async (claimed) => {
      const lock = await new ImageGuard(this.host, claimed, image).lock();
      const snapshots = claimed.record.shared.history?.snapshots ?? [];
      const generations = openGenerations(this.host, claimed, image, ENDLESS_LEASE, () => snapshots);
      return salvage(staged.env, storage.place(name), claimed, staged.log, image, generations).finally(() =>
        generations.files.close().then(() => lock.release()),
      );
    }).finally(() => image.close());
  }

  async discard(name: string): Promise<void> {
    await this.endLocalEpoch(name);
    const entry = await this.findStaged(name);
    if (!entry) return;
    // An owner cannot renew its lease in a pool that is lost, and the operator has said to go on without it.
    const staged = await findStagedLog(this.host, entry, 'salvage').catch(ignoreUnlessNewer);
    await this.whileClaimed(entry, staged, (claimed) =>
      discardStaged((staged ?? this.host).env, this.host.storage.place(name), claimed, staged?.log),
    );
  }

  /** It has nothing to save, but keeps the disk from opening if its fence file is lost. */
  private async endLocalEpoch(name: string): Promise<void> {
    const { env, storage } = this.host;
    const entry = await this.findStaged(name, ({ epochs }) => epochs.some((epoch) => epoch.isLocal));
    if (!entry) return;
    const claimed = await claimDisk(storage.place(name), entry, this.host.asOwner);
    const log = { ...storedLog(claimed.record, ''), fenceDirectory: fenceDirectoryOf(storage.catalog) };
    await fenceEpochs(env, log, { mayBeMissing: true });
    await changeOwnRecord(storage.place(name), claimed, { epochs: [], owner: null });
  }

  private async whileClaimed<T>(
    entry: ClusterEntry,
    staged: StagedLog | undefined,
    work: (claimed: ClusterEntry) => Promise<T>,
  ): Promise<T> {
    const place = this.host.storage.place(entry.name);
    const claimed = (await claimDisk(place, entry, this.host.asOwner)) as ClusterEntry;
    try {
      if (staged) await fenceEpochs(staged.env, staged.log, { mayBeMissing: true });
      return await work(claimed);
    } catch (error) {
      await changeOwnRecord(place, claimed, { owner: null }).catch(ignore);
      throw error;
    }
  }

  /** Refuses a disk whose owner is alive. */
  private async findStaged(name: string, isStaged = mayHaveStagedWrites): Promise<ClusterEntry | undefined> {
    const { env, id, members, storage } = this.host;
    for (;;) {
      const entry = await storage.readDisk(name);
      await storage.guard.checkCurrent(entry);
      if (!isStaged(entry.record)) return undefined;
      const owner = entry.record.owner?.host ?? id;
      if (owner === id || members.isGone(owner)) return entry;
      const hasWatched = env.clock.nowMs() - this.joinedAtMs > WATCH_MS;
      // Where the pool is not mounted no heartbeat shows, and the owner's lock is the only sign of life.
      if (members.up().some((member) => member.id === owner) || (hasWatched && (await this.host.isRunning(owner)))) {
        throw new ForebayError(
          `disk ${name} is being served by host ${owner}. Nothing was changed. Use forebay drain, or stop the agents first.`,
        );
      }
      if (hasWatched) return entry;
      await sleep(env.clock, WATCH_STEP_MS);
    }
  }
}
