/** Offers snapshots as read-only NBD exports. Only a disk's owner can read them, so any other host forwards to it. */
import { NO_HISTORY, type History, type Snapshot } from '../catalog/snapshots.js';
import type { Connection, Export } from '../frontend/negotiation.js';
import { ConnectionLostError } from '../nbd/client.js';
import type { ForwardedDevice } from '../nbd/forwarded-device.js';
import { withoutUndecided } from '../snapshot/group-decisions.js';
import type { Storage } from '../storage/storage.js';
import { errorMessage, ForebayError, ignore, IoError } from '../util/errors.js';
import { retry } from '../util/retry.js';
import { repeat } from '../util/task.js';
import type { HostDisk } from './host-disk.js';
import { dialOwner, isLinkDead, type LinkNeeds } from './links.js';
import { Session, type Operation, type Send } from './session.js';

const DIAL_LIMIT_MS = 4000;
const RETRY_MS = 100;
const WATCH_EVERY_MS = 500;
/** This is no failure: the next attempt reads the snapshot on this host. */
const OPENED_HERE = new ForebayError('this host has become the owner');

/** A snapshot's id and, for a dirty bitmap, the id of the other snapshot. Unlike a name, an id is never used again. */
type Subject = readonly [id: string, otherId?: string];

export function readableSnapshots(storage: Storage, { snapshots }: History = NO_HISTORY): Promise<Snapshot[]> {
  return withoutUndecided(
    storage,
    snapshots.filter((it) => !it.isDeleting),
  );
}

/** The export `disk@name`, for a client. It has a dirty bitmap for each older snapshot. */
export async function exportSnapshot(
  needs: LinkNeeds & { readonly storage: Storage },
  disk: HostDisk,
  history: History | undefined,
  name: string,
): Promise<Export | undefined> {
  const snapshots = await readableSnapshots(needs.storage, history);
  const at = snapshots.findIndex((it) => it.name === name);
  if (at < 0) return undefined;
  const { id, sizeBytes } = snapshots[at]!;
  const attach = (subject: Subject) => (connection: Connection) => {
    const route = new SnapshotRoute(needs, disk, subject, connection);
    return new Session(sizeBytes, connection, (session, _, operation) => route.send(session, operation));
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

/** The export that an owner offers to another host's `SnapshotRoute`. */
export function exportSnapshotToPeer(disk: HostDisk, subject: Subject): Export {
  const { owned } = disk;
  if (!owned) throw new ForebayError(`this host does not own disk ${disk.name}`);
  const { snapshots } = owned.control;
  const device = snapshots.open(...subject);
  const send: Send = (session, _, operation) =>
    operation(device).catch((error: unknown) => {
      // A dropped link makes the other host send the request again, to the next owner.
      if (snapshots.isOver || disk.owned !== owned) session.drop();
      throw error;
    });
  const { sizeBytes } = device;
  return { name: disk.name, sizeBytes, isReadOnly: true, attach: (it) => new Session(sizeBytes, it, send) };
}

/** Takes one connection's requests to whichever host owns the disk. They only read, so any can be sent again. */
class SnapshotRoute {
  private link: Promise<ForwardedDevice> | undefined;

  constructor(
    private readonly needs: LinkNeeds,
    private readonly disk: HostDisk,
    private readonly subject: Subject,
    private readonly connection: Connection,
  ) {}

  /** Retries for as long as a request may wait for a route, unless the error comes from an owner that still has the disk. */
  send<T>(session: Session, operation: Operation<T>): Promise<T> {
    const { disk } = this;
    const { clock } = this.needs.env;
    let deadlineMs: number | undefined;
    let isOwnersAnswer = false;
    const attempt = async (): Promise<T> => {
      const { owned } = disk;
      isOwnersAnswer = false;
      if (!owned) {
        const link = await (this.link ??= this.dial());
        isOwnersAnswer = true;
        return operation(link);
      }
      const { snapshots } = owned.control;
      try {
        return await operation(snapshots.open(...this.subject));
      } finally {
        isOwnersAnswer = disk.owned === owned && !snapshots.isOver;
      }
    };
    return retry(clock, attempt, {
      pauseMs: () => RETRY_MS,
      giveUp: (error) => isOwnersAnswer && !(error instanceof ConnectionLostError),
      onFailure(error) {
        if (error === OPENED_HERE) return;
        if (session.isClosed || clock.nowMs() >= (deadlineMs ??= disk.deadlineMs()))
          throw new IoError('EIO', errorMessage(error));
      },
    });
  }

  private async dial(): Promise<ForwardedDevice> {
    const { disk, needs } = this;
    const { id } = needs.membership;
    let device: ForwardedDevice | undefined;
    try {
      const { owner } = await disk.reach();
      if (owner === id) throw OPENED_HERE;
      const name = `${[disk.name, ...this.subject].join('@')}/${id}/0`;
      const opened = (device = await dialOwner(needs, owner, name, DIAL_LIMIT_MS));
      const close = (): void => void opened.close().catch(ignore);
      const watch = repeat(needs.env, 'watch the link to a snapshot', WATCH_EVERY_MS, () =>
        isLinkDead(needs, opened, owner) ? close() : undefined,
      );
      void this.connection.closed.then(close);
      void opened.closed.then(() => {
        this.link = undefined;
        return watch.stop();
      });
      return opened;
    } finally {
      if (!device) this.link = undefined;
    }
  }
}
