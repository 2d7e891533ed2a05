import { CatalogConflictError, type ClusterEntry } from '../catalog/catalog.js';
import { ReplacedError, type OwnedDisk } from '../engine/control.js';
import type { Engine, Preload } from '../engine/engine.js';
import type { BlockDevice } from '../io/block-device.js';
import { NoWholeReplicaError } from '../replica/log-replicas.js';
import type { Storage } from '../storage/storage.js';
import { timedOut } from '../util/call-limiter.js';
import { Condition, finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, ignore, isBug } from '../util/errors.js';
import { retry } from '../util/retry.js';
import { detach, logBug } from '../util/task.js';
import {
  INITIAL_STATE,
  step,
  type Caller,
  type Change,
  type Effect,
  type Event,
  type FindRoute,
  type Loss,
  type Result,
  type SlowEffect,
} from './disk-life.js';
import { Dialler, isLinkDead, OwnerUnreachableError, type LinkNeeds } from './links.js';
import type { Opening, OpeningQueue } from './opening-queue.js';
import { Router } from './router.js';
import { RunningCommands } from './running-commands.js';
import { Writers } from './writers.js';

/** A log that was preloaded for a handover is dropped if the disk has not come by then. */
const PRELOAD_EXPIRES_MS = 10_000;
/** A disk that this host failed to open is left alone for this long, unless a request asks for it. */
const REOPEN_AFTER_MS = 10_000;
/** A takeover has to fit into a request's wait, however short the I/O timeout is. */
const SHORTEST_WAIT_MS = 15_000;
/** A guest may be waiting for a handover, so that waits no longer for commands than this, or a part of the I/O timeout. */
const WAIT_FOR_COMMANDS = { mostMs: 5000, partOfTimeout: 1 / 4 };
const RETRY_MS = 20;
const RETRY_AFTER_REFUSAL_MS = 1000;

export interface HostDiskNeeds extends LinkNeeds {
  readonly storage: Pick<Storage, 'catalog' | 'readDisk'>;
  readonly engine: Pick<Engine, 'open' | 'preload' | 'counts'>;
}

/**
 * A cluster's disk on one host, which owns it, forwards to its owner, or has nothing to do with it now. This class turns
 * calls into events for the state machine in `disk-life.ts`, and carries out the effects that the machine decides on.
 */
export class HostDisk {
  /** The disk, while this host serves it. */
  owned: OwnedDisk | undefined;
  /** Where requests go now: the disk itself, or the link to its owner. */
  route: BlockDevice | undefined;
  /** Why this host last failed to open the disk. */
  failure: { message: string; atMs: number; lacksReplica: boolean } | undefined;
  readonly writers: Writers;
  readonly router: Router;
  readonly commands: RunningCommands;
  private state = INITIAL_STATE;
  /** An effect may cause an event at once. That event waits here until the effects before it have been carried out. */
  private readonly events: Event[] = [];
  /** Everyone who needs a route shares one attempt to find it. */
  private attempt: { opening: Opening; done: Promise<void> } | undefined;
  private readonly routeFound: Condition;
  private readonly dialler: Dialler;
  private diskId: string | undefined;
  private preloaded: Preload | undefined;

  constructor(
    private readonly needs: HostDiskNeeds,
    private readonly openings: OpeningQueue,
    readonly name: string,
  ) {
    const { env, config, membership, storage } = needs;
    const onNewTerm = (): void => this.dispatch({ kind: 'writer-changed' });
    this.writers = new Writers(membership.id, storage.catalog, () => this.read(), onNewTerm);
    this.router = new Router(env.clock, config, this);
    this.commands = new RunningCommands(env.clock);
    this.dialler = new Dialler(needs, name);
    this.routeFound = new Condition(env.clock);
  }

  get isForwarding(): boolean {
    return this.state.phase.kind === 'forwarding';
  }

  /** The disk is still served, but is being handed to a host, which may be this one. */
  get isHandingOver(): boolean {
    const { phase } = this.state;
    return phase.kind === 'handing-over' && phase.change.to !== null;
  }

  /** Returns the owner once requests can reach it. If the disk has no living owner, this host takes it over. */
  async reach(): Promise<{ owner: string; sizeBytes: number }> {
    for (const deadlineMs = this.deadlineMs(); ;) {
      const route = await this.awaitRoute(deadlineMs, false);
      // Another caller that waited for the same link may have dropped it already.
      if (route !== this.route) continue;
      const { phase } = this.state;
      return {
        owner: phase.kind === 'forwarding' ? phase.owner : this.needs.membership.id,
        sizeBytes: route.sizeBytes,
      };
    }
  }

