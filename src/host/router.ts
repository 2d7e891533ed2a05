import { CatalogAbsentError } from '../catalog/identity.js';
import { finishesWithin, sleep } from '../util/clock.js';
import { ForebayError, IoError } from '../util/errors.js';
import { timedOut } from '../util/call-limiter.js';
import { ConnectionLostError } from '../nbd/client.js';
import type { Export } from '../frontend/negotiation.js';
import { Meter } from '../util/meter.js';
import type { HostDisk } from './host-disk.js';
import type { Host } from './host.js';
import { Session } from './session.js';
import type { Carrier, Operation } from './session.js';
import { beingRestored } from '../copy/restore.js';
import { WriteOrder } from './write-order.js';

const CATALOG_RETRY_MS = 250;

/** Takes each request for a cluster's disk to wherever that is open: here, or at its owner. */
export class Router {
  /** Whether a write was forwarded since this was last cleared. */
  forwardedWrite = false;
  /** Whether a remote client has connected, as this host's only one, since this was last cleared. */
  hasNewcomer = false;
  readonly meter: Meter;
  private readonly order = new WriteOrder();

  constructor(
    private readonly host: Host,
    private readonly disk: HostDisk,
  ) {
    this.meter = new Meter(host.env.clock);
  }

  async exportToClient(): Promise<Export> {
    const { disk } = this;
    const { sizeBytes } = await disk.reach();
    const carry: Carrier = (session, isWrite, operation) => this.carry(session, isWrite, operation);
    return {
      name: disk.name,
      sizeBytes,
      attach: (connection) => {
        this.hasNewcomer ||= connection.isRemote && disk.writers.clients.length === 0;
        return disk.writers.add(new Session(sizeBytes, connection, carry, { meter: this.meter }));
      },
    };
  }

  /** Forwarded requests go to the tenure that they were meant for or nowhere. They are never forwarded again. */
  async exportToPeer(peer: string, term: number): Promise<Export> {
    const { disk } = this;
    await disk.openIfOwn();
    const { owned, writers } = disk;
    if (!owned) throw new ForebayError(`host ${this.host.id} does not own disk ${disk.name}`);
    const carry: Carrier = (session, isWrite, operation) => {
      const isCurrent = !isWrite || (term === writers.current.term && writers.admit(session));
      if (!isCurrent || disk.owned !== owned) session.drop();
      if (session.isClosed) return Promise.reject(dropped());
      return owned.keeper.restoration.isBarring ? Promise.reject(beingRestored(disk.name)) : operation(owned.disk);
    };
    const { sizeBytes } = owned.disk;
    return {
      name: disk.name,
      sizeBytes,
      attach: (connection) => {
        writers.drop((session) => session.peer === peer);
        return writers.add(new Session(sizeBytes, connection, carry, { peer }));
      },
    };
  }

  /** A catalog that is not mounted is waited for like one that hangs, since the guest would not try again. */
  private async claim(session: Session): Promise<void> {
    const { config, env } = this.host;
    for (const untilMs = env.clock.nowMs() + config.ioTimeoutMs; ; await sleep(env.clock, CATALOG_RETRY_MS)) {
      try {
        return await this.disk.writers.claim(session);
      } catch (error) {
        if (!(error instanceof CatalogAbsentError) || env.clock.nowMs() + CATALOG_RETRY_MS >= untilMs) throw error;
      }
    }
  }

  private async carry<T>(session: Session, isWrite: boolean, operation: Operation<T>): Promise<T> {
    const { disk, order } = this;
    const write = isWrite ? order.arrive() : 0;
    if (isWrite && session.term === undefined) {
      const { env, config } = this.host;
      const isClaimed = await finishesWithin(env.clock, config.ioTimeoutMs, this.claim(session));
      if (!isClaimed) throw timedOut('the catalog', config.ioTimeoutMs);
      // Its client may have closed this connection meanwhile, and gone on through another.
      if (order.isOvertaken(write) && (await session.connection.hasLeft())) session.drop();
    }
    for (let deadlineMs: number | undefined; !session.isClosed;) {
      const { route } = disk;
      if (!route || (isWrite && order.hasWaiting)) {
        const routing = disk.awaitRoute((deadlineMs ??= disk.deadlineMs()), true);
        await (isWrite ? order.wait(write, routing) : routing);
        // It may have timed out just before the last route ended, and a later write have succeeded there.
        if (isWrite && order.isOutdone(write) && (await session.connection.mayHaveLeft())) session.drop();
        continue;
      }
      if (disk.owned?.keeper.restoration.isBarring) throw beingRestored(disk.name);
      if (isWrite && disk.isForwarding) this.forwardedWrite = true;
      if (isWrite) session.writesUnderWay++;
      order.send(write);
      try {
        const result = await operation(route);
        order.answer(write);
        return result;
      } catch (error) {
        if (route !== disk.route) continue;
        if (!(error instanceof ConnectionLostError && disk.isForwarding)) throw error;
        disk.dropLink();
      } finally {
        if (isWrite) session.writesUnderWay--;
      }
    }
    throw dropped();
  }
}

function dropped(): IoError {
  return new IoError('EIO', 'the connection was closed');
}
