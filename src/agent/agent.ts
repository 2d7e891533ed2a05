/** The wiring of `forebay agent`: it builds the parts of a host, starts them, reloads them and stops them. */
import { hostname } from 'node:os';
import { Peers } from '../api/peers.js';
import { dispatch, type RequestOf } from '../api/requests.js';
import type { Status } from '../api/status.js';
import { Relay } from '../cluster/calls.js';
import { Election } from '../cluster/election.js';
import { PLAN_INTERVAL_MS } from '../cluster/planner.js';
import { MOST_CONNECTIONS } from '../frontend/connections.js';
import { handAllOver } from '../host/evacuation.js';
import { clusterExports } from '../host/exports.js';
import { Following } from '../host/following.js';
import { untilReplicasAreSpare } from '../host/held-replicas.js';
import { HostDisks } from '../host/host-disks.js';
import { Orphans } from '../host/orphans.js';
import { Reopening } from '../host/reopening.js';
import { VmColocation } from '../host/vm-colocation.js';
import { formatAddress, type Address } from '../io/address.js';
import type { Environment } from '../io/environment.js';
import { Balancer } from '../scheduler/balancer.js';
import { RoundDelegator } from '../scheduler/delegation.js';
import { LoadMonitor } from '../scheduler/load-monitor.js';
import { RateControl } from '../scheduler/rate-control.js';
import { Schedules } from '../scheduler/schedules.js';
import { addSurveyTasks } from '../scheduler/storage-survey.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, ignore, ignoreUnlessBug } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import { TaskGroup } from '../util/task.js';
import { drain } from './commands/drain.js';
import { clusterHandlers } from './commands/handlers.js';
import type { Config } from './config/config.js';
import { isWildcard } from './config/listen-settings.js';
import { planSettingsOf } from './config/plan-settings.js';
import { reloadConfig, type Reloaded } from './config/reload.js';
import { Agent } from './lifecycle.js';
import type { Readings } from './metrics/readings.js';
import { joinCluster, type Joined } from './platform/join.js';
import type { AgentParts } from './platform/parts.js';
import { systemPlatform, type AgentListeners, type Platform } from './platform/platform.js';
import { readCluster } from './status/cluster-readings.js';
import { describeCluster } from './status/cluster-status.js';

const CHECK_DISKS_EVERY_MS = 200;
const ORPHANS_EVERY_MS = 500;
const BACKUPS_RETRY_MS = 5000;
/** A disk that a stop has not handed over by then is taken over instead, as after a crash. */
const HANDOVER_LIMIT_MS = { least: 5000, perDisk: 15, most: 20_000 };

/** A host of a cluster, or a host on its own with many disks. Its stop returns whether every disk was handed over. */
export class ClusterAgent extends Agent<boolean> {
  readonly parts: AgentParts;
  readonly schedules: Schedules;
  private readonly monitor: LoadMonitor;
  private readonly balancer: Balancer;
  private readonly vmColocation: VmColocation;
  private readonly tasks: TaskGroup;

  private constructor(
    private readonly joined: Joined,
    platform: Platform,
    listeners: AgentListeners,
  ) {
    const { env, config, membership, engine } = joined;
    super(config.cluster, listeners);
    const election = new Election(env, membership.bus, membership.id);
    const relay = new Relay(env, membership.messages, membership.id, (...call) => dispatch(this.handlers, ...call));
    const peers = new Peers(relay, election, membership);
    const disks = new HostDisks({ ...joined, platform }, peers);
    const host = { ...joined, platform, listeners, election, peers, disks };

    this.vmColocation = new VmColocation(host);
    engine.vmGroups.onChange = (vm) => this.vmColocation.check(vm);
    this.schedules = new Schedules(host);
    const rates = new RateControl(host, () => planSettingsOf(config, (name) => this.schedules.ceilingOf(name)));
    this.monitor = new LoadMonitor(host);
    this.balancer = new Balancer(host);
    this.tasks = new TaskGroup(env);
    this.parts = { ...host, rates, reopening: new Reopening(host) };
    Object.assign(this.handlers, clusterHandlers(this.parts, this.balancer, this.monitor));
  }

  static async start(env: Environment, config: Config, platform = systemPlatform(env, config)): Promise<ClusterAgent> {
    // The listeners are checked first, so that a wrong address or certificate is refused before the cluster is touched.
    const listeners = await platform.prepareListeners();
    const joined = await joinCluster(env, config, platform, {
      observer: platform.observer,
      delegatorFor: (disk) => new RoundDelegator(agent.parts, agent.monitor, disk),
    });
    const agent: ClusterAgent = new ClusterAgent(joined, platform, listeners);
    try {
      await agent.schedules.load();
      await agent.serve();
      agent.startTasks();
      return agent;
    } catch (error) {
      await agent.stop();
      throw error;
    }
  }

