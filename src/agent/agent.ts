/** The wiring of `forebay agent`: it builds the parts of a host, starts them, reloads them and stops them. */
import { hostname } from 'node:os';
import { Peers } from '../api/peers.js';
import { dispatch, type Handlers, type RequestOf } from '../api/requests.js';
import type { Status } from '../api/status.js';
import { Relay } from '../cluster/calls.js';
import { Election } from '../cluster/election.js';
import type { Membership } from '../cluster/membership.js';
import { PLAN_INTERVAL_MS } from '../cluster/planner.js';
import type { Engine } from '../engine/engine.js';
import { MOST_CONNECTIONS } from '../frontend/connections.js';
import { evacuate, handAllOver } from '../host/evacuation.js';
import { clusterExports } from '../host/exports.js';
import { Following } from '../host/following.js';
import { moveDisk, releaseDisk } from '../host/handover.js';
import { HostDisks } from '../host/host-disks.js';
import { Orphans } from '../host/orphans.js';
import { Reopening } from '../host/reopening.js';
import { VmColocation } from '../host/vm-colocation.js';
import { formatAddress, type Address } from '../io/address.js';
import type { Environment } from '../io/environment.js';
import { Balancer } from '../scheduler/balancer.js';
import { RoundDelegator } from '../scheduler/delegation.js';
import { LoadMonitor } from '../scheduler/load-monitor.js';
import type { Placement } from '../scheduler/placement.js';
import { RateControl } from '../scheduler/rate-control.js';
import { Schedules } from '../scheduler/schedules.js';
import { countStreams, startSurvey } from '../scheduler/storage-survey.js';
import type { Storage } from '../storage/storage.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import { TaskGroup } from '../util/task.js';
import { balanceHandlers } from './commands/balance.js';
import { addDisk, createDisk } from './commands/create-disk.js';
import { drain } from './commands/drain.js';
import { listStorage } from './commands/list-storage.js';
import { mirrorHandlers } from './commands/mirrors.js';
import { moveHandlers } from './commands/moves.js';
import { removeDisk } from './commands/remove-disk.js';
import { removeHost } from './commands/remove-host.js';
import { resizeDisk } from './commands/resize-disk.js';
import { awaitSwitch, setDisk } from './commands/set-disk.js';
import { setVm } from './commands/set-vm.js';
import { surveyMirrors, surveySnapshots } from './commands/snapshot-lists.js';
import { snapshotHandlers } from './commands/snapshots.js';
import { upgradeCatalog } from './commands/upgrade-catalog.js';
import type { Config } from './config/config.js';
import { isWildcard } from './config/listen-settings.js';
import { planSettingsOf } from './config/plan-settings.js';
import { reloadConfig, type Reloaded } from './config/reload.js';
import { Agent } from './lifecycle.js';
import type { Readings } from './metrics/readings.js';
import { joinCluster, type Joined } from './platform/join.js';
import { systemPlatform, type AgentListeners, type Platform } from './platform/platform.js';
import { readCluster, readDatastores, type StatusSources } from './status/cluster-readings.js';
import { describeCluster, describeOwnDisks } from './status/cluster-status.js';
import { describeOwnRates } from './status/from-readings.js';

const CHECK_DISKS_EVERY_MS = 200;
const ORPHANS_EVERY_MS = 500;
const BACKUPS_RETRY_MS = 5000;
/** A disk that a stop has not handed over by then is taken over instead, as after a crash. */
const HANDOVER_LIMIT_MS = { least: 5000, perDisk: 15, most: 20_000 };

/** A host of a cluster, or a host on its own with many disks. Its stop returns whether every disk was handed over. */
export class ClusterAgent extends Agent<boolean> {
  readonly env: Environment;
  readonly config: Config;
  readonly storage: Storage;
  readonly membership: Membership;
  readonly placement: Placement;
  readonly engine: Engine;
  readonly election: Election;
  readonly peers: Peers;
  readonly disks: HostDisks;
  readonly schedules: Schedules;
  readonly rates: RateControl;
  private readonly reopening: Reopening;
  private readonly monitor: LoadMonitor;
  private readonly balancer: Balancer;
  private readonly vmColocation: VmColocation;
  private readonly statusSources: StatusSources;
  private readonly tasks: TaskGroup;
  private readonly leave: () => Promise<void>;

