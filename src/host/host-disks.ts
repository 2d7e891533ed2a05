import type { Peers } from '../api/peers.js';
import type { Request, Result } from '../api/requests.js';
import type { ProgressListener } from '../cluster/calls.js';
import { ReplacedError } from '../engine/own-record.js';
import type { OwnedDisk } from '../engine/owned-disk.js';
import { finishesWithin, sleep } from '../util/clock.js';
import { HostDisk } from './host-disk.js';
import type { Host } from './host.js';

/** How long a disk that is being closed is given before a command looks for its next owner. */
const CLOSING_MS = 200;
const IDLE_LIMIT_MS = 1000;

type DiskRequest = Extract<Request, { disk: string }>;

/** The cluster's disks that this host has had to do with. It takes a command to the owner of its disk. */
export class HostDisks {
  private readonly disks = new Map<string, HostDisk>();
  isStopping = false;

  constructor(
    private readonly host: Host,
    private readonly peers: Peers,
  ) {}

  get(name: string): HostDisk | undefined {
    return this.disks.get(name);
  }

  values(): IterableIterator<HostDisk> {
    return this.disks.values();
  }

  /** The name must have been found in the catalog, or be about to be. */
  ensure(name: string): HostDisk {
    const disk = this.disks.get(name) ?? new HostDisk(this.host, name);
    if (this.isStopping) disk.shut();
    this.disks.set(name, disk);
    return disk;
  }

  /** The disks that are open on this host. */
  owned(): HostDisk[] {
    return [...this.disks.values()].filter((disk) => disk.owned);
  }

  /** Calls `here` if this host owns the command's disk, and otherwise passes the command to the host that does. */
  async atOwner<Asked extends DiskRequest>(
    request: Asked,
    onProgress: ProgressListener,
    here: (disk: HostDisk, owned: OwnedDisk) => Promise<Result<Asked['command']>>,
  ): Promise<Result<Asked['command']>> {
    await this.host.storage.readDisk(request.disk);
    const disk = this.ensure(request.disk);
    const { owner } = await disk.reach();
    if (!disk.owned) {
      disk.checkLink();
      return this.peers.at(owner)(request, onProgress);
    }
    return here(disk, disk.owned).catch((error: unknown) => {
      if (!(error instanceof ReplacedError)) throw error;
      return this.atOwner(request, onProgress, here);
    });
  }

  /** Like `atOwner`, for a command that only reads or waits, and so can follow its disk from owner to owner. */
  atOwnerUntilDone<Asked extends DiskRequest>(
    request: Asked,
    onProgress: ProgressListener,
    here: (owned: OwnedDisk) => Promise<Result<Asked['command']>>,
  ): Promise<Result<Asked['command']>> {
    return this.atOwner(request, onProgress, (disk, owned) =>
      here(owned).catch(async (error: unknown) => {
        if (!owned.keeper.isOver) throw error;
        await sleep(this.host.env.clock, CLOSING_MS).then(() => disk.settled());
        return this.atOwnerUntilDone(request, onProgress, here);
      }),
    );
  }

  /** Gives a disk's last connections a moment to close. */
  async untilIdle(disk: HostDisk): Promise<void> {
    const closed = [...disk.writers.sessions].map((session) => session.connection.closed);
    await finishesWithin(this.host.env.clock, IDLE_LIMIT_MS, Promise.all(closed));
  }
}
