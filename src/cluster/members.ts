import type { Heartbeat } from './heartbeat.js';
import type { HostInfo } from './messages.js';
import type { Roster } from './roster.js';

/** `left` and `failed` hosts have stopped both their reports and their heartbeats. */
export type HostState = 'up' | 'unknown' | 'left' | 'failed';

export interface Member extends HostInfo {
  readonly state: HostState;
}

/** Who is in the cluster, going by the coordinator's roster and the heartbeats in the pools. */
export class Members {
  constructor(
    private readonly ownCard: () => HostInfo,
    private readonly roster: Roster,
    private readonly heartbeats: readonly Heartbeat[],
  ) {}

  /** Every host that was ever seen, by id. */
  all(): Member[] {
    const cards = new Map<string, HostInfo>();
    for (const card of this.roster.cards()) cards.set(card.id, card);
    for (const heartbeat of this.heartbeats) {
      for (const card of heartbeat.cards()) {
        const isNewest =
          heartbeat.pulseOf(card.id) === 'beating' ? !this.roster.isPresent(card.id) : !cards.has(card.id);
        if (isNewest) cards.set(card.id, card);
      }
    }
    cards.set(this.ownCard().id, this.ownCard());
    return [...cards.values()]
      .sort((a, b) => (a.id < b.id ? -1 : 1))
      .map((card) => {
        const state = this.isGone(card.id) ? (card.left ? 'left' : 'failed') : this.isUp(card.id) ? 'up' : 'unknown';
        return { ...card, state };
      });
  }

  up(): Member[] {
    return this.all().filter((member) => member.state === 'up');
  }

  countUp(): number {
    return this.up().length;
  }

  /** Only a pool can say so: a silent bus may be this host's own fault. */
  isGone(host: string): boolean {
    return !this.isUp(host) && this.heartbeats.some((heartbeat) => heartbeat.pulseOf(host) === 'stopped');
  }

  /** The newest format that a host can read, going by its last run. A pool that it has stopped using has an older beat. */
  formatOf(host: string): number | undefined {
    const beats = this.heartbeats.flatMap((heartbeat) => (heartbeat.isWorking && heartbeat.lastBeatOf(host)) || []);
    const run = this.up().find(({ id }) => id === host)?.run;
    const formats = beats.flatMap(({ card, format }) => (card?.run === (run ?? card?.run) && format) || []);
    return formats.length > 0 ? Math.min(...formats) : undefined;
  }

  /** For a host that has been removed. */
  forget(host: string): void {
    this.roster.forget(host);
    for (const heartbeat of this.heartbeats) heartbeat.forget(host);
  }

  private isUp(host: string): boolean {
    if (host === this.ownCard().id || this.roster.isPresent(host)) return true;
    return this.heartbeats.some((heartbeat) => heartbeat.pulseOf(host) === 'beating');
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
