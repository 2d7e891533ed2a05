/** The part of this host's local pool that holds replicas of logs, whichever host owns their disks. */
import { join } from 'node:path';
import { mayHaveStagedWrites, type DiskRecord } from '../catalog/record.js';
import type { Environment } from '../io/environment.js';
import { listIfAny, type Files } from '../io/files.js';
import { readDiskId } from '../log/later-epochs.js';
import { epochNumberIn } from '../log/layout.js';
import type { Application, HostPool, LogUse, PoolIdentity, ReplicaId } from '../log/log-pool.js';
import { ensurePool } from '../log/pool.js';
import type { Grant } from '../rate/share.js';
import { idSchema } from '../util/document.js';
import { ForebayError, ignoreUnlessBug } from '../util/errors.js';
import { DirectoryPool } from './directory-pool.js';
import { HeldSpace } from './held-space.js';
import type { PoolSettings, StorageSettings } from './settings.js';
import { SpaceMonitor } from './space-monitor.js';

/** It lies beside the folder for logs with one copy, which every start empties. */
export function heldPoolPath(configuredPath: string, cluster: string, host: string): string {
  return join(configuredPath, 'copies', cluster, host);
}

export class HeldPool implements HostPool {
  readonly path: string;
  readonly space: HeldSpace;
  /** Set when the agent stops. The replicas that are here go on working until it has stopped. */
  isClosing = false;
  private isSweeping = false;
  private readonly directory: DirectoryPool;
  private readonly trials: SpaceMonitor;

  /** @param checkMounted fails if the pool's directory is known to be a bare mount point */
  constructor(
    private readonly env: Environment,
    config: StorageSettings,
    settings: PoolSettings,
    private readonly host: string,
    private readonly checkMounted: (path: string) => Promise<void>,
  ) {
    const path = (this.path = heldPoolPath(settings.path, config.cluster, host));
    this.directory = new DirectoryPool({ env, path, capacity: settings.capacity }, config);
    this.space = new HeldSpace(env, join(path, 'logs', config.cluster));
    this.trials = new SpaceMonitor(env, path, `.forebay-probe-${config.hostId}.tmp`);
  }

  locate(replica: Pick<ReplicaId, 'logId'>): { files: Files; directory: string } {
    return this.directory.locate(replica);
  }

  /** @param isForPeer another host owns the log */
  async check(replica: ReplicaId, use?: LogUse, isForPeer = false): Promise<Grant | undefined> {
    await this.directory.check(replica);
    return use && this.space.report(replica.logId, use, isForPeer);
  }

  async release(replica: ReplicaId): Promise<boolean> {
    await this.identify();
    const isReleased = await this.directory.release(replica);
    this.space.forget(replica.logId);
    return isReleased;
  }

  async admit(application: Application): Promise<PoolIdentity> {
    if (this.isClosing) throw new ForebayError(`host ${this.host} is stopping`);
    const id = await this.identify();
    await this.directory.checkRoom(application, (bytes) => this.trials.checkWritable(bytes));
    return { id, path: this.path };
  }

  /**
   * Removes the replicas that no owner will come back for: that of a drained log whose removal failed, or of a failed opening.
   * @param records of any of the disks, and of any age
   */
  async removeLeftovers(records: readonly DiskRecord[]): Promise<void> {
    // A call on a pool that hangs takes up a thread.
    if (this.isSweeping) return;
    this.isSweeping = true;
    try {
      const byId = new Map(records.map((record) => [record.id, record]));
      for (const logId of this.space.unattended.filter((it) => idSchema.safeParse(it).success))
        await this.removeIfLeftover(logId, byId).catch(ignoreUnlessBug);
    } finally {
      this.isSweeping = false;
    }
  }

  private async removeIfLeftover(logId: string, records: ReadonlyMap<string, DiskRecord>): Promise<void> {
    const { files, directory } = this.locate({ logId });
    const record = records.get((await readDiskId(files, directory)) ?? '');
    const epochs = record && (await listIfAny(files, directory)).flatMap((name) => epochNumberIn(name) ?? []);
    if (!epochs || !isLeftover(record, logId, epochs)) return;
    await files.remove(directory);
    this.space.forget(logId);
    this.env.logger.info({ path: directory }, 'removed a replica that was left behind, and held nothing staged');
  }

  /** An empty drive becomes a new pool. That has another id, so it cannot pass for the one that a disk's record names. */
  private async identify(): Promise<string> {
    await this.checkMounted(this.path);
    return ensurePool(this.env, this.path);
  }
}

/**
 * That a record does not list a log proves nothing, since the record may be older than the log. But an older record also has an
 * earlier `drainedEnd`, and the image has everything from the epochs up to that.
 */
function isLeftover(record: DiskRecord, logId: string, epochs: readonly number[]): boolean {
  const listed = [...(mayHaveStagedWrites(record) ? record.pools : []), ...(record.shared?.stale ?? [])];
  const isListed = listed.some((replica) => (replica.logId ?? record.logId) === logId);
  return !isListed && epochs.every((epoch) => epoch <= record.drainedEnd.epoch);
}
