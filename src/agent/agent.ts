import { hostname } from 'node:os';
import { Relay } from '../cluster/calls.js';
import type { ProgressListener } from '../cluster/calls.js';
import { Election } from '../cluster/election.js';
import { PLAN_INTERVAL_MS } from '../cluster/planner.js';
import { RateControl } from '../scheduler/rate-control.js';
import { TaskGroup } from '../util/task.js';
import { formatAddress } from '../io/address.js';
import { finishesWithin, repeat } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, ignore } from '../util/errors.js';
import { Balancer } from '../scheduler/balancer.js';
import { balanceHandlers } from './commands/balance.js';
import { Delegation } from '../scheduler/delegation.js';
import { LoadMonitor } from '../scheduler/load-monitor.js';
import { removeHost } from './commands/remove-host.js';
import { upgradeCatalog } from './commands/upgrade-catalog.js';
import type { HostDisk } from '../host/host-disk.js';
import { describeOwnRates } from './status/from-readings.js';
import { readCluster, readDatastores } from './status/cluster-readings.js';
import { describeCluster, describeOwnDisks } from './status/cluster-status.js';
import type { Config } from './config/config.js';
import { addDisk, createDisk } from './commands/create-disk.js';
import { removeDisk } from './commands/remove-disk.js';
import { resizeDisk } from './commands/resize-disk.js';
import { awaitSwitch, setDisk } from './commands/set-disk.js';
import { drain } from './commands/drain.js';
import { Peers } from '../api/peers.js';
import { HostDisks } from '../host/host-disks.js';
import { clusterExports } from '../host/exports.js';
import { Following } from '../host/following.js';
import { evacuate, handAllOver, moveDisk, releaseDisk } from '../host/handover.js';
import { Host } from '../host/host.js';
import { MOST_CONNECTIONS } from '../frontend/connections.js';
import { moveHandlers } from './commands/moves.js';
import { Orphans } from '../host/orphans.js';
import { listStorage } from './commands/list-storage.js';
import { countStreams, startSurvey } from '../scheduler/storage-survey.js';
import { planSettingsOf } from './config/plan-settings.js';
import { systemPlatform } from './platform/platform.js';
import type { AgentListeners } from './platform/platform.js';
import { reloadConfig } from './config/reload.js';
import type { Reloaded } from './config/reload.js';
import { Reopening } from '../host/reopening.js';
import { dispatch } from '../api/requests.js';
import type { Ask, Handlers, Request, RequestOf, Result } from '../api/requests.js';
import { Schedules } from '../scheduler/schedules.js';
import { snapshotHandlers } from './commands/snapshots.js';
import type { SnapshotManager } from '../snapshot/manager.js';
import { mirrorHandlers } from './commands/mirrors.js';
import type { OwnedDisk } from '../engine/owned-disk.js';
import { surveyMirrors, surveySnapshots } from './commands/snapshot-lists.js';
import { VmColocation } from '../host/vm-colocation.js';
import { setVm } from './commands/set-vm.js';

const TEND_EVERY_MS = 200;
const ORPHANS_EVERY_MS = 500;
const BACKUPS_RETRY_MS = 5000;
/** What is not handed over by then is taken over instead. */
const HANDOVER_LIMIT_MS = { least: 5000, perDisk: 15, most: 20_000 };

/** A running host of a cluster, or a host on its own with many disks. */
export class ClusterAgent {
  readonly disks: HostDisks;
  readonly peers: Peers;
  readonly election: Election;
  readonly rates: RateControl;
  readonly reopening: Reopening;
  readonly monitor: LoadMonitor;
  readonly balancer: Balancer;
  readonly vmColocation = new VmColocation(this);
  private readonly schedules: Schedules;
  private readonly tasks: TaskGroup;
  private readonly following = new Following(this);
  private readonly stops: (() => void)[] = [];

