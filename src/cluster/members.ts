import type { Heartbeat } from './heartbeat.js';
import type { HostInfo } from './messages.js';
import type { Roster } from './roster.js';

/**
 * A host that has stopped both its reports and its heartbeats has `left` if it said so first, and has `failed` if not.
 */
export type HostState = 'up' | 'unknown' | 'left' | 'failed';

export interface Member extends HostInfo {
  readonly state: HostState;
}

/** Who is in the cluster, going by the coordinator's roster and the heartbeats in the pools. */
export class Members {
  constructor(
    private readonly ownInfo: () => HostInfo,
    private readonly roster: Roster,
    private readonly heartbeats: readonly Heartbeat[],
  ) {}

  /** Every host that was ever seen, sorted by id. */
  all(): Member[] {
    const infos = new Map<string, HostInfo>();
    for (const info of this.roster.hosts()) infos.set(info.id, info);
    for (const heartbeat of this.heartbeats) {
      for (const info of heartbeat.hosts()) {
        // The roster's info comes first. A heartbeat replaces it only for a host that beats and does not report.
        const isNewest =
          heartbeat.stateOf(info.id) === 'beating' ? !this.roster.isPresent(info.id) : !infos.has(info.id);
        if (isNewest) infos.set(info.id, info);
      }
    }
    infos.set(this.ownInfo().id, this.ownInfo());
    return [...infos.values()]
      .sort((a, b) => (a.id < b.id ? -1 : 1))
      .map((info) => {
        const state = this.isGone(info.id) ? (info.left ? 'left' : 'failed') : this.isUp(info.id) ? 'up' : 'unknown';
        return { ...info, state };
      });
  }

  find(host: string): Member | undefined {
    return this.all().find(({ id }) => id === host);
  }

  up(): Member[] {
    return this.all().filter((member) => member.state === 'up');
  }

  countUp(): number {
    return this.up().length;
  }

  /**
   * Whether a host has failed or left. Missing reports may be this host's own fault, so only a heartbeat can show that.
   */
  isGone(host: string): boolean {
    return !this.isUp(host) && this.heartbeats.some((heartbeat) => heartbeat.stateOf(host) === 'stopped');
  }

  /**
   * The newest format that a host can read. A pool that the host no longer uses still holds a beat of an earlier run,
   * so for a host that is up only the beats of its current run count.
   */
  formatOf(host: string): number | undefined {
    const beats = this.heartbeats.flatMap((heartbeat) => (heartbeat.isWorking && heartbeat.lastBeatOf(host)) || []);
    const run = this.up().find(({ id }) => id === host)?.run;
    const formats = beats.flatMap(({ info, format }) => (info?.run === (run ?? info?.run) && format) || []);
    return formats.length > 0 ? Math.min(...formats) : undefined;
  }

  /** Forgets a host that an operator has removed from the cluster. */
  forget(host: string): void {
    this.roster.forget(host);
    for (const heartbeat of this.heartbeats) heartbeat.forget(host);
  }

  private isUp(host: string): boolean {
    if (host === this.ownInfo().id || this.roster.isPresent(host)) return true;
    return this.heartbeats.some((heartbeat) => heartbeat.stateOf(host) === 'beating');
  }
}

/** The hosts that take disks, least loaded first. `extra` counts disks that are on their way to a host. */
export function rankByLoad(hosts: readonly HostInfo[], extra: ReadonlyMap<string, number>): string[] {
  const load = (host: HostInfo): number => host.disks + (extra.get(host.id) ?? 0);
  return hosts
    .filter((host) => !host.closed)
    .sort((a, b) => load(a) - load(b))
    .map((host) => host.id);
}