  /** Like `reach`, but lets a handover from this host end first. One that hangs is waited for only as long as a route is. */
  async reachAfterHandover(): Promise<string> {
    const { clock } = this.needs.env;
    for (const deadlineMs = this.deadlineMs(); ;) {
      const { owner } = await this.reach();
      if (!this.isHandingOver || clock.nowMs() >= deadlineMs) return owner;
      await finishesWithin(clock, deadlineMs - clock.nowMs(), this.settled());
    }
  }

  /** @param isPatient goes on after this host has failed to open the disk, since another host may succeed */
  async awaitRoute(deadlineMs: number, isPatient: boolean): Promise<BlockDevice> {
    const { clock } = this.needs.env;
    const willPass = (error: unknown): boolean =>
      error instanceof OwnerUnreachableError || error instanceof CatalogConflictError;
    let cause: unknown = timedOut(`the storage of disk ${this.name}`, this.needs.config.ioTimeoutMs);
    const tryUntilDeadline = async (): Promise<BlockDevice | undefined> => {
      while (!this.route && clock.nowMs() < deadlineMs)
        await finishesWithin(clock, deadlineMs - clock.nowMs(), this.findRoute());
      return this.route;
    };
    const route = await retry(clock, tryUntilDeadline, {
      giveUp: (error) => !willPass(error) && !isPatient,
      onFailure: (error) => void (cause = error),
      pauseMs: (_, error) => (this.route ? 0 : willPass(error) ? RETRY_MS : RETRY_AFTER_REFUSAL_MS),
      wake: this.routeFound,
    });
    if (!route) throw cause;
    return route;
  }

  /** When a request that begins to wait for a route now has waited long enough. */
  deadlineMs(): number {
    return this.needs.env.clock.nowMs() + Math.max(this.needs.config.ioTimeoutMs, SHORTEST_WAIT_MS);
  }

  /** Tries once to open the disk or to connect to its owner. */
  findRoute(): Promise<void> {
    const { opening, done } = this.attempt ?? this.startAttempt();
    this.openings.demand(opening);
    return done;
  }

  /**
   * Tries once to open the disk, after those that somebody waits for, unless another host has it by then.
   * @param known its entry, if the caller has just read that
   */
  openInBackground(known?: ClusterEntry): Promise<void> {
    return (this.attempt ?? this.startAttempt(known)).done;
  }

  /** Opens the disk if the catalog has left it to this host. It never takes the disk from another host. */
  async openIfOwn(): Promise<void> {
    const { record } = await this.read();
    const { phase } = this.state;
    const isLeaving = phase.kind === 'closing' && phase.change !== undefined;
    if (record.owner?.host === this.needs.membership.id && !this.owned && !isLeaving) await this.findRoute();
  }

  /** Reads most of the log of a disk that is about to be handed to this host. */
  async preload(): Promise<void> {
    const preloaded = (this.preloaded = await this.needs.engine.preload(await this.read()));
    this.needs.env.clock.after(PRELOAD_EXPIRES_MS, () => void preloaded?.discard().catch(ignore));
  }

  /**
   * Closes this host's epoch and leaves the disk to a host, which may be this one, or to nobody. No data is copied.
   * Clients' requests wait, and then go to the new owner.
   * @param check runs first, while the disk is still served, and may refuse
   * @param preloadNext has the next owner read the log ahead
   */
  release(
    to: string | null,
    check?: (owned: OwnedDisk) => Promise<void>,
    preloadNext?: () => Promise<void>,
  ): Promise<void> {
    const prepare = async (owned: OwnedDisk): Promise<void> => {
      await check?.(owned);
      await owned.control.stopDestaging();
      const isReopening = to === this.needs.membership.id && !this.state.isStopping;
      await (isReopening ? this.preload() : preloadNext?.())?.catch(ignore);
    };
    return this.ask((caller) => ({ kind: 'release', caller, to, prepare }));
  }

