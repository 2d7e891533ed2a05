import { rankByLoad } from '../cluster/members.js';
import type { Member } from '../cluster/members.js';
import { errorMessage, ignore } from '../util/errors.js';
import { cacheDirectory } from '../log/pool.js';
import type { HostDisk } from './host-disk.js';
import type { Host } from './host.js';
import { Leftovers } from '../replica/stale.js';
import type { ClusterEntry } from '../storage/storage.js';

const SCAN_EVERY_MS = 30_000;
/** A record that cannot be read may be that of a disk with no owner. The hook waits for it too, but not for ever. */
const SCAN_UNREADABLE_EVERY_MS = 2000;
const HOOK_AT_THE_LATEST_MS = 10_000;
/** Scans of a large catalog would take most of the processor during a takeover, so each is followed by a rest. */
const REST = { timesTheScan: 4, mostMs: 3000 };
/** Guests that have reconnected elsewhere get their disks first; then the hook is told of the rest; then those go. */
const HOOK_AFTER_MS = 1000;
const ADOPT_AFTER_MS = 3000;
/** Each host in the ranking waits this much longer than the one before it, which may be unable to open the disk. */
const NEXT_HOST_AFTER_MS = 3000;
const RETRY_FAILED_AFTER_MS = 120_000;

/** Finds owners for the disks that nobody asks for. Every host reasons alike, so it needs no coordinator and no Redis. */
export class Orphans {
  private goneHosts: string | undefined;
  private scannedAtMs = 0;
  private restUntilMs = 0;
  /** By disk: when it was first seen without an owner, and how many hosts rank before this one. */
  private waiting = new Map<string, { sinceMs: number; rank: number; version: number }>();
  private unreadable = new Set<string>();
  private readonly wasUp = new Set<string>();
  private readonly failedAtMs = new Map<string, number>();
  private readonly leftovers: Leftovers;

  constructor(
    private readonly host: Host,
    private readonly diskNamed: (name: string) => HostDisk,
  ) {
    this.leftovers = new Leftovers(host);
  }

  async step(): Promise<void> {
    const { env, members, storage } = this.host;
    const nowMs = env.clock.nowMs();
    const all = members.all();
    for (const { id, state } of all) {
      if (state === 'up') this.wasUp.add(id);
      if (state !== 'failed') this.failedAtMs.delete(id);
      else if (this.wasUp.delete(id)) {
        env.logger.warn({ failedHost: id }, 'a host has failed');
        this.failedAtMs.set(id, nowMs);
      }
    }
    const goneHosts = all
      .filter(({ id }) => members.isGone(id))
      .map(({ id }) => id)
      .join();
    const scanEveryMs = this.unreadable.size > 0 ? SCAN_UNREADABLE_EVERY_MS : SCAN_EVERY_MS;
    const isDue = this.waiting.size + this.failedAtMs.size > 0 || nowMs - this.scannedAtMs >= scanEveryMs;
    if (goneHosts === this.goneHosts && (!isDue || nowMs < this.restUntilMs)) return;
    const { entries, removed, unreadable } = await storage.surveyDisks();
    this.leftovers.mark(removed.flatMap(({ record }) => record.shared.stale ?? []));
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
      if (up.find((member) => member.address !== '')?.id === this.host.id) this.announce(failed, entries);
    }
    this.adopt(entries, up, nowMs);
  }

  private adopt(entries: readonly ClusterEntry[], up: readonly Member[], nowMs: number): void {
    const { id, members } = this.host;
    const waiting: Orphans['waiting'] = new Map();
    const coming = new Map<string, number>();
    for (const entry of entries) {
      const { name, record, version } = entry;
      const owner = record.owner?.host;
      if (owner === id) this.diskNamed(name).openInBackground(entry).catch(ignore);
      if (owner !== undefined && !members.isGone(owner)) continue;
      const ranking = rankByLoad(up, coming);
      if (ranking[0]) coming.set(ranking[0], (coming.get(ranking[0]) ?? 0) + 1);
      const disk = this.diskNamed(name);
      if (!ranking.includes(id) || nowMs - (disk.failure?.atMs ?? -Infinity) < RETRY_FAILED_AFTER_MS) continue;
      const known = this.waiting.get(name);
      const turn = known?.version === version ? known : { sinceMs: nowMs, rank: ranking.indexOf(id), version };
      waiting.set(name, turn);
      if (nowMs - turn.sinceMs >= ADOPT_AFTER_MS + turn.rank * NEXT_HOST_AFTER_MS)
        disk.openInBackground(entry).catch(ignore);
    }
    this.waiting = waiting;
  }

  private announce(failed: string, entries: readonly ClusterEntry[]): void {
    const { config, env, platform, storage } = this.host;
    for (const pool of storage.pools.values())
      pool.env.files.remove(cacheDirectory(pool.path, config.cluster, failed)).catch(ignore);
    const orphaned = entries.filter(({ record }) => record.owner?.host === failed).map(({ name }) => name);
    // The guest of a disk that is being taken over may be alive, and have reconnected.
    const guests = entries.filter(
      ({ record: { shared } }) => shared.writer.host === failed && !shared.unfenced.some(({ host }) => host === failed),
    );
    const variables = { FOREBAY_GUEST_DISKS: guests.map(({ name }) => name).join(' ') };
    platform.runHook('onHostFailure', [failed, ...orphaned], variables).catch((error: unknown) => {
      env.logger.error({ cause: errorMessage(error) }, 'a hook failed');
    });
  }
}
