import type { ClusterEntry } from '../catalog/catalog.js';
import { wholeHolders } from '../catalog/host-pools.js';
import { rankByLoad, type Member } from '../cluster/members.js';
import { cacheDirectory } from '../log/pool.js';
import { isReplicated } from '../replica/log-replicas.js';
import type { StorageAccess } from '../replica/needs.js';
import { Tombstones } from '../replica/stale.js';
import { errorMessage, ignore } from '../util/errors.js';
import { detach } from '../util/task.js';
import type { HostParts } from './parts.js';

const SCAN_EVERY_MS = 30_000;
/**
 * A disk that rests on this host is no orphan. Its record is read only to learn that it still can be, so one routine scan
 * in this many is enough.
 */
const SCANS_PER_RESTING_READ = 10;
/** A record that cannot be read may belong to a disk with no owner, so it is tried again sooner. */
const SCAN_UNREADABLE_EVERY_MS = 2000;
/** Scans of a large catalog would take most of the processor during a takeover, so each is followed by a rest. */
const REST = { timesTheScan: 4, mostMs: 3000 };
/**
 * When a host fails, guests that reconnect elsewhere get their disks at once. After a second, `onHostFailure` is told of
 * the other disks, so that it can restart their guests. The disks that still have no owner are adopted last.
 */
const HOOK_AFTER_MS = 1000;
const ADOPT_AFTER_MS = 3000;
/** The hook's list of disks may be incomplete while a record cannot be read, so it waits, but no longer than this. */
const HOOK_AT_THE_LATEST_MS = 10_000;
/** Each host in the ranking waits this much longer than the one before it, which may be unable to open the disk. */
const NEXT_HOST_AFTER_MS = 3000;
const RETRY_FAILED_AFTER_MS = 120_000;

interface OrphanNeeds extends StorageAccess, Pick<HostParts, 'membership' | 'disks'> {
  readonly platform: {
    runHook(hook: 'onHostFailure', added: readonly string[], variables: Record<string, string>): Promise<void>;
  };
}

/**
 * Finds owners for the disks that have no living owner and that no client asks for, so that their staged writes are
 * destaged. Every host computes the same ranking from the catalog and the heartbeats, so this needs neither a
 * coordinator nor Redis.
 */
export class Orphans {
  private goneHosts: string | undefined;
  private scannedAtMs = 0;
  private scans = 0;
  private restUntilMs = 0;
  /** By disk: when it was first seen without an owner, and how many hosts rank before this one. */
  private waiting = new Map<string, { sinceMs: number; rank: number; version: number }>();
  private unreadable = new Set<string>();
  private readonly wasUp = new Set<string>();
  /** The hosts that have failed, until the hook has been run for them. */
  private readonly failedAtMs = new Map<string, number>();
  private readonly tombstones: Tombstones;

  constructor(private readonly needs: OrphanNeeds) {
    this.tombstones = new Tombstones(needs);
  }

  /** Scans the catalog if a host has gone or come back, if something is pending, or if the last scan was long ago. */
  async step(): Promise<void> {
    const { disks, env, membership, storage } = this.needs;
    const nowMs = env.clock.nowMs();
    const all = membership.members.all();
    this.noteFailedHosts(all, nowMs);
    const goneHosts = all.flatMap(({ id }) => (membership.members.isGone(id) ? id : [])).join();
    const scanEveryMs = this.unreadable.size > 0 ? SCAN_UNREADABLE_EVERY_MS : SCAN_EVERY_MS;
    const isDue = this.waiting.size + this.failedAtMs.size > 0 || nowMs - this.scannedAtMs >= scanEveryMs;
    if (goneHosts === this.goneHosts && (!isDue || nowMs < this.restUntilMs)) return;
    const isRoutine = goneHosts === this.goneHosts && this.failedAtMs.size + this.unreadable.size === 0;
    const turn = this.scans++ % SCANS_PER_RESTING_READ;
    const { entries, removed, unreadable } = await storage.surveyDisks(
      (name, at) => !isRoutine || !disks.get(name)?.owned?.control.isResting || at % SCANS_PER_RESTING_READ === turn,
    );
    // The owner of a disk with a replicated log sees to its tombstones itself.
    const unattended = [...removed, ...entries.filter(({ record }) => !isReplicated(storage, record))];
    this.tombstones.mark(unattended.flatMap(({ record }) => record.shared.stale ?? []));
    const records = [...entries, ...removed].map(({ record }) => record);
    for (const pool of storage.heldPools.values())
      void detach(env, 'remove the replicas that were left behind', pool.removeLeftovers(records));
    [this.goneHosts, this.scannedAtMs] = [goneHosts, nowMs];
    const scanMs = env.clock.nowMs() - nowMs;
    this.restUntilMs = nowMs + scanMs + Math.min(REST.timesTheScan * scanMs, REST.mostMs);
    for (const { name, cause } of unreadable)
      if (!this.unreadable.has(name)) env.logger.error({ disk: name, cause }, "cannot read a disk's record");
    this.unreadable = new Set(unreadable.map(({ name }) => name));
    const up = all.filter((member) => member.state === 'up');
    for (const [failed, atMs] of this.failedAtMs) {
      if (nowMs - atMs < (unreadable.length > 0 ? HOOK_AT_THE_LATEST_MS : HOOK_AFTER_MS)) continue;
      this.failedAtMs.delete(failed);
      // The hook should run once in the cluster, so only the first of the serving hosts runs it.
      if (up.find((member) => member.address !== '')?.id === membership.id) this.runFailureHook(failed, entries);
    }
    this.adopt(entries, up, nowMs);
  }