  /** Like `release`, but first lets the commands end that are running on the disk. So it is not for those commands. */
  releaseAfterCommands(...args: Parameters<HostDisk['release']>): Promise<void> {
    const { mostMs, partOfTimeout } = WAIT_FOR_COMMANDS;
    const limitMs = Math.min(mostMs, partOfTimeout * this.needs.config.ioTimeoutMs);
    return this.commands.after(limitMs, () => this.release(...args));
  }

  /** Resolves when the changes of ownership that have been asked for so far are over. */
  settled(): Promise<void> {
    return this.ask((caller) => ({ kind: 'settle', caller }));
  }

  /** From now on this host neither opens the disk nor forwards to it. If it is open, it is served until it is released. */
  stop(): void {
    this.dispatch({ kind: 'stop' });
    if (this.attempt) this.openings.leave(this.attempt.opening);
  }

  /**
   * Gives up a link that is dead or has no clients. While there are clients, it keeps a route even if they are idle,
   * because the link is how the owner knows that the disk is in use.
   */
  checkLink(): void {
    if (this.owned) return;
    const { phase } = this.state;
    const hasClients = this.writers.sessions.size > 0;
    const hasJustFailed = this.needs.env.clock.nowMs() - (this.failure?.atMs ?? -Infinity) < REOPEN_AFTER_MS;
    if (!this.route && hasClients && !hasJustFailed) this.findRoute().catch(ignore);
    if (phase.kind === 'forwarding' && (!hasClients || isLinkDead(this.needs, phase.link, phase.owner)))
      this.dropLink();
  }

  dropLink(): void {
    const { phase } = this.state;
    if (phase.kind === 'forwarding') this.dispatch({ kind: 'link-ended', link: phase.link });
  }

  private replaceLink(link: BlockDevice): void {
    if (this.route !== link) return;
    this.dropLink();
    this.checkLink();
  }

  private startAttempt(known?: ClusterEntry): { opening: Opening; done: Promise<void> } {
    const opening = { isDemanded: false };
    const done = this.ask((caller) => ({ kind: 'find-route', caller, opening, known })).finally(() => {
      this.attempt = undefined;
      this.openings.leave(opening);
    });
    return (this.attempt = { opening, done });
  }

  private ask(change: (caller: Caller) => Change): Promise<void> {
    return new Promise((resolve, reject) => this.dispatch(change({ resolve, reject })));
  }

  private dispatch(event: Event): void {
    if (this.events.push(event) > 1) return;
    for (; this.events.length > 0; this.events.shift()) {
      try {
        const { state, effects } = step(this.state, this.events[0]!);
        const { phase } = (this.state = state);
        this.owned = 'disk' in phase ? phase.disk : undefined;
        this.route = phase.kind === 'forwarding' ? phase.link : this.owned?.device;
        if (this.route) this.routeFound.notify();
        for (const effect of effects) this.carryOut(effect);
      } catch (error) {
        logBug(this.needs.env.logger, error, `disk ${this.name} may not be served by this host`);
      }
    }
  }

  private carryOut(effect: Effect): void {
    switch (effect.kind) {
      case 'close-link':
        return void effect.link.close();
      case 'drop-clients':
        return this.writers.drop((session) => effect.which === 'all' || session.peer !== undefined);
      case 'answer':
        return 'error' in effect ? effect.change.caller.reject(effect.error) : effect.change.caller.resolve();
      case 'refuse':
        return effect.change.caller.reject(this.refusal(effect.reason));
      default:
        this.run(effect).then(
          (result) => {
            this.dispatch(result);
            if (result.kind !== 'connected') return;
            const replacing = result.link.closed.then(() => this.replaceLink(result.link));
            void detach(this.needs.env, `replace the link of disk ${this.name}`, replacing);
          },
          (error: unknown) => this.dispatch({ kind: 'failed', id: effect.id, error }),
        );
    }
  }

  private async run(effect: SlowEffect): Promise<Result> {
    const { id } = effect;
    switch (effect.kind) {
      case 'resolve':
        return { kind: 'resolved', id, ...(await this.resolve(effect.change)), ...effect.change.opening };
      case 'connect': {
        const { change, owner } = effect;
        this.openings.leave(change.opening);
        const link = await this.dialler.dial(owner, this.writers.current.term);
        this.failure = undefined;
        return { kind: 'connected', id, owner, link };
      }
      case 'open-disk':
        return { kind: 'opened', id, disk: await this.open(id, effect.entry, effect.change.opening) };
      case 'prepare-handover':
        await effect.change.prepare(effect.disk);
        return { kind: 'done', id };
      case 'close-disk':
        await this.close(effect.disk, effect.to, effect.loss);
        return { kind: 'done', id };
    }
  }

