import type { Clock } from '../util/clock.js';
import type { HostInfo, Edition, RosterNews } from './messages.js';

/** A host is present for this long after its last report, and a plan is followed for this long. */
export const PRESENCE_MS = 3000;
/** A coordinator's silence says nothing about the others, so their presence stands until the next one can speak. */
const ELECTION_MS = 2500;

/**
 * Which hosts report to the coordinator. It keeps the roster, and each plan carries the entries that its host lacks.
 * So a round's traffic grows with the number of hosts, and not with its square.
 */
export class Roster {
  edition: Edition = { id: '', keeper: '', version: 0 };
  private readonly entries = new Map<string, RosterNews['entries'][number]>();
  private confirmedAtMs = -Infinity;

  constructor(private readonly clock: Clock) {}

  get isFresh(): boolean {
    return this.clock.nowMs() - this.confirmedAtMs < PRESENCE_MS;
  }

  cards(): HostInfo[] {
    return [...this.entries.values()].map((entry) => entry.card);
  }

  isPresent(host: string): boolean {
    const limitMs = PRESENCE_MS + (host === this.edition.keeper ? 0 : ELECTION_MS);
    return this.clock.nowMs() - this.confirmedAtMs < limitMs && this.entries.get(host)?.isPresent === true;
  }

  forget(host: string): void {
    this.entries.delete(host);
  }

  /** For the coordinator, as are the next two. A new edition starts from what this host knows. */
  begin(id: string, keeper: string): void {
    // A keeper that stepped down has spoken just now. One that has not has lost its place by silence.
    const silent = this.clock.nowMs() - this.confirmedAtMs > PRESENCE_MS / 2 ? this.edition.keeper : undefined;
    const known = this.cards().map((card) => ({ card, isPresent: card.id !== silent && this.isPresent(card.id) }));
    this.edition = { id, keeper, version: 0 };
    this.confirmedAtMs = this.clock.nowMs();
    for (const { card, isPresent } of known) this.enter(card, isPresent);
  }

  enter(card: HostInfo, isPresent: boolean): void {
    this.edition = { ...this.edition, version: this.edition.version + 1 };
    this.entries.set(card.id, { card, isPresent, version: this.edition.version });
  }

  newsFor(known: Edition): RosterNews {
    const { edition } = this;
    const since = known.id === edition.id ? known.version : 0;
    const entries = since === edition.version ? [] : [...this.entries.values()].filter((it) => it.version > since);
    return { edition, since, entries };
  }

  /** News that is late, or that leads on from what this host never had, is passed over. */
  learn({ edition, since, entries }: RosterNews): void {
    const version = edition.id === this.edition.id ? this.edition.version : 0;
    if (since > version || edition.version < version) return;
    if (edition.id !== this.edition.id) this.entries.clear();
    for (const entry of entries) this.entries.set(entry.card.id, entry);
    this.edition = edition;
    this.confirmedAtMs = this.clock.nowMs();
  }
}
