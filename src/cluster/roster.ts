import type { Clock } from '../util/clock.js';
import type { Edition, HostInfo, RosterNews } from './messages.js';

/** A host is present for this long after its last report, and a plan is followed for this long. */
export const PRESENCE_MS = 3000;
/**
 * When the coordinator falls silent, the other hosts may still be running. So they stay present for this much longer,
 * which gives the next coordinator time to be elected and to send a plan.
 */
const ELECTION_MS = 2500;

/**
 * The list of the hosts that report to the coordinator. The coordinator maintains it, and each plan carries only the
 * entries that its receiver lacks. So the traffic grows with the number of hosts, and not with its square.
 */
export class Roster {
  edition: Edition = { id: '', keeper: '', version: 0 };
  private readonly entries = new Map<string, RosterNews['entries'][number]>();
  private confirmedAtMs = -Infinity;

  constructor(private readonly clock: Clock) {}

  /** Whether a coordinator has confirmed this roster lately. */
  get isFresh(): boolean {
    return this.clock.nowMs() - this.confirmedAtMs < PRESENCE_MS;
  }

  hosts(): HostInfo[] {
    return [...this.entries.values()].map((entry) => entry.card);
  }

  isPresent(host: string): boolean {
    const limitMs = PRESENCE_MS + (host === this.edition.keeper ? 0 : ELECTION_MS);
    return this.clock.nowMs() - this.confirmedAtMs < limitMs && this.entries.get(host)?.isPresent === true;
  }

  forget(host: string): void {
    this.entries.delete(host);
  }

  /** On a new coordinator: begins a new edition from what this host knows. */
  begin(id: string, coordinator: string): void {
    // A coordinator that stepped down has sent a plan just now, and is still present. One that has not sent any lost
    // its term by falling silent.
    const silent = this.clock.nowMs() - this.confirmedAtMs > PRESENCE_MS / 2 ? this.edition.keeper : undefined;
    const known = this.hosts().map((info) => ({ info, isPresent: info.id !== silent && this.isPresent(info.id) }));
    this.edition = { id, keeper: coordinator, version: 0 };
    this.confirmedAtMs = this.clock.nowMs();
    for (const { info, isPresent } of known) this.enter(info, isPresent);
  }

  /** On the coordinator: records a change to one host. */
  enter(info: HostInfo, isPresent: boolean): void {
    this.edition = { ...this.edition, version: this.edition.version + 1 };
    this.entries.set(info.id, { card: info, isPresent, version: this.edition.version });
  }

  /** On the coordinator: the entries that a host lacks if it has the edition `known`. */
  newsFor(known: Edition): RosterNews {
    const { edition } = this;
    const since = known.id === edition.id ? known.version : 0;
    const entries = since === edition.version ? [] : [...this.entries.values()].filter((it) => it.version > since);
    return { edition, since, entries };
  }

  /** Takes in the coordinator's news, unless it is older than this roster or builds on news that this host missed. */
  learn({ edition, since, entries }: RosterNews): void {
    const version = edition.id === this.edition.id ? this.edition.version : 0;
    if (since > version || edition.version < version) return;
    if (edition.id !== this.edition.id) this.entries.clear();
    for (const entry of entries) this.entries.set(entry.card.id, entry);
    this.edition = edition;
    this.confirmedAtMs = this.clock.nowMs();
  }
}
