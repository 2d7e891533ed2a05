import type { ClusterEntry } from '../catalog/catalog.js';
import type { VmGroup } from '../engine/vm-groups.js';
import type { Storage } from '../storage/storage.js';
import { errorMessage } from '../util/errors.js';
import { allEnded } from '../util/parallel.js';
import type { HostParts } from './parts.js';

/** A disk that a VM lists, but whose own record did not name that VM, may have joined it since. */
const RECHECK_STRANGERS_EVERY_MS = 5000;
const RETRY_AFTER_MS = 1000;

type ColocationNeeds = Pick<HostParts, 'env' | 'storage' | 'membership' | 'disks'>;

/** The disks of the same VM as this one, itself included. A disk counts only if its own record names the VM too. */
export async function readVmDisks(
  storage: Pick<Storage, 'findDisk'>,
  { name, record }: ClusterEntry,
): Promise<string[]> {
  const { vm } = record.shared;
  if (!vm) return [name];
  const entries = await Promise.all(vm.disks.map((disk) => storage.findDisk(disk)));
  return entries.flatMap((entry) => (entry?.record.shared.vm?.name === vm.name ? entry.name : []));
}

/**
 * Brings all the disks of a VM to the host that owns the first of them. Each host works that out from the catalog and
 * gives its own disks away unasked, so this also works while Redis is down.
 */
export class VmColocation {
  private readonly running = new Set<VmGroup>();
  private readonly last = new WeakMap<VmGroup, { atMs: number; failure?: string }>();

  constructor(private readonly needs: ColocationNeeds) {}

  /** Called when the group changes, and several times a second. */
  check(vm: VmGroup): void {
    const { clock, logger } = this.needs.env;
    const { atMs = -Infinity, failure } = this.last.get(vm) ?? {};
    const restMs = vm.missing.length === 0 ? RECHECK_STRANGERS_EVERY_MS : failure ? RETRY_AFTER_MS : 0;
    if (vm.missing.length + vm.strangers.size === 0 || clock.nowMs() - atMs < restMs) return;
    if (this.running.has(vm) || this.needs.disks.isStopping) return;
    this.running.add(vm);
    void this.colocate(vm)
      .then(() => undefined, errorMessage)
      .then((cause) => {
        if (cause && cause !== failure) logger.warn({ vm: vm.name, cause }, "cannot bring a guest's disks together");
        this.last.set(vm, { atMs: clock.nowMs(), failure: cause });
        this.running.delete(vm);
      });
  }

  private async colocate(vm: VmGroup): Promise<void> {
    const { disks, membership, storage } = this.needs;
    const { strangers } = vm;
    await allEnded(
      [...vm.missing, ...strangers].map(async (name) => {
        if ((await storage.findDisk(name))?.record.shared.vm?.name === vm.name) strangers.delete(name);
        else strangers.add(name);
      }),
    );
    vm.update();
    const { members, missing } = vm;
    // The group gets a new set of strangers whenever its list of disks changes. What was read is then out of date.
    if (missing.length === 0 || vm.strangers !== strangers) return;
    const first = disks.ensure(members[0]!);
    // The first disk may be leaving this host, or arriving.
    await first.settled();
    const { owner } = await first.reach();
    if (owner === membership.id) await allEnded(missing.map((name) => disks.ensure(name).reach()));
    else await allEnded(vm.present.map((name) => disks.ensure(name).releaseAfterCommands(owner)));
  }
}
