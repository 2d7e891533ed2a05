/** Snapshots as NBD exports. Only a disk's owner can read them, so any other agent forwards. */
import { NO_HISTORY } from '../catalog/snapshots.js';
import type { History, Snapshot } from '../catalog/snapshots.js';
import { readOnly } from '../io/block-device.js';
import type { BlockDevice } from '../io/block-device.js';
import { repeat, sleep } from '../util/clock.js';
import { errorMessage, ForebayError, ignore, IoError } from '../util/errors.js';
import { ConnectionLostError } from '../nbd/client.js';
import type { ForwardedDevice } from '../nbd/forwarded-device.js';
import type { Connection, Export } from '../frontend/negotiation.js';
import type { HostDisk } from './host-disk.js';
import type { Host } from './host.js';
import { dialOwner, isLinkDead } from './links.js';
import { Session } from './session.js';
import type { Operation } from './session.js';
import type { Storage } from '../storage/storage.js';
import { withoutUndecided } from '../snapshot/group-decisions.js';
import type { SnapshotManager } from '../snapshot/manager.js';

const DIAL_LIMIT_MS = 4000;
const RETRY_MS = 100;
const WATCH_EVERY_MS = 500;

/** A snapshot's id, and for a bitmap that of the one that it is compared with. Ids are never used twice, as names are. */
type Subject = readonly [id: string, otherId?: string];

export function readableSnapshots(storage: Storage, { snapshots }: History = NO_HISTORY): Promise<Snapshot[]> {
  return withoutUndecided(
    storage,
    snapshots.filter((it) => !it.isDeleting),
  );
}

/** It has a dirty bitmap for each older snapshot. */
export async function exportSnapshot(
  host: Host,
  disk: HostDisk,
  history: History | undefined,
  name: string,
): Promise<Export | undefined> {
  const snapshots = await readableSnapshots(host.storage, history);
  const at = snapshots.findIndex((it) => it.name === name);
  if (at < 0) return undefined;
  const { id, sizeBytes } = snapshots[at]!;
  const attach = (subject: Subject) => (connection: Connection) => {
    const route = new SnapshotRoute(host, disk, subject, connection);
    return new Session(sizeBytes, connection, (session, _, operation) => route.carry(session, operation));
  };
  await disk.reach();
  return {
    name: `${disk.name}@${name}`,
    sizeBytes,
    isReadOnly: true,
    attach: attach([id]),
    bitmaps: new Map(snapshots.slice(0, at).map((older) => [older.name, attach([id, older.id])])),
  };
}

export function exportSnapshotToPeer(disk: HostDisk, subject: Subject): Export {
  const { owned } = disk;
  if (!owned) throw new ForebayError(`this host does not own disk ${disk.name}`);
  const device = open(owned.keeper, subject);
  const carry = <T>(session: Session, _: boolean, operation: Operation<T>): Promise<T> =>
    operation(device).catch((error: unknown) => {
      // So that the peer asks the next owner.
      if (owned.keeper.isOver || disk.owned !== owned) session.drop();
      throw error;
    });
  const { sizeBytes } = device;
  return { name: disk.name, sizeBytes, isReadOnly: true, attach: (it) => new Session(sizeBytes, it, carry) };
}

function open({ views }: SnapshotManager, [id, otherId]: Subject): BlockDevice {
  return readOnly(otherId === undefined ? views.device(id) : views.bitmap(id, otherId));
}

/** Takes one connection's requests to whichever host owns the disk. They change nothing, so any can be sent again. */
class SnapshotRoute {
  private link: Promise<ForwardedDevice | undefined> | undefined;

  constructor(
    private readonly host: Host,
    private readonly disk: HostDisk,
    private readonly subject: Subject,
    private readonly connection: Connection,
  ) {}

  async carry<T>(session: Session, operation: Operation<T>): Promise<T> {
    const { disk, host } = this;
    for (let deadlineMs: number | undefined; ; await sleep(host.env.clock, RETRY_MS)) {
      const { owned } = disk;
      let isFinal = false;
      try {
        const device = owned ? open(owned.keeper, this.subject) : await (this.link ??= this.dial());
        isFinal = !owned;
        if (device) return await operation(device);
      } catch (error) {
        isFinal = owned ? disk.owned === owned && !owned.keeper.isOver : isFinal;
        if (isFinal && !(error instanceof ConnectionLostError)) throw error;
        if (session.isClosed || host.env.clock.nowMs() >= (deadlineMs ??= disk.deadlineMs()))
          throw new IoError('EIO', errorMessage(error));
      }
    }
  }

  /** Gives nothing if this host has become the owner. */
  private async dial(): Promise<ForwardedDevice | undefined> {
    const { disk, host } = this;
    let device: ForwardedDevice | undefined;
    try {
      const { owner } = await disk.reach();
      if (owner === host.id) return undefined;
      const name = `${[disk.name, ...this.subject].join('@')}/${host.id}/0`;
      const opened = (device = await dialOwner(host, owner, name, DIAL_LIMIT_MS));
      const close = (): void => void opened.close().catch(ignore);
      const stop = repeat(host.env.clock, WATCH_EVERY_MS, () =>
        isLinkDead(host, opened, owner) ? close() : undefined,
      );
      void this.connection.closed.then(close);
      void opened.closed.then(() => (stop(), (this.link = undefined)));
      return opened;
    } finally {
      if (!device) this.link = undefined;
    }
  }
}
