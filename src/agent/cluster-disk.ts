import { CatalogConflictError } from '../catalog/catalog.js';
import type { BlockDevice } from '../io/block-device.js';
import { finishesWithin, Signal } from '../io/clock.js';
import { errorMessage, ForebayError, ignore, IoError } from '../io/errors.js';
import { timedOut } from '../io/gate.js';
import { Turns } from '../io/parallel.js';
import { ConnectionLostError } from '../nbd/client.js';
import type { ForwardedDevice } from '../nbd/forwarded-device.js';
import type { Export } from '../nbd/negotiation.js';
import { Meter } from './balance/meter.js';
import type { Host } from './host.js';
import { dialOwner, isLinkDead } from './peers.js';
import { Session } from './session.js';
import type { Carrier, Operation } from './session.js';
import { beingRestored } from './snapshots/restoration.js';
import type { ClusterEntry } from './storage.js';
import { prepareForOwning, Tenure } from './tenure.js';
import type { Preparation } from './tenure.js';
import { WriteOrder } from './write-order.js';
import { Writers } from './writers.js';

/** Short at first, so that a paused owner delays no takeover; then longer, for one that is only slow. */
const DIAL_LIMIT_MS = { first: 500, most: 4000 };
const HEAD_START_LAPSES_MS = 10_000;
const REOPEN_AFTER_MS = 10_000;
const RETRY_MS = 20;
const RETRY_AFTER_REFUSAL_MS = 1000;

/** The owner is alive, or not yet known to have failed, and does not answer. */
class OwnerUnreachableError extends ForebayError {}

