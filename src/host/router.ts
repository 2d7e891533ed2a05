import { CatalogAbsentError } from '../catalog/identity.js';
import { beingRestored } from '../copy/restore.js';
import type { OwnedDisk } from '../engine/control.js';
import type { Export } from '../frontend/negotiation.js';
import type { BlockDevice } from '../io/block-device.js';
import { ConnectionLostError } from '../nbd/client.js';
import { timedOut } from '../util/call-limiter.js';
import { finishesWithin, type Clock } from '../util/clock.js';
import { IoError } from '../util/errors.js';
import { Meter } from '../util/meter.js';
import { retry } from '../util/retry.js';
import { Session, type Operation, type Send } from './session.js';
import { WriteOrder } from './write-order.js';
import type { Writers } from './writers.js';

const CATALOG_RETRY_MS = 250;

/** What the router needs to know about where its disk is. `HostDisk` describes each member. */
interface RoutedDisk {
  readonly name: string;
  readonly writers: Writers;
  readonly owned: OwnedDisk | undefined;
  readonly route: BlockDevice | undefined;
  readonly isForwarding: boolean;
  awaitRoute(deadlineMs: number, isPatient: boolean): Promise<BlockDevice>;
  deadlineMs(): number;
  dropLink(): void;
}

/**
 * Takes each request for a cluster's disk to wherever the disk is open: here, or at its owner. While the disk changes
 * hands, requests wait here, so that the client notices only a pause.
 */
export class Router {
  /** Set by each forwarded write. `Following` clears it, and asks for the disk. */
  hasForwardedWrite = false;
  /** Set when a client on another machine connects while this host has no other client. `Following` clears it. */
  hasNewRemoteClient = false;
  /** Counts the requests of this host's own clients. */
  readonly meter: Meter;
  private readonly order = new WriteOrder();

  constructor(
    private readonly clock: Clock,
    private readonly config: { readonly ioTimeoutMs: number },
    private readonly disk: RoutedDisk,
  ) {
    this.meter = new Meter(clock);
  }

  exportToClient(sizeBytes: number): Export {
    const { name, writers } = this.disk;
    const send: Send = (session, isWrite, operation) => this.send(session, isWrite, operation);
    return {
      name,
      sizeBytes,
      attach: (connection) => {
        this.hasNewRemoteClient ||= connection.isRemote && writers.clients.length === 0;
        return writers.add(new Session(sizeBytes, connection, send, { meter: this.meter }));
      },
    };
  }

  /**
   * For a host that forwards to this one. Its requests go to this opening of the disk or nowhere: they are never
   * forwarded a second time. When the disk leaves, the connection is dropped, and that host looks for the new owner.
   * @param term the writer term in which that host made the link
   */
  exportToPeer(owned: OwnedDisk, peer: string, term: number): Export {
    const { disk } = this;
    const { name, writers } = disk;
    const { device, control } = owned;
    const send: Send = (session, isWrite, operation) => {
      const isCurrent = !isWrite || (term === writers.current.term && writers.admit(session));
      if (!isCurrent || disk.owned !== owned) session.drop();
      if (session.isClosed) return Promise.reject(dropped());
      return control.copies.isRestoring ? Promise.reject(beingRestored(name)) : operation(device);
    };
    return {
      name,
      sizeBytes: device.sizeBytes,
      attach: (connection) => {
        writers.drop((session) => session.peer === peer);
        return writers.add(new Session(device.sizeBytes, connection, send, { peer }));
      },
    };
  }

  private async send<T>(session: Session, isWrite: boolean, operation: Operation<T>): Promise<T> {
    const { disk, order } = this;
    const write = isWrite ? order.arrive() : 0;
    if (isWrite && session.term === undefined) {
      const { ioTimeoutMs } = this.config;
      const isInTime = await finishesWithin(this.clock, ioTimeoutMs, this.becomeWriter(session));
      if (!isInTime) throw timedOut('the catalog', ioTimeoutMs);
      // The client may have closed this connection during that wait, and gone on writing through another one.
      if (order.isOvertaken(write) && (await session.connection.hasLeft())) session.drop();
    }
    for (let deadlineMs: number | undefined; !session.isClosed;) {
      const { route } = disk;
      if (!route || (isWrite && order.hasWaiting)) {
        const routing = disk.awaitRoute((deadlineMs ??= disk.deadlineMs()), true);
        await (isWrite ? order.wait(write, routing) : routing);
        // This write may have timed out on the old route just before a later one succeeded there. If its client has given
        // up on it, sending it again would put old data over new.
        if (isWrite && order.isSuperseded(write) && (await session.connection.mayHaveLeft())) session.drop();
        continue;
      }
      if (disk.owned?.control.copies.isRestoring) throw beingRestored(disk.name);
      if (isWrite && disk.isForwarding) this.hasForwardedWrite = true;
      if (isWrite) session.writesUnderWay++;
      order.send(write);
      try {
        const result = await operation(route);
        order.answer(write);
        return result;
      } catch (error) {
        // A request that failed because its route ended is sent again on the next route.
        if (route !== disk.route) continue;
        if (!(error instanceof ConnectionLostError && disk.isForwarding)) throw error;
        disk.dropLink();
      } finally {
        if (isWrite) session.writesUnderWay--;
      }
    }
    throw dropped();
  }

  /** A catalog that is not mounted is waited for like one that hangs, because a guest does not repeat a failed write. */
  private becomeWriter(session: Session): Promise<void> {
    const { clock } = this;
    const untilMs = clock.nowMs() + this.config.ioTimeoutMs;
    return retry(clock, () => this.disk.writers.becomeWriter(session), {
      giveUp: (error) => !(error instanceof CatalogAbsentError) || clock.nowMs() + CATALOG_RETRY_MS >= untilMs,
      pauseMs: () => CATALOG_RETRY_MS,
    });
  }
}

function dropped(): IoError {
  return new IoError('EIO', 'the connection was closed');
}
