import { CatalogConflictError } from '../catalog/catalog.js';
import type { BlockDevice } from '../io/block-device.js';
import { finishesWithin, Condition } from '../util/clock.js';
import { errorMessage, ForebayError, ignore } from '../util/errors.js';
import { timedOut } from '../util/call-limiter.js';
import { Semaphore } from '../util/parallel.js';
import type { ForwardedDevice } from '../nbd/forwarded-device.js';
import type { Host } from './host.js';
import { Dialler, isLinkDead, OwnerUnreachableError } from './links.js';
import { Router } from './router.js';
import type { ClusterEntry } from '../storage/storage.js';
import type { Opening } from './opening-queue.js';
import { prepareForOwning, OwnedDisk } from '../engine/owned-disk.js';
import type { Preparation } from '../engine/owned-disk.js';
import { Writers } from './writers.js';

const HEAD_START_LAPSES_MS = 10_000;
const REOPEN_AFTER_MS = 10_000;
const RETRY_MS = 20;
const RETRY_AFTER_REFUSAL_MS = 1000;

/** A cluster's disk on one host, which either owns it, forwards to its owner, or has nothing to do with it now. */
export class HostDisk {
  owned: OwnedDisk | undefined;
  /** Why this host last failed to open it. */
  failure: { message: string; atMs: number } | undefined;
  readonly writers: Writers;
  readonly router: Router;
  private link: { device: ForwardedDevice; owner: string } | undefined;
  /** Changes of ownership happen one at a time. */
  private readonly changes = new Semaphore();
  private routing: { opening: Opening; done: Promise<void> } | undefined;
  private readonly routed: Condition;
  private readonly dialler: Dialler;
  private diskId: string | undefined;
  private prepared: Preparation | undefined;
  private isReleasing = false;
  private isShut = false;

  constructor(
    private readonly host: Host,
    readonly name: string,
  ) {
    this.writers = new Writers(
      host,
      () => this.read(),
      () => this.dropLink(),
    );
    this.router = new Router(host, this);
    this.dialler = new Dialler(host, name);
    this.routed = new Condition(host.env.clock);
  }

  /** Where requests go now: the disk itself, or the link to its owner. */
  get route(): BlockDevice | undefined {
    return this.owned?.disk ?? this.link?.device;
  }

  get isForwarding(): boolean {
    return this.link !== undefined;
  }

  /** Returns the owner once requests can reach it. A disk that has none that lives is taken over. */
  async reach(): Promise<{ owner: string; sizeBytes: number }> {
    const { sizeBytes } = await this.awaitRoute(this.deadlineMs(), false);
    return { owner: this.link?.owner ?? this.host.id, sizeBytes };
  }

  /** Opens the disk if the catalog has left it to this host, and never takes it from another. */
  async openIfOwn(): Promise<void> {
    const entry = await this.read();
    if (entry.record.owner?.host === this.host.id && !this.owned && !this.isReleasing) await this.findRoute();
  }

  /** Called often. Gives up a link that is idle or dead, and keeps one while there are clients, so that they count. */
  checkLink(): void {
    const { link, host } = this;
    const hasJustFailed = host.env.clock.nowMs() - (this.failure?.atMs ?? -Infinity) < REOPEN_AFTER_MS;
    if (!this.route && this.writers.sessions.size > 0 && !hasJustFailed) this.findRoute().catch(ignore);
    if (!link) return;
    if (this.writers.sessions.size === 0 || isLinkDead(host, link.device, link.owner)) this.dropLink();
  }

  /**
   * Closes this host's epoch and leaves the disk to a host, which may be this one, or to nobody. No data is copied.
   * Clients' requests wait, and then go to the new owner.
   * @param check may refuse
   * @param tellNext gives the next owner its head start
   */
  release(
    nextHost: string | null,
    check?: (owned: OwnedDisk) => Promise<void>,
    tellNext?: () => Promise<void>,
  ): Promise<void> {
    return this.changes.take(async () => {
      const { owned } = this;
      if (!owned) throw new ForebayError(`host ${this.host.id} does not own disk ${this.name} now. Try again.`);
      await check?.(owned);
      await owned.disk.stopDestaging();
      await (nextHost === this.host.id && !this.isShut ? this.prepare() : tellNext?.())?.catch(ignore);
      this.owned = undefined;
      this.isReleasing = true;
      this.writers.drop((session) => session.peer !== undefined);
      await owned.end(nextHost).finally(() => (this.isReleasing = false));
      if (nextHost !== null && nextHost !== this.host.id) this.host.counts.handovers++;
      this.host.env.logger.info({ disk: this.name, to: nextHost }, 'handed the disk over');
    });
  }

  /** Reads most of the log of a disk that is about to be handed to this host. */
  async prepare(): Promise<void> {
    const prepared = (this.prepared = await prepareForOwning(this.host, await this.read()));
    this.host.env.clock.after(HEAD_START_LAPSES_MS, () => void prepared?.preloaded.discard());
  }

  /** Resolves when the changes of ownership that have begun are over. */
  settled(): Promise<void> {
    return this.changes.take(() => Promise.resolve());
  }

  /** From now on this host neither opens the disk nor forwards to it. */
  shut(): void {
    this.isShut = true;
    if (this.routing) this.host.openings.leave(this.routing.opening);
    this.dropLink();
  }