  private noteFailedHosts(members: readonly Member[], nowMs: number): void {
    for (const { id, state } of members) {
      if (state === 'up') this.wasUp.add(id);
      if (state !== 'failed') this.failedAtMs.delete(id);
      else if (this.wasUp.delete(id)) {
        this.needs.env.logger.warn({ failedHost: id }, 'a host has failed');
        this.failedAtMs.set(id, nowMs);
      }
    }
  }

  /** Opens the disks that the catalog gives to this host, and each ownerless disk once this host's turn has come. */
  private adopt(entries: readonly ClusterEntry[], up: readonly Member[], nowMs: number): void {
    const { id, members } = this.needs.membership;
    const waiting: Orphans['waiting'] = new Map();
    const coming = new Map<string, number>();
    for (const entry of entries) {
      const { name, record, version } = entry;
      const owner = record.owner?.host;
      if (owner === id) this.needs.disks.ensure(name).openInBackground(entry).catch(ignore);
      if (owner !== undefined && !members.isGone(owner)) continue;
      // A host that has a whole replica needs no other host in order to open the disk.
      const holders = wholeHolders(record);
      const ranking = rankByLoad(up, coming).sort((a, b) => Number(holders.includes(b)) - Number(holders.includes(a)));
      if (ranking[0]) coming.set(ranking[0], (coming.get(ranking[0]) ?? 0) + 1);
      const disk = this.needs.disks.ensure(name);
      if (!ranking.includes(id) || nowMs - (disk.failure?.atMs ?? -Infinity) < RETRY_FAILED_AFTER_MS) continue;
      const known = this.waiting.get(name);
      const turn = known?.version === version ? known : { sinceMs: nowMs, rank: ranking.indexOf(id), version };
      waiting.set(name, turn);
      if (nowMs - turn.sinceMs >= ADOPT_AFTER_MS + turn.rank * NEXT_HOST_AFTER_MS)
        disk.openInBackground(entry).catch(ignore);
    }
    this.waiting = waiting;
  }

  /** Runs `onHostFailure`, and removes the failed host's read caches, which nobody can use again. */
  private runFailureHook(failed: string, entries: readonly ClusterEntry[]): void {
    const { config, env, platform, storage } = this.needs;
    for (const pool of storage.pools.values())
      pool.env.files.remove(cacheDirectory(pool.path, config.cluster, failed)).catch(ignore);
    const orphaned = entries.filter(({ record }) => record.owner?.host === failed).map(({ name }) => name);
    // A disk that is being taken over is left out, because its guest may be alive and have reconnected elsewhere.
    const guests = entries.filter(
      ({ record: { shared } }) => shared.writer.host === failed && !shared.unfenced.some(({ host }) => host === failed),
    );
    const variables = { FOREBAY_GUEST_DISKS: guests.map(({ name }) => name).join(' ') };
    platform.runHook('onHostFailure', [failed, ...orphaned], variables).catch((error: unknown) => {
      env.logger.error({ cause: errorMessage(error) }, 'a hook failed');
    });
  }
}
