import { Messages, type Bus } from '../../cluster/bus.js';
import { Election } from '../../cluster/election.js';
import { rankByLoad } from '../../cluster/members.js';
import type { HostInfo } from '../../cluster/messages.js';
import { Pacing } from '../../cluster/pacing.js';
import type { PlanSettings } from '../../cluster/plan-hosts.js';
import { PLAN_INTERVAL_MS, Planner } from '../../cluster/planner.js';
import { PRESENCE_MS, Roster } from '../../cluster/roster.js';
import { FENCING_MS } from '../../log/lease.js';
import { applyShare, flowOf, type PacedDisk } from '../../rate/flow.js';
import { ignore } from '../../util/errors.js';
import { SimulatedRedis } from '../simulated-redis.js';
import { SteppedClock } from '../stepped-clock.js';
import type { FluidLog } from './fluid-log.js';
import { hostName, type Scenario } from './scenario.js';

const POOL = 'pool';
const TAKEOVER_MS = PRESENCE_MS + FENCING_MS;
const SILENT = { debug: ignore, info: ignore, warn: ignore, error: ignore };

interface Agent {
  readonly index: number;
  readonly info: HostInfo;
  readonly bus: Bus;
  readonly election: Election;
  readonly planner: Planner;
  readonly pacing: Pacing;
  disks: PacedDisk[];
}

/**
 * Simulated hosts that elect, report and plan with the agent's own code. Their clock moves one second for each plan,
 * however long a tick of the simulation is.
 */
export class FluidCluster {
  readonly redis: SimulatedRedis;
  /** For each log, the host that owns it or last did. */
  readonly owners: number[];
  private readonly clock = new SteppedClock();
  private readonly agents = new Map<number, Agent>();
  private readonly settings: PlanSettings;
  /** The logs of failed hosts, each with the time at which another can have it open. */
  private readonly orphans = new Map<FluidLog, number>();
  private ids = 0;

  constructor(
    private readonly scenario: Scenario,
    private readonly logs: readonly FluidLog[],
    hasRedis: boolean,
    tickMs: number,
  ) {
    this.redis = new SimulatedRedis(this.clock);
    this.redis.isUp = hasRedis;
    this.owners = logs.map((log) => log.stream.host);
    this.settings = {
      ...scenario.destage,
      maxRates: Object.fromEntries(scenario.datastores.map(({ name, maxRate }) => [name, maxRate])),
      capacities: { [POOL]: scenario.poolBytes },
      planMs: tickMs,
    };
    for (let index = 0; index < scenario.hosts; index++) this.start(index);
    this.assignLogs(0, true);
  }

  /** The coordinator or, if there is none, the host that would be the first to become it. */
  get leader(): number | undefined {
    const agents = [...this.agents.values()];
    return (agents.find(({ election }) => election.ownTerm !== undefined) ?? agents[0])?.index;
  }

  /** Every host reports, the coordinator plans, and every host follows the plan. */
  async planOnce(): Promise<void> {
    await this.clock.skip(PLAN_INTERVAL_MS);
    for (const isCoordinator of [false, true]) {
      for (const { election, planner, pacing, disks } of this.agents.values())
        if ((election.ownTerm !== undefined) === isCoordinator) planner.report(pacing.measure(disks.map(flowOf)));
    }
    for (const { planner, pacing, disks } of this.agents.values())
      pacing.divide(planner.current).forEach((share, at) => applyShare(disks[at]!, share));
  }

  start(index: number): void {
    const id = hostName(index);
    const env = { clock: this.clock, logger: SILENT, randomId: () => String(this.ids++) };
    const info = { id, run: env.randomId(), address: '', disks: 0, closed: false, left: false };
    const bus = this.redis.connect(id);
    const members = { countUp: () => this.agents.size };
    const election = new Election(env, bus, id);
    const membership = { info, members, messages: new Messages(bus), roster: new Roster(this.clock) };
    const planner = new Planner(env, membership, election, this.settings);
    const pacing = new Pacing(this.settings);
    this.agents.set(index, { index, info, bus, election, planner, pacing, disks: [] });
  }

  kill(index: number, nowMs: number): void {
    const { bus, election } = this.agents.get(index)!;
    this.agents.delete(index);
    // A dead coordinator cannot resign, so its term has to lapse before another is elected.
    bus.resign = () => Promise.resolve();
    void election.stop();
    bus.close();
    for (const log of this.logs.filter((_, at) => this.owners[at] === index)) {
      log.closedUntilMs = Infinity;
      this.orphans.set(log, nowMs + TAKEOVER_MS);
    }
  }

  /** A failed host's disks and guests go to the least loaded hosts, and back when it returns. */
  assignLogs(nowMs: number, haveHostsChanged: boolean): void {
    if (!haveHostsChanged && this.orphans.size === 0) return;
    const agents = [...this.agents.values()];
    const coming = new Map<string, number>();
    const leastLoaded = (): Agent | undefined => {
      const [id = ''] = rankByLoad(
        agents.map(({ info }) => info),
        coming,
      );
      coming.set(id, (coming.get(id) ?? 0) + 1);
      return agents.find(({ info }) => info.id === id);
    };
    for (const agent of agents) agent.disks = [];
    this.logs.forEach((log, at) => {
      const openAtMs = this.orphans.get(log) ?? 0;
      if (openAtMs >= nowMs + this.settings.planMs) return;
      const owner = this.agents.get(log.stream.host) ?? this.agents.get(this.owners[at]!) ?? leastLoaded();
      if (!owner) return;
      if (this.orphans.delete(log) || owner.index !== this.owners[at]) log.changeOwner();
      log.closedUntilMs = openAtMs;
      this.owners[at] = owner.index;
      owner.disks.push({ datastore: this.scenario.datastores[log.stream.datastore]!.name, pools: [POOL], disk: log });
    });
    for (const { info, disks } of agents) info.disks = disks.length;
  }
}