  /** Tries once to open the disk or to connect to its owner. */
  findRoute(): Promise<void> {
    const { opening, done } = this.routing ?? this.startRouting();
    this.host.openings.demand(opening);
    return done;
  }

  /**
   * Tries once to open the disk, after those that somebody waits for, unless another host has it by then.
   * @param known its entry, if the caller has just read that
   */
  openInBackground(known?: ClusterEntry): Promise<void> {
    return (this.routing ?? this.startRouting(known)).done;
  }

  dropLink(): void {
    const { link } = this;
    this.link = undefined;
    void link?.device.close();
  }

  /** @param isPatient goes on after this host has failed to open the disk, since another one may succeed */
  async awaitRoute(deadlineMs: number, isPatient: boolean): Promise<BlockDevice> {
    const { clock } = this.host.env;
    let cause: unknown = timedOut(`the storage of disk ${this.name}`, this.host.config.ioTimeoutMs);
    while (!this.route) {
      if (clock.nowMs() >= deadlineMs) throw cause;
      try {
        await finishesWithin(clock, deadlineMs - clock.nowMs(), this.findRoute());
      } catch (error) {
        const isPassing = error instanceof OwnerUnreachableError || error instanceof CatalogConflictError;
        if (!isPassing && !isPatient) throw error;
        cause = error;
        await this.routed.wait(isPassing ? RETRY_MS : RETRY_AFTER_REFUSAL_MS);
      }
    }
    return this.route;
  }

  deadlineMs(): number {
    // A takeover has to fit, however short the I/O timeout is.
    return this.host.env.clock.nowMs() + Math.max(this.host.config.ioTimeoutMs, 15_000);
  }

  private async read(): Promise<ClusterEntry> {
    const entry = await this.host.storage.readDisk(this.name);
    // Connections to a disk that was removed must not reach the next one of its name.
    if (entry.record.id !== (this.diskId ?? entry.record.id)) this.writers.drop(() => true);
    this.diskId = entry.record.id;
    this.writers.learn(entry.record.shared.writer);
    return entry;
  }

  private startRouting(known?: ClusterEntry): { opening: Opening; done: Promise<void> } {
    const opening = { isDemanded: false };
    const done = this.changes
      .take(() => this.openOrDial(opening, known))
      .finally(() => {
        this.routing = undefined;
        this.host.openings.leave(opening);
      });
    return (this.routing = { opening, done });
  }

  private async openOrDial(opening: Opening, known?: ClusterEntry): Promise<void> {
    const { id, members, openings } = this.host;
    if (this.route) return;
    if (known && !this.isShut) await openings.enter(opening, known);
    this.refuseIfShut();
    const entry = await this.read();
    // Such a write is sent again when it fails. Its client may have left, and by then have overwritten it.
    while (this.writers.haveWritesUnderWay) await this.routed.wait(RETRY_MS);
    const owner = entry.record.owner?.host ?? id;
    if (owner === id || members.isGone(owner)) {
      this.refuseIfShut();
      // While the disk waited for its turn, another host may have taken it, or its owner may have come back.
      if (await openings.enter(opening, entry)) return this.openOrDial(opening);
      await this.open(entry, opening);
    } else if (opening.isDemanded) {
      openings.leave(opening);
      await this.dial(owner);
    }
    this.routed.notify();
  }

  private refuseIfShut(): void {
    if (this.isShut) throw new ForebayError(`host ${this.host.id} is stopping`);
  }

  private async open(entry: ClusterEntry, opening: Opening): Promise<void> {
    const { clock, logger } = this.host.env;
    const disk = this.name;
    let owned: OwnedDisk | undefined;
    let isFenced = false;
    const onFenced = (): void => {
      isFenced = true;
      if (!owned || this.owned !== owned) return;
      this.host.counts.fencings++;
      logger.warn({ disk }, "another host has taken the disk over; closing its clients' connections");
      this.owned = undefined;
      this.writers.drop(() => true);
      owned.end(null).catch(ignore);
    };
    const whileWaiting = (wait: Promise<void>): Promise<void> =>
      this.host.openings.stepAside(opening, wait).then(() => this.refuseIfShut());
    try {
      this.owned = owned = await OwnedDisk.begin(this.host, entry, onFenced, this.prepared, whileWaiting);
    } catch (error) {
      if (error instanceof CatalogConflictError || this.isShut) throw error;
      const message = errorMessage(error);
      this.host.counts.openFailures++;
      if (message !== this.failure?.message) logger.error({ disk, cause: message }, 'cannot open the disk');
      this.failure = { message, atMs: clock.nowMs() };
      throw error;
    }
    this.failure = undefined;
    owned.keeper.start();
    if (entry.record.epochs.some((epoch) => !epoch.end)) this.host.counts.takeovers++;
    logger.info(
      { disk, from: entry.record.owner?.host, dirtyBytes: owned.disk.status().dirtyBytes },
      'opened the disk',
    );
    if (isFenced) onFenced();
  }

  private async dial(owner: string): Promise<void> {
    const { term } = this.writers.current;
    const device = await this.dialler.dial(owner, term);
    if (term !== this.writers.current.term) return device.close();
    this.link = { device, owner };
    this.failure = undefined;
    void device.closed.then(() => {
      if (this.link?.device !== device) return;
      this.link = undefined;
      this.checkLink();
    });
  }
}
