import type { Environment } from '../io/environment.js';
import { streamsOf, type UsageBoard } from './board.js';
import type { Messages } from './bus.js';
import type { Election } from './election.js';
import type { HostInfo, HostPlan, MessageOf, Report } from './messages.js';
import { planHosts, type PlanSettings } from './plan-hosts.js';
import { PRESENCE_MS, type Roster } from './roster.js';

/** How often reports and plans go out when nothing calls for one sooner. */
export const PLAN_INTERVAL_MS = 1000;
/** A host checks five times a second whether something is due. A check that comes slightly early must count. */
const DUE_MS = PLAN_INTERVAL_MS - 100;

/** Within this time, every host that can reach Redis has reported to a new coordinator. */
const FIRST_REPORTS_MS = 1200;

/** What a planner uses of its host's `Membership`. */
export interface PlannerMembership {
  readonly info: HostInfo;
  readonly messages: Messages;
  readonly roster: Roster;
  readonly members: { countUp(): number };
  readonly board?: UsageBoard;
}

/** Sends this host's reports, follows the coordinator's plans, and makes them while this host is the coordinator. */
export class Planner {
  /**
   * The rates that an operator has fixed, by datastore. Every plan carries them, so they outlive a coordinator and a
   * flush of Redis.
   */
  setRates: Record<string, number> = {};
  /** What this host should do now: the coordinator's plan while that is fresh, and else its own. */
  current: HostPlan = { datastores: {}, grants: {} };
  private plannedAtMs = -Infinity;
  private reported = { to: '', info: undefined as HostInfo | undefined, flags: '', atMs: -Infinity };
  private readonly heard = new Map<string, { message: MessageOf<'report'>; atMs: number }>();
  /** The space that the hosts which this one plans for have had until now. */
  private lastGrants: HostPlan['grants'] = {};
  private coordinated = { term: 0, rosterId: '', sinceMs: 0, atMs: -Infinity };
  /** Something has changed that calls for a new plan before the next one is due. */
  private hasNews = false;

  constructor(
    private readonly env: Pick<Environment, 'clock' | 'randomId'>,
    private readonly membership: PlannerMembership,
    private readonly election: Election,
    private readonly settings: PlanSettings,
  ) {
    membership.messages.on('plan', (message) => this.takePlan(message));
    membership.messages.on('report', (message) => this.takeReport(message));
  }

  /**
   * Takes this host's latest report, several times a second, and sends it on if it is due or says something new. A host
   * with no fresh plan then plans for itself, with an equal part of each rate and pool.
   */
  report(report: Report): void {
    const nowMs = this.env.clock.nowMs();
    this.sendReport(report, nowMs);
    const term = this.election.ownTerm;
    if (term !== undefined) this.coordinate(term, nowMs);
    if (nowMs - this.plannedAtMs < PRESENCE_MS) return;
    this.current = this.plan([report], 1 / this.membership.members.countUp())[0]!;
  }

  /** On the coordinator: fixes a datastore's total rate. Null goes back to the planned rate. */
  setRate(datastore: string, bytesPerSecond: number | null): void {
    const others = Object.entries(this.setRates).filter(([name]) => name !== datastore);
    this.setRates = Object.fromEntries(bytesPerSecond === null ? others : [...others, [datastore, bytesPerSecond]]);
    this.hasNews = true;
  }

  private sendReport(report: Report, nowMs: number): void {
    const { info: own, messages, roster } = this.membership;
    const { coordinator: to, knownTerm } = this.election;
    const last = this.reported;
    const info = last.info && isSameInfo(last.info, own) ? last.info : { ...own };
    const flags = flagsOf(report);
    const isDue = to !== last.to || info !== last.info || flags !== last.flags || nowMs - last.atMs >= DUE_MS;
    if (to === null || !(isDue || to === info.id)) return;
    this.reported = { to, info, flags, atMs: nowMs };
    const message = { type: 'report', card: info, report, knownTerm, roster: roster.edition } as const;
    if (to === info.id) this.takeReport(message);
    else messages.post(to, message);
  }