  /** If the TLS files cannot be used, this fails and changes nothing. */
  async reload(config: Config): Promise<Reloaded> {
    await this.listeners.reloadTls();
    const reloaded = reloadConfig(this.parts.config, config);
    if (reloaded.changed.some((key) => ['schedules', 'timeZone'].includes(key))) await this.schedules.load();
    this.parts.rates.refreshSettings();
    return reloaded;
  }

  /** Hands the disks over without draining them. */
  protected async releaseDisks(): Promise<boolean> {
    const { env, membership, disks, rates, storage } = this.parts;
    disks.isStopping = membership.info.closed = true;
    for (const pool of storage.heldPools.values()) pool.isClosing = true;
    // Pacing also sends this host's info, so the other hosts learn at once that it takes no more disks.
    rates.pace();
    const { least, perDisk, most } = HANDOVER_LIMIT_MS;
    const limitMs = Math.min(least + perDisk * disks.owned().length, most);
    const isComplete = await finishesWithin(env.clock, limitMs, handAllOver(this.parts));
    await untilReplicasAreSpare(this.parts);
    // A step may be stuck on storage that hangs, so the stop does not wait for the tasks to end.
    void this.tasks.stop();
    this.schedules.stop();
    return isComplete;
  }

  protected async closeStorage(): Promise<void> {
    this.parts.membership.info.left = true;
    this.parts.rates.pace();
    await this.parts.election.stop();
    await this.joined.leave();
  }

  protected read(): Readings {
    return readCluster(this.parts);
  }

  protected status(request: RequestOf<'status'>): Promise<Status> {
    return describeCluster(this.parts, request);
  }

  protected drain(request: RequestOf<'drain'>, onProgress: ProgressListener): Promise<number> {
    return drain(this.parts, request, onProgress);
  }

  /** Opens the sockets, and then tells the other hosts that this one can take disks. */
  private async serve(): Promise<void> {
    const { config, membership, listeners } = this.parts;
    await this.listen({
      exports: clusterExports(this.parts),
      mostConnections: MOST_CONNECTIONS,
      willRestart: () => this.isStopping,
    });
    Object.assign(membership.info, { address: advertise(config.advertise, listeners.addresses), closed: false });
  }

  private startTasks(): void {
    const { parts, tasks } = this;
    const { env, storage, engine, disks, rates, reopening } = parts;
    addSurveyTasks(parts, tasks);
    tasks.repeat('read the format level', PLAN_INTERVAL_MS, () => storage.identity.readLevel().catch(ignore));
    tasks.repeat('back the catalog up', BACKUPS_RETRY_MS, () => void storage.backups.catchUp());
    tasks.repeat("measure this host's load", PLAN_INTERVAL_MS, () => this.monitor.sample());
    tasks.repeat('balance the cluster', PLAN_INTERVAL_MS, () => this.balancer.step());
    rates.addTasks(tasks);

    const following = new Following(parts);
    tasks.repeat('check the disks', CHECK_DISKS_EVERY_MS, () => {
      for (const disk of disks.values()) {
        disk.checkLink();
        if (!this.isStopping) reopening.check(disk);
        following.check(disk);
      }
      for (const vm of engine.vmGroups.all.values()) this.vmColocation.check(vm);
    });

    const orphans = new Orphans(parts);
    tasks.repeat('take over orphaned disks', ORPHANS_EVERY_MS, () =>
      // The task's growing pauses would delay a takeover once the catalog is back, so its failures are only logged.
      orphans.step().catch((error: unknown) => {
        ignoreUnlessBug(error);
        env.logger.error({ cause: errorMessage(error) }, 'cannot read the catalog');
      }),
    );
    tasks.start();
  }
}

/** For a stop that ran out of time or was interrupted. */
export function handoverCutShort(): ForebayError {
  return new ForebayError(
    'stopped before every disk was handed over. Nothing is lost: their next owners recover them.',
  );
}

/** Without a configured address this prefers TCP, since other machines cannot reach a Unix socket. */
function advertise(configured: Address | undefined, listening: readonly Address[]): string {
  const address = configured ?? listening.find((it) => 'host' in it) ?? listening[0]!;
  return formatAddress('host' in address && isWildcard(address.host) ? { ...address, host: hostname() } : address);
}
