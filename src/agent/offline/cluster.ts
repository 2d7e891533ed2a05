/** `forebay recover` for a cluster's disks. It needs no agent and no Redis, and fences earlier owners as in any takeover. */
import type { ClusterEntry } from '../../catalog/catalog.js';
import { hostOf, isOnHosts, wholeHolders } from '../../catalog/host-pools.js';
import { RecordWriter } from '../../catalog/record-writer.js';
import { mayHaveStagedWrites } from '../../catalog/record.js';
import { discardClaimed } from '../../engine/discard.js';
import { ImageGuard } from '../../engine/image-guard.js';
import type { Environment } from '../../io/environment.js';
import { ENDLESS_LEASE, fenceEpochs } from '../../log/lease.js';
import { findStagedLog, type StagedLog } from '../../replica/staged-log.js';
import { DifferenceChain } from '../../snapshot/difference-chain.js';
import { checkLog } from '../../staging/inspect.js';
import { fenceDirectoryOf, storedLog } from '../../staging/location.js';
import type { Replayed } from '../../staging/replay-journal.js';
import { salvage, type Salvaged } from '../../staging/salvage.js';
import { journalPlaceOf } from '../../storage/journal-place.js';
import { RECOVER_SUFFIX } from '../../storage/settings.js';
import { Storage } from '../../storage/storage.js';
import { sleep } from '../../util/clock.js';
import { ForebayError, ignore } from '../../util/errors.js';
import { ignoreUnlessNewer } from '../../util/format.js';
import type { Progress } from '../../util/progress.js';
import type { Config } from '../config/config.js';
import { joinCluster, type Joined } from '../platform/join.js';
import { systemPlatform } from '../platform/platform.js';
import { dialAsAgent } from './agents.js';

/** Long enough to see a living host's heartbeat change. */
const WATCH_MS = 3500;
const WATCH_STEP_MS = 50;

export class OfflineCluster {
  private readonly joinedAtMs: number;

  constructor(private readonly member: Joined) {
    this.joinedAtMs = member.env.clock.nowMs();
  }