  private constructor(
    { env, config, storage, images, membership, placement, engine, leave }: Joined,
    readonly platform: Platform,
    listeners: AgentListeners,
  ) {
    super(config.cluster, listeners);
    this.env = env;
    this.config = config;
    this.storage = storage;
    this.membership = membership;
    this.placement = placement;
    this.engine = engine;
    this.leave = leave;

    const { counts } = engine;
    const election = (this.election = new Election(env, membership.bus, membership.id));
    const relay = new Relay(env, membership.messages, membership.id, (...call) => dispatch(this.handlers, ...call));
    const peers = (this.peers = new Peers(relay, election, membership));
    const disks = (this.disks = new HostDisks({ env, config, storage, membership, engine, counts, platform }, peers));
    this.reopening = new Reopening({ env, config, storage, engine });
    this.vmColocation = new VmColocation({ env, storage, membership, disks });
    engine.vmGroups.onChange = (vm) => this.vmColocation.check(vm);

    this.schedules = new Schedules({ env, config, storage, peers, disks, counts });
    const rates = (this.rates = new RateControl({
      env,
      membership,
      election,
      disks,
      engine,
      placement,
      countStreams: () => countStreams({ disks, engine, placement }),
      readSettings: () => planSettingsOf(config, (datastore) => this.schedules.ceilingOf(datastore)),
    }));
    this.monitor = new LoadMonitor({ env, config, storage, membership, disks, platform });
    this.balancer = new Balancer({ env, config, storage, images, placement, peers, election, disks });
    this.statusSources = { env, config, storage, membership, election, placement, engine, disks, rates, listeners };
    this.tasks = new TaskGroup(env);
    Object.assign(this.handlers, this.diskCommands(), this.hostCommands());
  }