  private readonly handlers: Handlers = {
    identify: () => this.host.config.cluster,
    identifyCatalog: () => this.host.storage.identity.id!,
    status: (request) => describeCluster(this, request),
    surveySnapshots: ({ disks }) => surveySnapshots(this, disks),
    surveyMirrors: ({ disks }) => surveyMirrors(this, disks),
    ownDisks: () => describeOwnDisks(this),
    ownRates: () => describeOwnRates(this.membership.id, readDatastores(this.rates)),
    listStorage: () => listStorage(this),
    drain: (request, onProgress) => drain(this, request, onProgress),
    create: (request) => createDisk(this, request),
    add: (request) => addDisk(this, request),
    set: (request, onProgress) => setDisk(this, request, onProgress),
    awaitSwitch: (request, onProgress) => awaitSwitch(this, request, onProgress),
    setVm: (request) => setVm(this, request),
    resize: (request) => resizeDisk(this, request),
    remove: (request, onProgress) => removeDisk(this, request, onProgress),
    move: (request) => moveDisk(this, request),
    evacuate: (request) => evacuate(this, request),
    removeHost: ({ host }) => removeHost(this, host),
    forgetHosts: ({ hosts }) => hosts.forEach((id) => this.host.members.forget(id)),
    upgradeCatalog: ({ isDryRun }) => upgradeCatalog(this.host, isDryRun),
    release: (request) => releaseDisk(this, request),
    prepare: ({ disk }) => this.disk(disk).prepare(),
    open: ({ disk }) => this.disk(disk).openInBackground(),
    stepDown: (request) => this.atCoordinator(request, () => this.election.stepDown().then(() => this.host.id)),
    setRate: (request) => this.atCoordinator(request, () => Promise.resolve(this.setRate(request))),
  };

  private constructor(
    readonly host: Host,
    readonly listeners: AgentListeners,
  ) {
    const { bus, config, engine, env, id, membership, messages, placement } = host;
    this.tasks = new TaskGroup(env);
    this.election = new Election(env, bus, id);
    const relay = new Relay(env, messages, id, (request, onProgress) => dispatch(this.handlers, request, onProgress));
    this.peers = host.peers = new Peers(relay, this.election, host.membership);
    this.disks = host.disks = new HostDisks(host, this.peers);
    this.schedules = new Schedules(this);
    this.rates = new RateControl({
      ...{ env, membership, engine, placement, election: this.election, disks: this.disks },
      countStreams: () => countStreams(this),
      readSettings: () => planSettingsOf(config, (datastore) => this.schedules.ceilingOf(datastore)),
    });
    this.reopening = new Reopening(host);
    this.monitor = new LoadMonitor(this);
    this.balancer = new Balancer(this);
    host.engine.vmGroups.onChange = (guest) => this.vmColocation.check(guest);
    Object.assign(
      this.handlers,
      snapshotHandlers(this),
      mirrorHandlers(this),
      moveHandlers(this),
      balanceHandlers(this),
    );
  }

  static async start(env: Environment, config: Config, platform = systemPlatform(env, config)): Promise<ClusterAgent> {
    const listeners = await platform.prepareListeners();
    const agent = new ClusterAgent(await Host.join(env, config, platform), listeners);
    try {
      await agent.run();
      return agent;
    } catch (error) {
      await agent.stop();
      throw error;
    }
  }

  get env(): Host['env'] {
    return this.host.env;
  }

  get config(): Host['config'] {
    return this.host.config;
  }

  get storage(): Host['storage'] {
    return this.host.storage;
  }

  get images(): Host['images'] {
    return this.host.images;
  }

  get platform(): Host['platform'] {
    return this.host.platform;
  }

  get engine(): Host['engine'] {
    return this.host.engine;
  }

  get counts(): Host['counts'] {
    return this.host.counts;
  }

  get membership(): Host['membership'] {
    return this.host.membership;
  }

  get members(): Host['members'] {
    return this.host.members;
  }

  get placement(): Host['placement'] {
    return this.host.placement;
  }

  get isStopping(): boolean {
    return this.disks.isStopping;
  }

  disk(name: string): HostDisk {
    return this.disks.ensure(name);
  }

  ownDisks(): HostDisk[] {
    return this.disks.owned();
  }

  at(host: string): Ask {
    return this.peers.at(host);
  }

  readonly atOwner: HostDisks['atOwner'] = (...given) => this.disks.atOwner(...given);
  readonly atCoordinator: Peers['atCoordinator'] = (...given) => this.peers.atCoordinator(...given);

  atOwnerUntilDone<Asked extends Extract<Request, { disk: string }>>(
    request: Asked,
    onProgress: ProgressListener,
    here: (keeper: SnapshotManager, owned: OwnedDisk) => Promise<Result<Asked['command']>>,
  ): Promise<Result<Asked['command']>> {
    return this.disks.atOwnerUntilDone(request, onProgress, (owned) => here(owned.keeper, owned));
  }

