import type { Clock } from '../io/clock.js';
import type { Heartbeat } from './heartbeat.js';
import type { Card, Messages, Report } from './messages.js';

/** A host is present for this long after its last report. */
export const PRESENCE_MS = 3000;

/** `left` and `failed` hosts have stopped both their reports and their heartbeats. */
export type HostState = 'up' | 'unknown' | 'left' | 'failed';

export interface Member extends Card {
  readonly state: HostState;
  /** Its last report, while it is present. */
  readonly report: Report | undefined;
}

/** Who is in the cluster, going by the reports on the bus and the heartbeats in the pools. */
export class Members {
  private readonly heard = new Map<string, { card: Card; report: Report; atMs: number }>();

  constructor(
    private readonly clock: Clock,
    private readonly ownCard: () => Card,
    messages: Messages,
    private readonly heartbeats: readonly Heartbeat[],
  ) {
    messages.on('report', ({ card, report }) => this.heard.set(card.id, { card, report, atMs: clock.nowMs() }));
  }

  /** Every host that was ever seen, by id. */
  all(): Member[] {
    const cards = new Map<string, Card>();
    for (const { card } of this.heard.values()) cards.set(card.id, card);
    for (const heartbeat of this.heartbeats) {
      for (const card of heartbeat.cards()) {
        const isNewest = heartbeat.pulseOf(card.id) === 'beating' ? !this.presence(card.id) : !cards.has(card.id);
        if (isNewest) cards.set(card.id, card);
      }
    }
    cards.set(this.ownCard().id, this.ownCard());
    return [...cards.values()]
      .sort((a, b) => (a.id < b.id ? -1 : 1))
      .map((card) => {
        const state = this.isGone(card.id) ? (card.left ? 'left' : 'failed') : this.isUp(card.id) ? 'up' : 'unknown';
        return { ...card, state, report: this.presence(card.id) };
      });
  }

  up(): Member[] {
    return this.all().filter((member) => member.state === 'up');
  }

  /** Only a pool can say so: a silent bus may be this host's own fault. */
  isGone(host: string): boolean {
    return !this.isUp(host) && this.heartbeats.some((heartbeat) => heartbeat.pulseOf(host) === 'stopped');
  }

  private isUp(host: string): boolean {
    if (host === this.ownCard().id || this.presence(host)) return true;
    return this.heartbeats.some((heartbeat) => heartbeat.pulseOf(host) === 'beating');
  }

  private presence(host: string): Report | undefined {
    const heard = this.heard.get(host);
    return heard && !heard.card.left && this.clock.nowMs() - heard.atMs < PRESENCE_MS ? heard.report : undefined;
  }
}

/** The hosts that take disks, least loaded first. `extra` counts disks that are on their way to a host. */
export function rankByLoad(hosts: readonly Member[], extra: ReadonlyMap<string, number>): string[] {
  const load = (host: Member): number => host.disks + (extra.get(host.id) ?? 0);
  return hosts
    .filter((host) => !host.closed)
    .sort((a, b) => load(a) - load(b))
    .map((host) => host.id);
}