/** A cluster's disk on one host, which either owns it, forwards to its owner, or has nothing to do with it now. */
export class ClusterDisk {
  tenure: Tenure | undefined;
  /** Why this host last failed to open it. */
  failure: { message: string; atMs: number } | undefined;
  /** Whether a write was forwarded since this was last cleared. */
  forwardedWrite = false;
  /** Whether a remote client has connected, as this host's only one, since this was last cleared. */
  hasNewcomer = false;
  readonly writers: Writers;
  readonly meter: Meter;
  private link: { device: ForwardedDevice; owner: string } | undefined;
  /** Changes of ownership happen one at a time. */
  private readonly changes = new Turns();
  private routing: Promise<void> | undefined;
  private readonly routed: Signal;
  private readonly order = new WriteOrder();
  private diskId: string | undefined;
  private dialLimitMs = DIAL_LIMIT_MS.first;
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
    this.meter = new Meter(host.env.clock);
    this.routed = new Signal(host.env.clock);
  }

  private get route(): BlockDevice | undefined {
    return this.tenure?.disk ?? this.link?.device;
  }

  /** Returns the owner once requests can reach it. A disk that has none that lives is taken over. */
  async reach(): Promise<{ owner: string; sizeBytes: number }> {
    const { sizeBytes } = await this.awaitRoute(this.deadlineMs(), false);
    return { owner: this.link?.owner ?? this.host.id, sizeBytes };
  }

  async exportToClient(): Promise<Export> {
    const { sizeBytes } = await this.reach();
    const carry: Carrier = (session, isWrite, operation) => this.carry(session, isWrite, operation);
    return {
      name: this.name,
      sizeBytes,
      attach: (connection) => {
        this.tenure?.disk.prime();
        this.hasNewcomer ||= connection.isRemote && ![...this.writers.sessions].some((it) => it.peer === undefined);
        return this.writers.add(Object.assign(new Session(sizeBytes, connection, carry), { meter: this.meter }));
      },
    };
  }

  /** Forwarded requests go to the tenure that they were meant for or nowhere. They are never forwarded again. */
  async exportToPeer(peer: string, term: number): Promise<Export> {
    const entry = await this.read();
    if (entry.record.owner?.host === this.host.id && !this.tenure && !this.isReleasing) await this.findRoute();
    const { tenure, writers } = this;
    if (!tenure) throw new ForebayError(`host ${this.host.id} does not own disk ${this.name}`);
    const carry: Carrier = (session, isWrite, operation) => {
      const isCurrent = !isWrite || (term === writers.current.term && writers.admit(session));
      if (!isCurrent || this.tenure !== tenure) session.drop();
      if (session.isClosed) return Promise.reject(dropped());
      return tenure.keeper.restoration.isBarring ? Promise.reject(beingRestored(this.name)) : operation(tenure.disk);
    };
    const { sizeBytes } = tenure.disk;
    return {
      name: this.name,
      sizeBytes,
      attach: (connection) => {
        writers.drop((session) => session.peer === peer);
        return writers.add(new Session(sizeBytes, connection, carry, peer));
      },
    };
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
    check?: (tenure: Tenure) => Promise<void>,
    tellNext?: () => Promise<void>,
  ): Promise<void> {
    return this.changes.take(async () => {
      const { tenure } = this;
      if (!tenure) throw new ForebayError(`host ${this.host.id} does not own disk ${this.name} now. Try again.`);
      await check?.(tenure);
      await tenure.disk.stopDestaging();
      await (nextHost === this.host.id && !this.isShut ? this.prepare() : tellNext?.())?.catch(ignore);
      this.tenure = undefined;
      this.isReleasing = true;
      this.writers.drop((session) => session.peer !== undefined);
      await tenure.end(nextHost).finally(() => (this.isReleasing = false));
      if (nextHost !== null && nextHost !== this.host.id) this.host.counts.handovers++;
      this.host.env.logger.info({ disk: this.name, to: nextHost }, 'handed the disk over');
    });
  }

  /** Reads most of the log of a disk that is about to be handed to this host. */
  async prepare(): Promise<void> {
    const prepared = (this.prepared = await prepareForOwning(this.host, await this.read()));
    this.host.env.clock.after(HEAD_START_LAPSES_MS, () => void prepared?.headStart.discard());
  }

  /** Resolves when the changes of ownership that have begun are over. */
  settled(): Promise<void> {
    return this.changes.take(() => Promise.resolve());
  }

  /** From now on this host neither opens the disk nor forwards to it. */
  shut(): void {
    this.isShut = true;
    this.dropLink();
  }

  /** Tries once to open the disk or to connect to its owner. */
  findRoute(): Promise<void> {
    return (this.routing ??= this.changes
      .take(async () => {
        if (this.route) return;
        if (this.isShut) throw new ForebayError(`host ${this.host.id} is stopping`);
        const entry = await this.read();
        // Such a write is sent again when it fails. Its client may have left, and by then have overwritten it.
        while (this.writers.haveWritesUnderWay) await this.routed.wait(RETRY_MS);
        const owner = entry.record.owner?.host ?? this.host.id;
        await (owner === this.host.id || this.host.members.isGone(owner) ? this.open(entry) : this.dial(owner));
        this.routed.notify();
      })
      .finally(() => (this.routing = undefined)));
  }

  dropLink(): void {
    const { link } = this;
    this.link = undefined;
    void link?.device.close();
  }

  private async carry<T>(session: Session, isWrite: boolean, operation: Operation<T>): Promise<T> {
    const { order } = this;
    const write = isWrite ? order.arrive() : 0;
    if (isWrite && session.term === undefined) {
      const { env, config } = this.host;
      const isClaimed = await finishesWithin(env.clock, config.ioTimeoutMs, this.writers.claim(session));
      if (!isClaimed) throw timedOut('the catalog', config.ioTimeoutMs);
      // Its client may have closed this connection meanwhile, and gone on through another.
      if (order.isOvertaken(write) && (await session.connection.hasLeft())) session.drop();
    }
    for (let deadlineMs: number | undefined; !session.isClosed;) {
      const { route } = this;
      if (!route || (isWrite && order.hasWaiting)) {
        const routing = this.awaitRoute((deadlineMs ??= this.deadlineMs()), true);
        await (isWrite ? order.wait(write, routing) : routing);
        continue;
      }
      if (this.tenure?.keeper.restoration.isBarring) throw beingRestored(this.name);
      if (isWrite && this.link) this.forwardedWrite = true;
      if (isWrite) session.writesUnderWay++;
      order.send(write);
      try {
        return await operation(route);
      } catch (error) {
        if (route !== this.route) continue;
        if (!(error instanceof ConnectionLostError && this.link)) throw error;
        this.dropLink();
      } finally {
        if (isWrite) session.writesUnderWay--;
      }
    }
    throw dropped();
  }

  /** @param isPatient goes on after this host has failed to open the disk, since another one may succeed */
  private async awaitRoute(deadlineMs: number, isPatient: boolean): Promise<BlockDevice> {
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

  private async open(entry: ClusterEntry): Promise<void> {
    const { clock, logger } = this.host.env;
    const disk = this.name;
    let tenure: Tenure | undefined;
    let isFenced = false;
    const onFenced = (): void => {
      isFenced = true;
      if (!tenure || this.tenure !== tenure) return;
      this.host.counts.fencings++;
      logger.warn({ disk }, "another host has taken the disk over; closing its clients' connections");
      this.tenure = undefined;
      this.writers.drop(() => true);
      tenure.end(null).catch(ignore);
    };
    try {
      this.tenure = tenure = await Tenure.begin(this.host, entry, onFenced, this.prepared);
    } catch (error) {
      if (error instanceof CatalogConflictError) throw error;
      const message = errorMessage(error);
      this.host.counts.openFailures++;
      if (message !== this.failure?.message) logger.error({ disk, cause: message }, 'cannot open the disk');
      this.failure = { message, atMs: clock.nowMs() };
      throw error;
    }
    this.failure = undefined;
    tenure.keeper.start();
    if (entry.record.epochs.some((epoch) => !epoch.end)) this.host.counts.takeovers++;
    logger.info(
      { disk, from: entry.record.owner?.host, dirtyBytes: tenure.disk.status().dirtyBytes },
      'opened the disk',
    );
    if (isFenced) onFenced();
  }

  private async dial(owner: string): Promise<void> {
    const { env, id } = this.host;
    const { term } = this.writers.current;
    const startedMs = env.clock.nowMs();
    let device: ForwardedDevice;
    try {
      device = await dialOwner(this.host, owner, `${this.name}/${id}/${term}`, this.dialLimitMs);
      this.dialLimitMs = DIAL_LIMIT_MS.first;
    } catch (error) {
      if (env.clock.nowMs() - startedMs >= this.dialLimitMs / 2)
        this.dialLimitMs = Math.min(this.dialLimitMs + DIAL_LIMIT_MS.first, DIAL_LIMIT_MS.most);
      throw new OwnerUnreachableError(
        `cannot reach host ${owner}, which owns disk ${this.name}: ${errorMessage(error)}. Check its --advertise.`,
      );
    }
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

function dropped(): IoError {
  return new IoError('EIO', 'the connection was closed');
}