  async askAll<T>(question: (ask: Ask) => Promise<T[]>): Promise<T[]> {
    return (await this.peers.poll(question)).answers;
  }

  untilIdle(disk: HostDisk): Promise<void> {
    return this.disks.untilIdle(disk);
  }

  get planner(): RateControl['planner'] {
    return this.rates.planner;
  }

  get pacing(): RateControl['pacing'] {
    return this.rates.pacing;
  }

  get planSettings(): RateControl['settings'] {
    return this.rates.settings;
  }

  pace(): void {
    this.rates.pace();
  }

  paceSoon(): void {
    this.rates.paceSoon();
  }

  /** If the TLS files cannot be used, it fails and changes nothing. */
  async reload(config: Config): Promise<Reloaded> {
    await this.listeners.reloadTls();
    const reloaded = reloadConfig(this.host.config, config);
    if (reloaded.changed.some((key) => ['schedules', 'timeZone'].includes(key))) await this.schedules.load();
    this.rates.refreshSettings();
    return reloaded;
  }

  /** Hands the disks over without draining them. Returns whether that ended in time. */
  async stop(): Promise<boolean> {
    this.disks.isStopping = this.host.card.closed = true;
    this.rates.pace();
    const { least, perDisk, most } = HANDOVER_LIMIT_MS;
    const limitMs = Math.min(least + perDisk * this.ownDisks().length, most);
    const isTidy = await finishesWithin(this.host.env.clock, limitMs, handAllOver(this));
    for (const stop of this.stops) stop();
    void this.tasks.stop();
    this.schedules.stop();
    await this.listeners.close();
    this.host.card.left = true;
    this.rates.pace();
    await this.election.stop();
    await this.host.leave();
    return isTidy;
  }

  private async run(): Promise<void> {
    const { card, env, storage } = this.host;
    await this.schedules.load();
    await this.listeners.open({
      exports: clusterExports(this),
      mostConnections: MOST_CONNECTIONS,
      handlers: this.handlers,
      isStopping: () => this.isStopping,
      read: () => {
        const readings = readCluster(this);
        return this.isStopping ? { ...readings, problems: ['it is stopping', ...readings.problems] } : readings;
      },
    });
    Object.assign(card, { address: this.chooseAdvertised(), closed: false });
    const orphans = new Orphans(this.host, (name) => this.disk(name));
    const logFailure = (error: unknown): void =>
      env.logger.error({ cause: errorMessage(error) }, 'cannot read the catalog');
    this.stops.push(
      startSurvey(this),
      repeat(env.clock, PLAN_INTERVAL_MS, () => storage.identity.readLevel().then(ignore, ignore)),
      repeat(env.clock, BACKUPS_RETRY_MS, () => void storage.backups.catchUp()),
      repeat(env.clock, PLAN_INTERVAL_MS, () => this.monitor.sample()),
      repeat(env.clock, PLAN_INTERVAL_MS, () => this.balancer.step()),
      repeat(env.clock, TEND_EVERY_MS, () => this.tend()),
      repeat(env.clock, ORPHANS_EVERY_MS, () => orphans.step().catch(logFailure)),
    );
    this.rates.addTasks(this.tasks);
    this.tasks.start();
  }

  private tend(): void {
    for (const disk of this.disks.values()) {
      disk.checkLink();
      if (!this.isStopping) this.reopening.check(disk);
      if (disk.owned) disk.owned.disk.destager.delegator ??= new Delegation(this, disk.owned);
      this.following.check(disk);
    }
    for (const guest of this.host.ties!.guests.values()) this.vmColocation.check(guest);
  }

  private setRate({ datastore, bytesPerSecond }: RequestOf<'setRate'>): void {
    this.host.storage.datastore(datastore);
    this.rates.setRate(datastore, bytesPerSecond);
  }

  /** A TCP address if there is one, since other machines cannot reach a Unix socket. */
  private chooseAdvertised(): string {
    const { addresses } = this.listeners;
    const address = this.host.config.advertise ?? addresses.find((it) => 'host' in it) ?? addresses[0]!;
    const isWildcard = 'host' in address && ['0.0.0.0', '::'].includes(address.host);
    return formatAddress(isWildcard ? { ...address, host: hostname() } : address);
  }
}
