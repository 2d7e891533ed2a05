import type { Clock } from '../io/clock.js';
import { planTotal, shareRate, shareSpace } from '../rate/share.js';
import type { Election } from './election.js';
import { PRESENCE_MS } from './members.js';
import type { Members } from './members.js';
import type { Card, HostPlan, Messages, Report } from './messages.js';

export interface Resources {
  /** Bytes per second by datastore; infinite where there is no `maxRate`. */
  readonly maxRates: Readonly<Record<string, number>>;
  readonly capacities: Readonly<Record<string, number>>;
}

const REPORT_EVERY_MS = 900;
/** The part of each pool that no grant covers, so that a takeover finds room. */
const HELD_BACK = 0.05;

/**
 * Turns reports into plans.
 * @param part how much of each rate and capacity these hosts have; the rest is for hosts that plan on their own
 * @param setRates totals that an operator has fixed
 */
export function planHosts(
  reports: readonly Report[],
  resources: Resources,
  setRates: Readonly<Record<string, number>>,
  part: number,
): HostPlan[] {
  const plans: HostPlan[] = reports.map(() => ({ datastores: {}, grants: {} }));
  for (const [name, maxRate] of Object.entries(resources.maxRates)) {
    const hosts = reports.flatMap((report, index) =>
      report.datastores[name] ? [{ ...report.datastores[name], index }] : [],
    );
    const setRate = Object.hasOwn(setRates, name) ? setRates[name] : undefined;
    const limit = Math.min(maxRate, setRate ?? Infinity) * part;
    const total =
      setRate === undefined ? planTotal(hosts, limit) : { targetBytesPerSecond: limit, limitBytesPerSecond: limit };
    shareRate(total, hosts).forEach((allowance, at) => (plans[hosts[at]!.index]!.datastores[name] = allowance));
  }
  for (const [name, capacityBytes] of Object.entries(resources.capacities)) {
    const hosts = reports.flatMap((report, index) => (report.pools[name] ? [{ ...report.pools[name], index }] : []));
    const bytes = capacityBytes * (1 - HELD_BACK) * part;
    const grants = shareSpace(
      { mostBytes: bytes, keepBytes: bytes },
      hosts.map((host) => host.usedBytes),
    );
    grants.forEach((grant, at) => (plans[hosts[at]!.index]!.grants[name] = grant));
  }
  return plans;
}

/** Sends this host's reports, follows the coordinator's plans, and makes them while this host is the coordinator. */
export class Planner {
  /** Every plan carries these, so they outlive a coordinator and a flushed bus. */
  setRates: Record<string, number> = {};
  private plan: { hosts: Record<string, HostPlan>; atMs: number } | undefined;
  private reported = { shape: '', atMs: -Infinity };
  private readonly shapes = new Map<string, string>();

  constructor(
    private readonly clock: Clock,
    private readonly resources: Resources,
    private readonly messages: Messages,
    private readonly members: Members,
    private readonly election: Election,
    private readonly host: string,
  ) {
    messages.on('plan', ({ term, hosts, setRates }) => {
      if (term < election.knownTerm) return;
      election.heardOf(term);
      this.plan = { hosts, atMs: clock.nowMs() };
      if (election.ownTerm === undefined) this.setRates = setRates;
    });
    messages.on('report', ({ card, report, knownTerm }) => {
      election.heardOf(knownTerm);
      const shape = shapeOf(card, report);
      // A newcomer learns of this host at once.
      if (!this.shapes.has(card.id)) this.reported.atMs = -Infinity;
      if (card.id === host || shape !== this.shapes.get(card.id)) this.coordinate();
      this.shapes.set(card.id, shape);
    });
  }

  /** The coordinator's plan for every host, while it is fresh. */
  get hostPlans(): Readonly<Record<string, HostPlan>> {
    return this.plan && this.clock.nowMs() - this.plan.atMs < PRESENCE_MS ? this.plan.hosts : {};
  }

  /** Passes a report on if it is due or says something new, and returns what this host should do now. */
  follow(card: Card, report: Report): HostPlan {
    const shape = shapeOf(card, report);
    if (shape !== this.reported.shape || this.clock.nowMs() - this.reported.atMs >= REPORT_EVERY_MS) {
      this.reported = { shape, atMs: this.clock.nowMs() };
      this.messages.post({ type: 'report', card, report, knownTerm: this.election.knownTerm });
    }
    const plan = Object.hasOwn(this.hostPlans, this.host) ? this.hostPlans[this.host] : undefined;
    return plan ?? planHosts([report], this.resources, this.setRates, 1 / this.members.up().length)[0]!;
  }

  /** Does nothing unless this host is the coordinator. */
  coordinate(): void {
    const term = this.election.ownTerm;
    if (term === undefined) return;
    const up = this.members.up();
    const present = up.filter((member) => member.report);
    const plans = planHosts(
      present.map((member) => member.report!),
      this.resources,
      this.setRates,
      present.length / up.length,
    );
    const hosts = Object.fromEntries(present.map((member, index) => [member.id, plans[index]!]));
    this.messages.post({ type: 'plan', term, hosts, setRates: this.setRates });
  }
}

/** What in a report calls for a new plan at once. */
function shapeOf(card: Card, { datastores }: Report): string {
  const flags = Object.values(datastores).map(({ dry, urgent }) => [dry, urgent]);
  return JSON.stringify([card, flags]);
}
