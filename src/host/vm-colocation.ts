/** Brings a guest's disks to the owner of the first of them. Hosts give disks away and never ask, so it needs no Redis. */
import { errorMessage, ForebayError } from '../util/errors.js';
import { allEnded } from '../util/parallel.js';
import type { ClusterAgent } from '../agent/agent.js';
import type { HostDisk } from './host-disk.js';
import type { VmGroup } from '../engine/vm-groups.js';

/** A listed disk that had not joined its guest may have done so since. */
const LOOK_AT_STRANGERS_EVERY_MS = 5000;
const RETRY_AFTER_MS = 1000;

export class VmColocation {
  private readonly running = new Set<VmGroup>();
  private readonly last = new WeakMap<VmGroup, { atMs: number; failure?: string }>();

  constructor(private readonly agent: ClusterAgent) {}

  /** Called often. */
  check(guest: VmGroup): void {
    const { clock, logger } = this.agent.host.env;
    const { atMs = -Infinity, failure } = this.last.get(guest) ?? {};
    const restMs = guest.missing.length === 0 ? LOOK_AT_STRANGERS_EVERY_MS : failure ? RETRY_AFTER_MS : 0;
    if (guest.missing.length + guest.strangers.size === 0 || clock.nowMs() - atMs < restMs) return;
    if (this.running.has(guest) || this.agent.isStopping) return;
    this.running.add(guest);
    void this.gather(guest)
      .then(() => undefined, errorMessage)
      .then((cause) => {
        if (cause && cause !== failure) logger.warn({ vm: guest.name, cause }, "cannot bring a guest's disks together");
        this.last.set(guest, { atMs: clock.nowMs(), failure: cause });
        this.running.delete(guest);
      });
  }

  /** This host's disks of the same guest, the first one first. It refuses while some are elsewhere. */
  together(disk: HostDisk): HostDisk[] {
    const guest = disk.owned && this.agent.host.ties!.guestOf(disk.owned.disk);
    if (!guest) return [disk];
    if (guest.missing.length === 0) return guest.members.map((name) => this.agent.disk(name));
    throw new ForebayError(
      `disk ${disk.name} is waiting for ${guest.missing.join(', ')} of the same guest. Try again.`,
    );
  }

  private async gather(guest: VmGroup): Promise<void> {
    const { agent } = this;
    const { id, storage } = agent.host;
    const { strangers } = guest;
    await allEnded(
      [...guest.missing, ...strangers].map(async (name) => {
        if ((await storage.findDisk(name))?.record.shared.vm?.name === guest.name) strangers.delete(name);
        else strangers.add(name);
      }),
    );
    guest.update();
    const { members, missing } = guest;
    if (missing.length === 0 || guest.strangers !== strangers) return;
    const first = agent.disk(members[0]!);
    // The first may be on its way out, or in.
    await first.settled();
    const { owner } = await first.reach();
    if (owner === id) return void (await allEnded(missing.map((name) => agent.disk(name).reach())));
    const here = [...guest.open.values()].map(({ name }) => agent.disk(name));
    await allEnded(here.map((disk) => disk.release(owner)));
  }
}