  /** Finds out whether another living host owns the disk. If none does, it returns when this disk's turn to open has come. */
  private async resolve({ opening, known }: FindRoute): Promise<{ entry: ClusterEntry; owner?: string }> {
    const { id, members } = this.needs.membership;
    if (known) await this.openings.enter(opening, known);
    for (;;) {
      this.refuseIfStopping();
      const entry = await this.read();
      // A write that fails on the old route is sent again on the new one. It must not land there after newer writes of a
      // client that has reconnected meanwhile, so the new route is taken up only when all such writes have ended.
      while (this.writers.haveWritesUnderWay) await this.routeFound.wait(RETRY_MS);
      const owner = entry.record.owner?.host ?? id;
      if (owner !== id && !members.isGone(owner)) return { entry, owner };
      this.refuseIfStopping();
      // If the disk had to wait for its turn, another host may have taken it meanwhile, so the catalog is read again.
      if (!(await this.openings.enter(opening, entry))) return { entry };
    }
  }

  private async open(openId: number, entry: ClusterEntry, opening: Opening): Promise<OwnedDisk> {
    const { engine, env } = this.needs;
    const disk = this.name;
    try {
      const owned = await engine.open(entry, {
        preload: this.preloaded,
        onFenced: () => this.dispatch({ kind: 'lost', openId, loss: 'fenced' }),
        onBug: () => this.dispatch({ kind: 'lost', openId, loss: 'bug' }),
        whileWaiting: (wait) => this.openings.stepAside(opening, wait).then(() => this.refuseIfStopping()),
      });
      this.failure = undefined;
      if (entry.record.epochs.some((epoch) => !epoch.end)) engine.counts.takeovers++;
      const { dirtyBytes } = owned.control.status();
      env.logger.info({ disk, from: entry.record.owner?.host, dirtyBytes }, 'opened the disk');
      return owned;
    } catch (error) {
      if (error instanceof CatalogConflictError || this.state.isStopping) throw error;
      const message = errorMessage(error);
      const stack = isBug(error) ? (error as Error).stack : undefined;
      engine.counts.openFailures++;
      if (message !== this.failure?.message) env.logger.error({ disk, cause: message, stack }, 'cannot open the disk');
      this.failure = { message, atMs: env.clock.nowMs(), lacksReplica: error instanceof NoWholeReplicaError };
      // A bug would end the retries at once, but a guest's request should wait for the next opening as after any failure.
      throw isBug(error) ? new ForebayError(message, { cause: error }) : error;
    }
  }

  private async close({ control }: OwnedDisk, to: string | null, loss: Loss | undefined): Promise<void> {
    const { engine, env, membership } = this.needs;
    const disk = this.name;
    if (loss === 'fenced') {
      engine.counts.fencings++;
      env.logger.warn({ disk }, "another host has taken the disk over; closing its clients' connections");
    }
    // After a halt the catalog still names this host, and no other would open the disk. So this host opens it again.
    if (loss === 'bug')
      this.settled()
        .then(() => this.openInBackground())
        .catch(ignore);
    await control.close(to);
    if (loss) return;
    const isHandover = to !== null && to !== membership.id;
    if (isHandover) engine.counts.handovers++;
    env.logger.info({ disk, to }, isHandover ? 'handed the disk over' : 'closed the disk');
  }

  private async read(): Promise<ClusterEntry> {
    const entry = await this.needs.storage.readDisk(this.name);
    // Connections to a disk that was removed must not reach the next disk of the same name.
    if (entry.record.id !== (this.diskId ?? entry.record.id)) this.writers.drop(() => true);
    this.diskId = entry.record.id;
    this.writers.learn(entry.record.shared.writer);
    return entry;
  }

  private refuseIfStopping(): void {
    if (this.state.isStopping) throw this.refusal('stopping');
  }

  private refusal(reason: 'stopping' | 'not-owner'): ForebayError {
    const { id } = this.needs.membership;
    if (reason === 'stopping') return new ForebayError(`host ${id} is stopping`);
    return new ReplacedError(`host ${id} does not own disk ${this.name} now. Try again.`);
  }
}