  /** Joins as a host of its own with a heartbeat, so that an agent that starts meanwhile leaves its disks alone. */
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
    const member = await joinCluster(env, alone, platform, {}, dialAsAgent(env, config));
    await member.storage.guard.survey(config.ioTimeoutMs);
    return new OfflineCluster(member);
  }

  get storage(): Storage {
    return this.member.storage;
  }

  leave(): Promise<void> {
    return this.member.leave();
  }

  /** Returns the bytes that were drained. */
  async drain(name: string, onProgress: (progress: Progress) => void): Promise<number> {
    const entry = await this.findStaged(name);
    if (!entry) return 0;
    if (isOnHosts(entry.record.shared)) await this.refuseIfOtherCopyIsNeeded(entry);
    return this.member.engine.drainOffline(entry, onProgress);
  }

  /** The hosts that the record lists with a whole replica of the disk's staged writes. */
  async holdersOf(name: string): Promise<string[]> {
    return wholeHolders((await this.storage.readDisk(name)).record);
  }

  /** Those among them whose replica cannot be read from here. */
  async unreachedHoldersOf(name: string): Promise<string[]> {
    const entry = await this.storage.readDisk(name);
    if (wholeHolders(entry.record).length === 0) return [];
    return unreachedHolders(entry, await findStagedLog(this.member, entry, 'salvage'));
  }

  /** For `--image-moved`: takes what now lies under the image's name for the disk's own image. */
  async acceptImage(name: string): Promise<void> {
    const { storage } = this.member;
    const entry = (await this.findStaged(name, () => true))!;
    const image = await storage.openImage({ name, record: { ...entry.record, imageIdentities: undefined } });
    await image.close();
    await RecordWriter.withoutEpoch(storage.catalog, entry).changeIfLatest({ imageIdentities: image.identities });
  }

  async salvage(name: string, imageMoved = false): Promise<Salvaged | undefined> {
    await this.endLocalEpoch(name);
    const entry = await this.findStaged(name);
    if (!entry) return undefined;
    const { storage } = this.member;
    const staged = await findStagedLog(this.member, entry, 'salvage');
    // A damaged log is put aside afterwards, and only its own host can do that. The other host's replica gets a tombstone.
    const nearest = hostOf(staged.replicas?.firstPool ?? '') ?? storage.machine;
    if (nearest !== storage.machine) {
      throw new ForebayError(
        `host ${storage.machine} has no usable copy of the log of disk ${name}. Nothing was changed. Run this on host ${nearest}.`,
      );
    }
    const rename = (from: string, to: string): Promise<void> => this.member.env.files.rename(from, to);
    const files = isOnHosts(entry.record.shared) ? { ...staged.env.files, rename } : staged.env.files;
    const image = await storage.openImage(entry);
    return this.whileClaimed(entry, staged, async (writer) => {
      const claimed = writer.first;
      const lock = await new ImageGuard(this.member, writer, image).lock();
      const snapshots = claimed.record.shared.history?.snapshots ?? [];
      const chain = new DifferenceChain(this.member.images, claimed, image, ENDLESS_LEASE, () => snapshots);
      const journal = journalPlaceOf(this.member.images, claimed, true);
      return salvage(
        { ...staged.env, files },
        { ...storage.locationOf(name), imageMoved },
        writer,
        staged.log,
        image,
        journal,
        chain,
      ).finally(() => chain.files.close().then(() => lock.release()));
    }).finally(() => image.close());
  }

  /** Returns `undefined` if nothing was staged. */
  async discard(name: string, imageMoved = false): Promise<Replayed | undefined> {
    await this.endLocalEpoch(name);
    const entry = await this.findStaged(name);
    if (!entry) return undefined;
    // An owner cannot renew its lease in a pool that is lost, and the operator has said to go on without it.
    const staged = await findStagedLog(this.member, entry, 'salvage').catch(ignoreUnlessNewer);
    await this.refuseIfOnlyPaused(entry);
    return this.whileClaimed(entry, staged, (writer) => discardClaimed(this.member, writer, staged, imageMoved));
  }

  /**
   * Opening a disk gives up the replicas that are out of reach. With the agents stopped, that is the rule for another host's.
   * It may have the only good version of a block, so what is within reach is checked first.
   */
  private async refuseIfOtherCopyIsNeeded(entry: ClusterEntry): Promise<void> {
    const staged = await findStagedLog(this.member, entry, 'read');
    const [host] = unreachedHolders(entry, staged);
    if (host === undefined) return;
    for await (const { kind } of checkLog(staged.env.files, staged.log, { whileWritten: false, withPayloads: true })) {
      if (kind !== 'damage') continue;
      throw new ForebayError(
        `the log of disk ${entry.name} is damaged in pool ${staged.replicas!.firstPool}, and its copy on host ${host} is out of ` +
          `reach. Nothing was changed. Run this on host ${host}, or start the agent there. If that copy is lost too, run: ` +
          `forebay recover --salvage ${this.storage.locationOf(entry.name).commandArguments}`,
      );
    }
  }

  /** An owner whose only replica is in its own pool cannot be fenced from here, and would go on when it wakes. */
  private async refuseIfOnlyPaused({ name, record }: ClusterEntry): Promise<void> {
    const { membership } = this.member;
    const owner = record.owner?.host ?? membership.id;
    if (!isOnHosts(record.shared) || owner === membership.id || !(await membership.isRunning(owner))) return;
    throw new ForebayError(
      `the agent on host ${owner}, which owns disk ${name}, is silent but has not ended. Nothing was changed. ` +
        'Kill it or power that host off, and try again.',
    );
  }

  /**
   * Ends an epoch in a local pool. It has nothing to save, but would keep the disk from opening if its fence file is lost.
   */
  private async endLocalEpoch(name: string): Promise<void> {
    const { env, storage } = this.member;
    const entry = await this.findStaged(name, ({ epochs }) => epochs.some((epoch) => epoch.isLocal));
    if (!entry) return;
    const writer = await this.claim(entry);
    const log = { ...storedLog(writer.first.record, ''), fenceDirectory: fenceDirectoryOf(storage.catalog) };
    await fenceEpochs(env, log, { mayBeMissing: true });
    await writer.change({ epochs: [], owner: null });
  }

  private claim(entry: ClusterEntry): Promise<RecordWriter<ClusterEntry>> {
    return RecordWriter.claim(this.storage.catalog, entry, this.member.membership.asOwner);
  }

  private async whileClaimed<T>(
    entry: ClusterEntry,
    staged: StagedLog | undefined,
    work: (writer: RecordWriter<ClusterEntry>) => Promise<T>,
  ): Promise<T> {
    const writer = await this.claim(entry);
    try {
      if (staged) await fenceEpochs(staged.env, staged.log, { mayBeMissing: true });
      return await work(writer);
    } catch (error) {
      await writer.change({ owner: null }).catch(ignore);
      throw error;
    }
  }

  /**
   * Returns the disk's entry if it has staged writes. It waits to see whether the owner is alive, and refuses the disk if
   * so.
   */
  private async findStaged(name: string, isStaged = mayHaveStagedWrites): Promise<ClusterEntry | undefined> {
    const { env, membership, storage } = this.member;
    const { id, members } = membership;
    for (;;) {
      const entry = await storage.readDisk(name);
      await storage.guard.checkCurrent(entry);
      if (!isStaged(entry.record)) return undefined;
      const owner = entry.record.owner?.host ?? id;
      if (owner === id || members.isGone(owner)) return entry;
      const hasWatched = env.clock.nowMs() - this.joinedAtMs > WATCH_MS;
      // Where the pool is not mounted no heartbeat shows, and the owner's lock is the only sign of life.
      if (members.up().some((it) => it.id === owner) || (hasWatched && (await membership.isRunning(owner)))) {
        throw new ForebayError(
          `disk ${name} is being served by host ${owner}. Nothing was changed. Use forebay drain, or stop the agents first.`,
        );
      }
      if (hasWatched) return entry;
      await sleep(env.clock, WATCH_STEP_MS);
    }
  }
}

function unreachedHolders({ record }: ClusterEntry, { replicas }: StagedLog): string[] {
  return wholeHolders(record).filter((host) => replicas?.unusable.some(({ pool }) => hostOf(pool) === host));
}