  private takeReport(message: MessageOf<'report'>): void {
    const { card: info, report, knownTerm } = message;
    const last = this.heard.get(info.id)?.message;
    this.election.heardOf(knownTerm);
    this.heard.set(info.id, { message, atMs: this.env.clock.nowMs() });
    const hasNewInfo = !last || !isSameInfo(last.card, info);
    if (hasNewInfo && this.maintainsRoster) this.membership.roster.enter(info, !info.left);
    this.hasNews ||= hasNewInfo || flagsOf(last.report) !== flagsOf(report);
  }

  private takePlan({ term, plan, setRates, roster, figures }: MessageOf<'plan'>): void {
    if (term < this.election.knownTerm) return;
    this.election.heardOf(term);
    this.membership.roster.learn(roster);
    if (figures) this.membership.board?.learn(figures);
    if (this.election.ownTerm === undefined) {
      this.setRates = setRates;
      this.lastGrants = plan.grants;
    }
    // A coordinator whose configuration lacks a datastore or a pool of this host's cannot plan for it.
    const { maxRates, capacities } = this.settings;
    if (!hasAll(plan.datastores, maxRates) || !hasAll(plan.grants, capacities)) return;
    this.current = plan;
    this.plannedAtMs = this.env.clock.nowMs();
  }

  private get maintainsRoster(): boolean {
    return (
      this.election.ownTerm === this.coordinated.term && this.membership.roster.edition.id === this.coordinated.rosterId
    );
  }

  private coordinate(term: number, nowMs: number): void {
    const { info: own, members, messages, roster } = this.membership;
    if (!this.maintainsRoster) {
      this.coordinated = { term, rosterId: this.env.randomId(), sinceMs: nowMs, atMs: -Infinity };
      roster.begin(this.coordinated.rosterId, own.id);
      for (const { message } of this.heard.values()) roster.enter(message.card, !message.card.left);
    }
    const hasHeardAll = nowMs - this.coordinated.sinceMs >= FIRST_REPORTS_MS;
    for (const [id, { atMs }] of this.heard) if (nowMs - atMs >= PRESENCE_MS) this.heard.delete(id);
    for (const info of hasHeardAll ? roster.hosts() : []) {
      if (this.heard.has(info.id) || !roster.isPresent(info.id)) continue;
      roster.enter(info, false);
      this.hasNews = true;
    }
    if (!this.hasNews && nowMs - this.coordinated.atMs < DUE_MS) return;

    const present = [...this.heard.values()].map(({ message }) => message).filter(({ card: info }) => !info.left);
    const part = present.length / Math.max(members.countUp(), present.length);
    // A new coordinator waits for the other hosts' first reports, or it would plan as if they were cut off.
    if (part < 1 && !hasHeardAll && !own.left) return;
    [this.hasNews, this.coordinated.atMs] = [false, nowMs];
    const reports = present.map(({ report }) => report);
    const figures = this.membership.board?.share(present);
    this.plan(reports, part).forEach((plan, index) => {
      const { card: info, roster: known } = present[index]!;
      const news = { roster: roster.newsFor(known), figures: figures?.[index] };
      const message = { type: 'plan', term, plan, setRates: this.setRates, ...news } as const;
      if (info.id === own.id) this.takePlan(message);
      else messages.post(info.id, message);
    });
  }

  private plan(reports: readonly Report[], part: number): HostPlan[] {
    const input = { reports, part, setRates: this.setRates, grants: this.lastGrants };
    const { plans, grants } = planHosts(this.settings, input);
    this.lastGrants = grants;
    return plans;
  }
}

function hasAll(planned: object, wanted: object): boolean {
  return Object.keys(wanted).every((name) => Object.hasOwn(planned, name));
}

function isSameInfo(a: HostInfo, b: HostInfo): boolean {
  return a === b || (Object.keys(a) as (keyof HostInfo)[]).every((key) => a[key] === b[key]);
}

/** A fingerprint of the parts of a report whose change calls for a new plan at once. */
function flagsOf({ datastores, usage }: Report): string {
  let flags = '';
  for (const { dry, urgent } of Object.values(datastores)) flags += Number(dry) + 2 * Number(urgent);
  return flags + streamsOf(usage);
}