  static async start(env: Environment, config: Config, platform = systemPlatform(env, config)): Promise<ClusterAgent> {
    // The listeners are checked first, so that a wrong address or certificate is refused before the cluster is touched.
    const listeners = await platform.prepareListeners();
    const joined = await joinCluster(env, config, platform, {
      observer: platform.observer,
      delegatorFor: (disk) =>
        new RoundDelegator(
          { config, members: agent.membership.members, peers: agent.peers, monitor: agent.monitor },
          disk,
        ),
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
    const reloaded = reloadConfig(this.config, config);
    if (reloaded.changed.some((key) => ['schedules', 'timeZone'].includes(key))) await this.schedules.load();
    this.rates.refreshSettings();
    return reloaded;
  }

  /** Hands the disks over without draining them. */
  protected async releaseDisks(): Promise<boolean> {
    const { env, config, membership, peers, disks } = this;
    disks.isStopping = membership.info.closed = true;
    // Pacing also sends this host's info, so the other hosts learn at once that it takes no more disks.
    this.rates.pace();
    const { least, perDisk, most } = HANDOVER_LIMIT_MS;
    const limitMs = Math.min(least + perDisk * disks.owned().length, most);
    const isComplete = await finishesWithin(env.clock, limitMs, handAllOver({ env, config, membership, peers, disks }));
    // A step may be stuck on storage that hangs, so the stop does not wait for the tasks to end.
    void this.tasks.stop();
    this.schedules.stop();
    return isComplete;
  }

  protected async closeStorage(): Promise<void> {
    this.membership.info.left = true;
    this.rates.pace();
    await this.election.stop();
    await this.leave();
  }

  protected read(): Readings {
    return readCluster(this.statusSources);
  }

  protected status(request: RequestOf<'status'>): Promise<Status> {
    return describeCluster(this.statusSources, this.peers, request);
  }

  protected drain(request: RequestOf<'drain'>, onProgress: ProgressListener): Promise<number> {
    const { env, config, storage, peers, disks, rates } = this;
    return drain({ env, config, storage, peers, disks, rates }, request, onProgress);
  }

  /** Opens the sockets, and then tells the other hosts that this one can take disks. */
  private async serve(): Promise<void> {
    const { env, config, storage, membership, platform, disks, listeners } = this;
    await this.listen({
      exports: clusterExports({ env, config, storage, membership, platform, disks, listeners }),
      mostConnections: MOST_CONNECTIONS,
      willRestart: () => this.isStopping,
    });
    Object.assign(membership.info, { address: advertise(config.advertise, listeners.addresses), closed: false });
  }

  private startTasks(): void {
    const { env, config, storage, platform, membership, placement, engine, election, peers, disks, rates, tasks } =
      this;
    const survey = { env, config, storage, images: platform, membership, placement, engine, election, disks, rates };
    const stopSurvey = startSurvey(survey);
    tasks.signal.addEventListener('abort', stopSurvey);
    tasks.repeat('read the format level', PLAN_INTERVAL_MS, () => storage.identity.readLevel().catch(ignore));
    tasks.repeat('back the catalog up', BACKUPS_RETRY_MS, () => void storage.backups.catchUp());
    tasks.repeat("measure this host's load", PLAN_INTERVAL_MS, () => this.monitor.sample());
    tasks.repeat('balance the cluster', PLAN_INTERVAL_MS, () => this.balancer.step());
    rates.addTasks(tasks);

    const following = new Following({ env, config, storage, membership, peers, disks, engine });
    tasks.repeat('check the disks', CHECK_DISKS_EVERY_MS, () => {
      for (const disk of disks.values()) {
        disk.checkLink();
        if (!this.isStopping) this.reopening.check(disk);
        following.check(disk);
      }
      for (const vm of engine.vmGroups.all.values()) this.vmColocation.check(vm);
    });

    const orphans = new Orphans({ env, config, storage, membership, platform }, (name) => disks.ensure(name));
    tasks.repeat('take over orphaned disks', ORPHANS_EVERY_MS, () =>
      orphans
        .step()
        .catch((error: unknown) => env.logger.error({ cause: errorMessage(error) }, 'cannot read the catalog')),
    );
    tasks.start();
  }

  private diskCommands(): Handlers {
    const { env, config, storage, platform, membership, placement, peers, disks, rates, listeners, reopening } = this;
    const context = { env, config, storage, images: platform, peers, disks };
    const forCreate = { ...context, platform, membership, placement, rates };
    const forSet = { ...context, placement, listeners, reopening, rates };
    return {
      create: (request) => createDisk(forCreate, request),
      add: (request) => addDisk(forCreate, request),
      set: (request, onProgress) => setDisk(forSet, request, onProgress),
      awaitSwitch: (request, onProgress) => awaitSwitch(forSet, request, onProgress),
      setVm: (request) => setVm(context, request),
      resize: (request) => resizeDisk({ env, membership, disks }, request),
      remove: (request, onProgress) => removeDisk(context, request, onProgress),
      ownDisks: () => describeOwnDisks(this.statusSources),
      surveySnapshots: (request) => surveySnapshots(context, request.disks),
      surveyMirrors: (request) => surveyMirrors(context, request.disks),
      ...snapshotHandlers({ ...context, rates }),
      ...mirrorHandlers({ ...context, placement }),
      ...moveHandlers({ ...context, placement, rates }),
    };
  }

  private hostCommands(): Handlers {
    const { env, config, storage, membership, placement, engine, election, peers, disks, rates } = this;
    const { id, members } = membership;
    const forHandover = { env, config, storage, membership, peers, disks, engine };
    return {
      move: (request) => moveDisk(forHandover, request),
      release: (request) => releaseDisk(forHandover, request),
      prepare: ({ disk }) => disks.ensure(disk).prepare(),
      open: ({ disk }) => disks.ensure(disk).openInBackground(),
      evacuate: (request) => evacuate(forHandover, request),
      removeHost: ({ host }) => removeHost({ env, config, storage, membership, members, peers }, host),
      forgetHosts: ({ hosts }) => hosts.forEach((host) => members.forget(host)),
      identifyCatalog: () => storage.identity.id!,
      upgradeCatalog: ({ isDryRun }) => upgradeCatalog({ storage, membership, members }, isDryRun),
      listStorage: () => listStorage({ config, membership, election, placement, disks, engine }),
      ownRates: () => describeOwnRates(id, readDatastores(rates)),
      stepDown: (request) => peers.atCoordinator(request, () => election.stepDown().then(() => id)),
      setRate: (request) =>
        peers.atCoordinator(request, () => {
          // This refuses a name that the configuration does not have.
          storage.datastore(request.datastore);
          return Promise.resolve(rates.setRate(request.datastore, request.bytesPerSecond));
        }),
      ...balanceHandlers({
        config,
        storage,
        peers,
        counts: engine.counts,
        balancer: this.balancer,
        monitor: this.monitor,
      }),
    };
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
